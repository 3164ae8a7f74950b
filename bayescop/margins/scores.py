"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from bayescop.arrays import Array, Mask
from bayescop.base.measures import correlation, counts, ranks
from bayescop.base.specification import DataSummary
from bayescop.margins.base import Exact, Margin
from bayescop.margins.garch import Garch
from bayescop.margins.gev import Gev
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.ranks import Empirical
from bayescop.notices import listing
from bayescop.tables.categories import Levels, with_categories
from bayescop.tables.columns import per_column
from bayescop.tables.read import Table, read_dates, read_table, require_uniform, require_width

Margins = str | Sequence[str] | Mapping[Any, str]

KINDS: dict[str, type[Margin]] = {
    kind.kind: kind for kind in (Empirical, Exact, Garch, Gev, Ordinal)
}


class Scores(NamedTuple):
    """Uniform scores, and the margins that they came from."""

    u: pd.DataFrame
    margins: tuple[Margin, ...]
    levels: Levels

    @classmethod
    def of(cls, margins: Sequence[Margin], table: Table | None = None) -> "Scores":
        """The scores of fitted margins, with the labels and gaps of a table."""
        each = [margin.scores() for margin in margins]
        if table is None:
            return cls(pd.DataFrame(np.column_stack(each)), tuple(margins), {})
        u = _scattered(each, ~np.isnan(table.values))
        return cls(pd.DataFrame(u, table.rows, table.columns), tuple(margins), table.levels)

    @property
    def present(self) -> Mask:
        """Which values are not missing."""
        return np.asarray(self.u.notna().to_numpy())

    @property
    def ordinal(self) -> Mask:
        """Which columns' values are cells."""
        return np.array([isinstance(margin, Ordinal) for margin in self.margins])

    @property
    def logits(self) -> Array:
        """The scores as the structures take them: `base.points`."""
        logits = np.ascontiguousarray(logit(self.u.to_numpy()))
        if not self.ordinal.any():
            return logits
        points = np.stack([logits, logits * np.nan], axis=-1)
        present = self.present
        for column in np.flatnonzero(self.ordinal):
            margin = self.margins[column]
            points[present[:, column], column] = margin.points(margin.sample)
        return points

    def points(self, table: Table) -> Array:
        """New rows in that form."""
        points = np.full((*table.values.shape, 2), np.nan)
        for column, (name, values) in enumerate(zip(table.columns, table.values.T, strict=True)):
            present = ~np.isnan(values)
            with _naming(name):
                points[present, column] = own = self.margins[column].points(values[present])
                beyond = np.isinf(own[:, 0])
                if beyond.any():
                    value = values[present][beyond][0]
                    raise ValueError(f"has the value {value:g}, which its margin rules out.")
        return points if self.ordinal.any() else points[..., 0]

    def frame(self, values: Array, rows: pd.Index | None = None) -> pd.DataFrame:
        """Values on the data's scale, with the data's column names and categories."""
        return with_categories(pd.DataFrame(values, rows, self.u.columns), self.levels)

    @property
    def samples(self) -> Array:
        """The margins' independent observations: the data, or their residuals."""
        return _scattered([margin.sample for margin in self.margins], self.present)

    @property
    def ranked(self) -> Mask:
        """Which columns' scores are ranks."""
        return np.array([margin.ranked for margin in self.margins])

    @property
    def source(self) -> str | None:
        """What the scores were estimated by, in a word; None if they are exact."""
        if any(isinstance(margin, Gev) for margin in self.margins):
            return "fitted margins"
        return "ranks" if self.ranked.any() else None

    def as_exact(self) -> "Scores":
        """The same scores, as if no margin had been estimated."""
        return self._replace(margins=tuple(margin.as_exact() for margin in self.margins))

    @property
    def missing(self) -> str:
        """How much is missing, as the end of a sentence."""
        gaps = ~self.present
        if not gaps.any():
            return ""
        return (
            f"; {gaps.sum()} values missing ({gaps.mean():.1%}), in {gaps.any(axis=1).sum()} rows"
        )

    def doubts(self) -> list[str]:
        """One message for each thing that speaks against some columns' margins."""
        names: dict[str | None, list[str]] = {}
        for name, margin in zip(self.u.columns.tolist(), self.margins, strict=True):
            names.setdefault(margin.doubt(), []).append(repr(name))
        messages = [f"Column {listing(own)} {doubt}" for doubt, own in names.items() if doubt]
        empty = self.u.index[~self.present.any(axis=1)]
        if len(empty):
            messages.append(f"Row {listing(empty)} is empty. It is kept, but tells nothing.")
        return messages


