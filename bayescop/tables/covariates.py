"""The covariates of a fit's rows, and the terms that its formulas make of them."""

from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from bayescop.arrays import Array, Indices
from bayescop.notices import listing
from bayescop.tables.columns import require_known
from bayescop.tables.formulas import Formula, usual_formula
from bayescop.tables.read import as_frame
from bayescop.tables.times import read_dates

#: The name by which a formula knows the rows' dates, unless they have another.
DATE = "date"
#: A term is left out if those before it explain all but this share of its spread.
_ALIASED = 1e-7


class Contrasts(NamedTuple):
    """What the dependence moves with.

    Attributes
    ----------
    matrix
        It takes all terms to the contrasts. Those of a category treat its levels alike.
    pools
        For each category of over two levels, the numbers of its contrasts.
    names, to_terms
        The terms as the user wrote them, and what takes the contrasts' slopes to theirs.
    """

    matrix: Array
    pools: list[Indices]
    names: tuple[str, ...]
    to_terms: Array


class Covariates:
    """Those of the fitted rows, with a formula or None for each of the data's columns.

    The copula may have a formula too, its `dependence`.
    The first `settled` rows fix the categories, the knots, and the terms' centres and spreads.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        formulas: Sequence[str | None],
        dependence: str | None,
        settled: int | None = None,
    ) -> None:
        self.formulas = list(formulas)
        self.dependence = dependence
        self.settled = settled or len(frame)
        first_rows = frame.iloc[: self.settled]
        texts = dict.fromkeys(text for text in (*formulas, dependence) if text is not None)
        self._each = [Formula(text, first_rows) for text in texts]
        used = {name for formula in self._each for name in formula.columns}
        self.frame = frame.loc[:, frame.columns.isin(used)]
        blocks = [formula(first_rows) for formula in self._each]
        self._centres = np.hstack(blocks).mean(axis=0)
        self.spreads = np.hstack(blocks).std(axis=0) + 1e-300
        self.names = [name for formula in self._each for name in formula.terms]
        starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self._places = {
            text: start + _distinct(block)
            for text, start, block in zip(texts, starts, blocks, strict=False)
        }
        self._categories = [
            start + places
            for formula, start in zip(self._each, starts, strict=False)
            for places in formula.categories
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariates, (self.frame, self.formulas, self.dependence, self.settled)

    @classmethod
    def read(
        cls, given: Any, formula: Any, dependence: Any, data: Any, can_move: Sequence[bool]
    ) -> "Covariates | None":
        """From the arguments of `fit`, for columns whose margins `can_move` with covariates."""
        if given is None and formula is None and dependence is None:
            return None
        if not isinstance(dependence, str | None):
            raise TypeError(f'dependence is a formula, such as "age + sex", not {dependence!r}.')
        table = as_frame(data)
        frame = lined_up(given, data, table.index)
        if isinstance(formula, Mapping):
            require_known(formula, table.columns, "formula")
            formulas = [formula.get(name) for name in table.columns]
        elif formula is not None:
            formulas = [formula] * table.shape[1]
        else:
            usual = dependence
            if given is not None:
                usual = usual_formula(frame.iloc[:, : _as_covariates(given).shape[1]])
            formulas = [usual if moves or not dependence else None for moves in can_move]
        if dependence is None and not any(formulas):
            return None
        covariates = cls(frame, formulas, dependence)
        if any(len(covariates.places(j)) for j, moves in enumerate(can_move) if not moves):
            raise ValueError(
                'Covariates cannot move the margins "garch" and "uniform", or given ones. Use '
                '"auto", or give formula= as a dict of the other columns.'
            )
        return covariates

    def places(self, column: int) -> Indices:
        """Which of all terms a column of the data moves with."""
        return self._places.get(self.formulas[column] or "", np.zeros(0, int))

    def terms(self, frame: pd.DataFrame) -> Array:
        """Those of all formulas in some rows, centred and scaled as in the fitted ones."""
        raw = np.hstack([formula(frame) for formula in self._each])
        return np.asarray((raw - self._centres) / self.spreads)

    @cached_property
    def fitted_terms(self) -> Array:
        """Those of its own rows."""
        return self.terms(self.frame)

    @property
    def of_dependence(self) -> list[Any]:
        """The names of those that the `dependence` uses."""
        return next(formula.columns for formula in self._each if formula.text == self.dependence)

    @property
    def contrasts(self) -> Contrasts:
        """Those of the `dependence`."""
        places = self._places[self.dependence or ""]
        if not len(places):
            raise ValueError(f"dependence={self.dependence!r} has no term that varies.")
        matrix = np.eye(len(self.names))
        pools = []
        for levels in self._categories:
            if len(levels) > 1 and np.isin(levels, places).all():
                effects = helmert(1 + len(levels)).T
                matrix[np.ix_(levels, levels)] = self.spreads[levels, None] * (
                    effects[1:] - effects[0]
                )
                pools.append(np.searchsorted(places, levels))
        matrix = matrix[:, places]
        names = tuple(self.names[place] for place in places)
        return Contrasts(matrix, pools, names, matrix[places].T / self.spreads[places])

    @property
    def origin(self) -> Array:
        """Those terms where, before centring, all are zero."""
        return np.asarray(-self._centres / self.spreads)

    def scenario(self, given: Any) -> pd.DataFrame:
        """Any number of rows that a user asks about; by default the fitted ones."""
        frame = self.frame if given is None else _with_dates(_as_covariates(given))
        if not len(frame):
            raise ValueError("covariates has no rows.")
        return frame

    def extended(self, frame: pd.DataFrame, rows: pd.Index) -> "Covariates":
        """With those of further rows, and the labels of all."""
        more = frame[self.frame.columns]
        categorical = self.frame.select_dtypes("category").dtypes
        joined = pd.concat([self.frame, more]).astype(dict(categorical)).set_axis(rows)
        return Covariates(joined, self.formulas, self.dependence, self.settled)


def _distinct(terms: Array) -> Indices:
    """Those that the intercept and the earlier ones do not add up to."""
    basis = np.ones((len(terms), 1)) / np.sqrt(len(terms))
    kept = []
    for number, term in enumerate(terms.T):
        left = term - term.mean()
        left = left - basis @ (left @ basis)
        if np.linalg.norm(left) > _ALIASED * np.linalg.norm(term):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            kept.append(number)
    return np.array(kept, int)


def _as_covariates(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.Series):  # One column has a name; a row has text for its labels.
        is_row = given.index.inferred_type == "string" and not isinstance(given.name, str)
        given = pd.DataFrame([given.to_dict()]) if is_row else given.to_frame()
    frame = as_frame(given)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"The covariates have {listing(map(repr, twice))} more than once.")
    return frame


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Dates that label the rows are a covariate too."""
    dates = read_dates(frame.index, local=True)
    if dates is None:
        return frame
    names = [name for name in (DATE, frame.index.name) if isinstance(name, str)]
    return frame.assign(**{name: dates for name in names if name not in frame})


