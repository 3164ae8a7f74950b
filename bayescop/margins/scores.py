"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.points import cells_of, ends_of
from bayescop.base.specification import DataSummary
from bayescop.margins.base import Margin
from bayescop.margins.filtered import Filtered
from bayescop.margins.gaps import GapLaw
from bayescop.margins.garch import Garch, market_shocks, paths_together
from bayescop.margins.latent import LatentCorrelation
from bayescop.margins.serial import find_blocks
from bayescop.tables.categories import Levels, with_categories
from bayescop.tables.clusters import extended_clusters
from bayescop.tables.covariates import Covariates
from bayescop.tables.nominal import NOMINAL, Coding
from bayescop.tables.read import Table, read_table


class Scores(NamedTuple):
    """Uniform scores, and the margins that they came from."""

    u: pd.DataFrame
    margins: tuple[Margin, ...]
    levels: Levels
    #: Each row's cluster, if rows depend on each other within those.
    clusters: Indices | None = None
    #: If any columns are nominal, how they became the variables that everything else here is of.
    nominal: Coding | None = None
    covariates: Covariates | None = None
    #: Whether the margins are taken as known, though they were estimated.
    are_exact: bool = False

    @classmethod
    def of(cls, margins: Sequence[Margin], table: Table | None = None) -> "Scores":
        """The scores of fitted margins, with the labels and gaps of a table."""
        each = [margin.scores() for margin in margins]
        if table is None:
            return cls(pd.DataFrame(np.column_stack(each)), tuple(margins), {})
        u = scattered(each, ~np.isnan(table.values))
        return cls(pd.DataFrame(u, table.rows, table.columns), tuple(margins), table.levels)

    @property
    def coding(self) -> Coding:
        """How the data's columns became the variables."""
        return self.nominal or Coding(self.u.columns, {})

    @property
    def levels_by_column(self) -> Levels:
        """`levels`, by the data's columns in place of the variables."""
        return {int(self.coding.owners[j]): levels for j, levels in self.levels.items()}

    @property
    def gap_laws(self) -> dict[int, GapLaw]:
        """Those of the variables whose gaps depend on the others."""
        return {j: margin.gap_law for j, margin in enumerate(self.margins) if margin.gap_law}

    def with_gap_laws(self, laws: Mapping[int, GapLaw]) -> "Scores":
        """With these in their place. With none, the scores are ranks among the observed values."""
        margins = list(self.margins)
        for j in {*laws, *self.gap_laws}:
            others = {k: x for k, x in margins[j].parameters.items() if k not in GapLaw._fields}
            margins[j] = replace(
                margins[j], parameters=others | (laws[j]._asdict() if j in laws else {})
            )
        return self.with_margins(margins)

    def with_margins(self, margins: Sequence[Margin]) -> "Scores":
        """With other margins of the same samples."""
        if tuple(margins) == self.margins:
            return self
        return self._with(margins, self.present, self.u.index)

    def terms_of(self, covariates: pd.DataFrame | None) -> Array:
        """Those of all formulas, in rows that have these covariates; or one row without any."""
        return self.covariates.terms(covariates) if self.covariates else np.zeros((1, 0))

    @property
    def terms(self) -> Array:
        """The same of the fitted rows."""
        return self.covariates.fitted_terms if self.covariates else np.zeros((1, 0))

    def at(self, terms: Array | None) -> "Scores":
        """With the margins of rows that have these terms."""
        return self._replace(margins=tuple(margin.at(terms) for margin in self.margins))

    def scenario(self, covariates: Any) -> pd.DataFrame | None:
        """The covariates that a user asks about; by default those of the fitted rows."""
        if self.covariates is None and covariates is not None:
            raise ValueError(
                "This fit has no covariates. Give them to fit, or leave them out here."
            )
        if self.covariates and covariates is None and self.are_in_time:
            raise ValueError("GARCH margins speak of the next rows, so give their covariates=.")
        return self.covariates and self.covariates.scenario(covariates)

    def require_alike(self, what: str) -> None:
        """Refuse margins that move with covariates."""
        if self.covariates:
            raise ValueError(f"{what} needs rows that are alike, but this fit has covariates.")

    def _with(self, margins: Sequence[Margin], present: Mask, rows: pd.Index) -> "Scores":
        u = scattered([margin.scores() for margin in margins], present)
        return self._replace(u=pd.DataFrame(u, rows, self.u.columns), margins=tuple(margins))

    def log_stretch(self, points: Array) -> Array:
        """What makes rows' log-densities those of their observed ranks, which all models share."""
        logits = np.where(cells_of(points), np.nan, ends_of(points)[0])
        each = [law.log_stretch(logits[:, j]) for j, law in self.gap_laws.items()]
        return np.asarray(np.nansum([np.zeros(len(points)), *each], axis=0))

    @property
    def present(self) -> Mask:
        """Which values are not missing."""
        return np.asarray(self.u.notna().to_numpy())

    @property
    def has_cells(self) -> Mask:
        """Which columns' margins make cells of some values."""
        return np.array([margin.has_cells for margin in self.margins])

    @property
    def cells(self) -> Mask:
        """Which values are cells."""
        return cells_of(self.logits)

    @property
    def logits(self) -> Array:
        """The scores as the structures take them: `base.points`."""
        logits = np.ascontiguousarray(logit(self.u.to_numpy()))
        if not self.has_cells.any():
            return logits
        points = np.stack([logits, logits * np.nan], axis=-1)
        present = self.present
        for column in np.flatnonzero(self.has_cells):
            margin = self.margins[column]
            points[present[:, column], column] = margin.at().points(margin.sample)
        return points

    def ranked_in_halves(self, rng: np.random.Generator) -> Array:
        """`logits`, with the ranks taken within each of two random halves of the rows."""
        points = self.logits
        is_first = rng.permutation(len(points)) % 2 == 0
        for column in np.flatnonzero(self.ranked):
            margin = self.margins[column].law
            rows = np.flatnonzero(self.present[:, column])
            for half in filter(np.any, (is_first[rows], ~is_first[rows])):
                of_half = replace(margin, sample=margin.sample[half])
                if margin.has_cells:
                    points[rows[half], column] = of_half.points(of_half.sample)
                else:
                    ends_of(points)[0][rows[half], column] = logit(of_half.scores())
        return points

    def points(self, values: Array) -> Array:
        """In that form, the rows that follow the fitted ones in turn."""
        return self._following(values, with_density=False)[0]

    def log_densities(self, values: Array) -> tuple[Array, Array]:
        """The same under margins that have a density, and each row's sum of their logarithms."""
        return self._following(values, with_density=True)

    def _following(self, values: Array, with_density: bool) -> tuple[Array, Array]:
        points = np.full((*values.shape, 2), np.nan)
        log_density = np.zeros(len(values))
        shifts, factors = moves_of(self.margins, values)
        as_next_row = (values - shifts) / factors
        for column, (name, margin) in enumerate(zip(self.u.columns, self.margins, strict=True)):
            present = ~np.isnan(values[:, column])
            with naming(name):
                # A stand-in for each gap keeps the values in step with their covariates.
                outcomes = np.where(present, as_next_row[:, column], margin.sample[0])
                if with_density:
                    own, terms = (found[present] for found in margin.log_density(outcomes))
                    log_density[present] += terms - np.log(factors[present, column])
                else:
                    own = margin.points(outcomes)[present]
                beyond = np.isinf(own[:, 0])
                if beyond.any():
                    value = values[present, column][beyond][0]
                    raise ValueError(f"has the value {value:g}, which its margin rules out.")
            points[present, column] = own
        return (points if self.has_cells.any() else points[..., 0]), log_density

    def extended(self, table: Table) -> "Scores":
        """With rows that follow the fitted ones. The margins' parameters stay as they are."""
        values, rows = table.values, table.rows
        placed = self.at(self.terms_of(table.covariates))
        placed.points(values)  # It refuses what a margin rules out.
        market = market_in(self.margins, values)
        margins = [
            margin.extended(x, market) if isinstance(margin, Garch) else margin.extended(x)
            for margin, x in zip(placed.margins, values.T, strict=True)
        ]
        present = np.vstack([self.present, ~np.isnan(values)])
        index = self.u.index.append(rows)
        if isinstance(self.u.index, pd.RangeIndex) and not index.is_unique:
            index = pd.RangeIndex(len(index))
        clusters = None if self.clusters is None else extended_clusters(self.clusters, len(rows))
        covariates = self.covariates and self.covariates.extended(table.covariates, index)
        return self._with(margins, present, index)._replace(
            clusters=clusters, covariates=covariates
        )

    def by_cluster(self, effects: Array) -> Array:
        """The sums of the rows' effects within each cluster, which are independent."""
        if self.clusters is None:
            return effects
        count = self.clusters.max() + 1
        sums = np.zeros((count, *effects.shape[1:]))
        np.add.at(sums, self.clusters, effects)
        return np.asarray(sums * np.sqrt(count / (count - 1)))

    @property
    def table(self) -> Table:
        """The data that were fitted."""
        values = scattered([margin.sample for margin in self.margins], self.present)
        covariates = self.covariates and self.covariates.frame
        return Table(values, self.u.index, self.u.columns, self.levels, covariates)

    @property
    def are_in_time(self) -> bool:
        """Whether a row's scores depend on the rows before it."""
        return any(isinstance(margin, Filtered) for margin in self.margins)

    def as_recorded(self, values: Array) -> Array:
        """Simulated rows, with only such values as the columns can have."""
        columns = zip(self.margins, values.T, strict=True)
        return np.column_stack([margin.as_recorded(column) for margin, column in columns])

    def frame(self, values: Array, rows: pd.Index | None = None) -> pd.DataFrame:
        """Values on the data's scale, with the data's column names and categories."""
        frame = with_categories(pd.DataFrame(values, rows, self.u.columns), self.levels)
        return self.coding.label(frame, values)

    def read(self, frame: pd.DataFrame) -> Table:
        """The inverse of `frame`."""
        return read_table(self.coding.ask(frame), True, self.levels)

    @property
    def kinds(self) -> list[str]:
        """The name of each column's margin."""
        firsts = enumerate(self.coding.firsts)
        return [NOMINAL if j in self.coding.nominal else self.margins[k].kind for j, k in firsts]

    @property
    def default_clusters(self) -> Indices | None:
        """Blocks, if the rows are a series. A GARCH filter has made its column's independent.

        Runs of a category say only that the table is in order of it.
        """
        is_filtered = np.array([isinstance(margin, Filtered) for margin in self.margins])
        is_nominal = np.isin(self.coding.owners, list(self.coding.nominal))
        return find_blocks(self.u.loc[:, ~(is_filtered | is_nominal)])

    @property
    def samples(self) -> Array:
        """The margins' independent observations: the data, or their residuals."""
        return scattered([margin.law.sample for margin in self.margins], self.present)

    @property
    def ranked(self) -> Mask:
        """Which columns' scores are ranks."""
        return np.array([margin.ranked and not self.are_exact for margin in self.margins])

    @property
    def source(self) -> str | None:
        """What the likelihood does not see, in a word or two; None if there is nothing."""
        if self.are_exact:
            return None
        causes = ["ranks"] if self.ranked.any() else []
        if any(type(margin).influence is not Margin.influence for margin in self.margins):
            causes = ["fitted margins"]
        if self.clusters is not None:
            causes.append(f"{self.clusters.max() + 1} clusters")
        return " and ".join(causes) or None

    def as_exact(self) -> "Scores":
        """The same scores, as if no margin had been estimated and the rows were independent."""
        return self._replace(are_exact=True, clusters=None)