def _scattered(columns: Sequence[Array], present: Mask) -> Array:
    values = np.full(present.shape[::-1], np.nan)
    values[present.T] = np.concatenate(columns)
    return values.T


@contextmanager
def _naming(name: object) -> Iterator[None]:
    """Put a column's name before a margin's complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Column {name!r} {error}") from None


def to_data(margins: Sequence[Margin], logits: Array) -> Array:
    """Rows of a copula, on the data's scale."""
    return np.array([margin.quantile(x) for margin, x in zip(margins, logits.T, strict=True)]).T


def to_scores(data: Any, margins: Margins) -> Scores:
    """Check a table and put it on the copula scale."""
    table = read_table(data, gaps=True)
    if isinstance(margins, str):
        margins = [margins] * len(table.columns)
    kinds = per_column(margins, table.columns, "margins")
    if unknown := [kind for kind in kinds if kind not in tuple(KINDS)]:
        raise ValueError(f"margins must be among {listing(map(repr, KINDS))}, not {unknown[0]!r}.")
    _require_informative(table)
    exact = np.array([kind == Exact.kind for kind in kinds], bool)
    require_uniform(Table(table.values[:, exact], table.rows, table.columns[exact], {}))
    dates = read_dates(table.rows) if Garch.kind in kinds else None
    if dates is not None and not dates.is_monotonic_increasing:
        raise ValueError('margins="garch" needs the rows in order of time. Use sort_index().')
    columns = zip(kinds, table.columns.tolist(), table.values.T, strict=True)
    fitted = [_fit_margin(KINDS[kind], name, x[~np.isnan(x)]) for kind, name, x in columns]
    return Scores.of(fitted, table)


def _fit_margin(kind: type[Margin], name: object, values: Array) -> Margin:
    if len(values) < kind.least_rows:
        raise ValueError(
            f"Too few rows: the margin {kind.kind!r} of column {name!r} needs at least "
            f"{kind.least_rows}, but it has {len(values)}."
        )
    with _naming(name):
        return kind.fit(values)


def _require_informative(table: Table) -> None:
    rows = len(table.values)
    if rows < Margin.least_rows:
        raise ValueError(
            f"Too few rows: a fit needs at least {Margin.least_rows}, but the data have {rows}. "
            "Observations go in rows, and variables in columns."
        )
    require_width(len(table.columns))
    seen: dict[bytes, object] = {}
    each = zip(table.columns.tolist(), ranks(table.values).T, counts(table.values), strict=True)
    for name, own, count in each:
        if not count:
            raise ValueError(f"Column {name!r} is empty: all its values are missing. Drop it.")
        if np.nanmin(own) == np.nanmax(own):
            raise ValueError(f"Column {name!r} is constant, so it has no dependence. Drop it.")
        same, opposite = (np.nan_to_num(order).tobytes() for order in (own, count + 1 - own))
        for key, kind in (same, "the same"), (opposite, "exactly the opposite"):
            if key in seen:
                raise ValueError(
                    f"Column {name!r} duplicates column {seen[key]!r}: it ranks the rows in {kind} "
                    "order, which no copula density can describe. Drop one."
                )
        seen[same] = name


def summarise_data(scores: Scores) -> DataSummary:
    """What the starting values, and the signs that default priors settle, are chosen from."""
    normal_scores = ndtri(scores.u.to_numpy())
    matrix = np.nan_to_num(correlation(normal_scores))
    return DataSummary(matrix, int(np.median(counts(normal_scores))), scores.u.columns.tolist())