def lined_up(given: Any, data: Any, rows: pd.Index) -> pd.DataFrame:
    """The covariates of the data's rows: by their labels if both tables have any, else in order."""
    if given is None:
        return _with_dates(pd.DataFrame(index=rows))
    frame = _as_covariates(given)
    labelled = pd.DataFrame | pd.Series
    has_labels = isinstance(data, pd.DataFrame) and isinstance(given, labelled)
    is_counted = [index.equals(pd.RangeIndex(len(index))) for index in (rows, frame.index)]
    if has_labels and not frame.index.equals(rows):
        is_found = rows.isin(frame.index)
        # Rows that were numbered anew would find the labels of others.
        is_renumbered = is_counted[0] and len(frame) != len(rows)
        if is_found.all() and frame.index.is_unique and not is_renumbered:
            frame = frame.loc[rows]
        elif not (is_renumbered or (any(is_counted) and not is_found.any())):
            fault = "repeat their labels" if is_found.all() else f"lack row {rows[~is_found][0]}"
            raise ValueError(f"The covariates do not line up with the data: they {fault}.")
    if len(frame) != len(rows):
        raise ValueError(
            f"The covariates do not line up with the data: they have {len(frame)} rows, and the "
            f"data have {len(rows)}."
        )
    return _with_dates(_with_dates(frame).set_axis(rows))


def require_rows_for(covariates: Sized | None, count: int, what: str) -> None:
    """Refuse any but one row of them, or so many."""
    if covariates is not None and len(covariates) not in (1, count):
        raise ValueError(
            f"Give covariates= with one row, or with one for each {what}, which is {count}."
        )