def scattered(columns: Sequence[Array], present: Mask) -> Array:
    """A table with gaps, from the values that are present in each column."""
    values = np.full(present.shape[::-1], np.nan)
    values[present.T] = np.concatenate(columns)
    return values.T


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a column's name before a margin's complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Column {name!r} {error}") from None


def _garch_columns(margins: Sequence[Margin]) -> dict[int, Garch]:
    return {j: margin for j, margin in enumerate(margins) if isinstance(margin, Garch)}


def market_in(margins: Sequence[Margin], values: Array) -> Array:
    """The market's shock in each of some rows of a whole table; NaN without one."""
    if columns := _garch_columns(margins):
        return market_shocks([*columns.values()], values[:, [*columns]])
    return np.full(len(values), np.nan)


def moves_of(
    margins: Sequence[Margin], values: Array, period: str = "next", market: Array | None = None
) -> Array:
    """For rows in turn from the "first" or "next" period: `Filtered.moves`, or else 0 and 1.

    Some of a table's columns need the `market` of all.
    """
    market = market_in(margins, values) if market is None else market
    moves = np.array([np.zeros(values.shape), np.ones(values.shape)])
    for column, margin in enumerate(margins):
        if isinstance(margin, Filtered):
            moves[..., column] = margin.moves(values[:, column], market, period)
    return moves


def to_data(margins: Sequence[Margin], logits: Array) -> Array:
    """Rows of a copula, on the data's scale."""
    return np.array([margin.quantile(x) for margin, x in zip(margins, logits.T, strict=True)]).T


def to_paths(margins: Sequence[Margin], logits: Array, wanted: Mask) -> Array:
    """The same for the next rows, from (periods, paths, variables) to (paths, periods, wanted)."""
    joined = _garch_columns(margins) if len(logits) > 1 else {}
    paths = dict[int, Array]()
    if wanted[[*joined]].any():
        together = paths_together([*joined.values()], logits[..., [*joined]])
        paths = dict(zip(joined, np.moveaxis(together, 2, 0), strict=True))
    each = [
        paths[j] if j in paths else margins[j].paths(logits[..., j].T)
        for j in np.flatnonzero(wanted).tolist()
    ]
    return np.stack(each, axis=-1)


def summarise_data(scores: Scores) -> DataSummary:
    """What the starting values, and the signs that default priors settle, are chosen from."""
    matrix, fidelities = LatentCorrelation.of(scores.logits)
    present = scores.present
    rows = int(np.median(present.sum(axis=0)))
    return DataSummary(
        matrix, rows, scores.u.columns.tolist(), fidelities**2 * present.mean(axis=0)
    )
