"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logit, ndtri

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.points import cells_of, ends_of
from bayescop.base.specification import DataSummary
from bayescop.margins.arch_model import GARCH, ArchModel
from bayescop.margins.base import Margin
from bayescop.margins.choice import suited_kind
from bayescop.margins.columns import (
    doubts_about_gaps,
)
from bayescop.margins.filtered import Filtered
from bayescop.margins.gaps import GapLaw
from bayescop.margins.gpd import Gpd
from bayescop.margins.latent import LatentCorrelation
from bayescop.margins.mixed import Mixed
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.serial import find_blocks
from bayescop.margins.suspects import (
    doubt_about_series,
    doubt_about_splits,
    false_values,
)
from bayescop.notices import listing
from bayescop.tables.categories import Levels, with_categories
from bayescop.tables.clusters import extended_clusters
from bayescop.tables.covariates import Covariates
from bayescop.tables.nominal import NOMINAL, Coding
from bayescop.tables.read import Table, as_frame, read_table
from bayescop.tables.times import read_dates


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

    @classmethod
    def of(cls, margins: Sequence[Margin], table: Table | None = None) -> "Scores":
        """The scores of fitted margins, with the labels and gaps of a table."""
        each = [margin.scores() for margin in margins]
        if table is None:
            return cls(pd.DataFrame(np.column_stack(each)), tuple(margins), {})
        u = _scattered(each, ~np.isnan(table.values))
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
        return self._with(margins, self.present, self.u.index) if laws or self.gap_laws else self

    def at(self, covariates: pd.DataFrame | None) -> "Scores":
        """With the margins of rows that have these covariates, if they move with any."""
        if self.covariates is None or covariates is None:
            return self
        terms = self.covariates.terms(covariates)
        return self._replace(margins=tuple(margin.at(terms) for margin in self.margins))

    def scenario(self, covariates: Any) -> pd.DataFrame | None:
        """The covariates that a user asks about; by default those of the fitted rows."""
        if self.covariates is None and covariates is not None:
            raise ValueError(
                "This fit has no covariates. Give them to fit, or leave them out here."
            )
        return self.covariates and self.covariates.scenario(covariates)

    def require_alike(self, what: str) -> None:
        """Refuse margins that move with covariates."""
        if self.covariates:
            raise ValueError(f"{what} needs rows that are alike, but this fit has covariates.")

    def _with(self, margins: Sequence[Margin], present: Mask, rows: pd.Index) -> "Scores":
        u = _scattered([margin.scores() for margin in margins], present)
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
        for column, (name, margin) in enumerate(zip(self.u.columns, self.margins, strict=True)):
            present = ~np.isnan(values[:, column])
            with naming(name):
                following = margin.following(values[:, column])
                # A stand-in for each gap keeps the values in step with their covariates.
                outcomes = np.where(present, following.as_next_row, margin.sample[0])
                if with_density:
                    own, terms = (found[present] for found in margin.log_density(outcomes))
                    log_density[present] += terms - np.log(following.factors[present])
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
        placed = self.at(table.covariates)
        placed.points(values)  # It refuses what a margin rules out.
        margins = [margin.extended(x) for margin, x in zip(placed.margins, values.T, strict=True)]
        present = np.vstack([self.present, ~np.isnan(values)])
        index = self.u.index.append(rows)
        if isinstance(self.u.index, pd.RangeIndex) and not index.is_unique:
            index = pd.RangeIndex(len(index))
        clusters = None if self.clusters is None else extended_clusters(self.clusters, len(rows))
        covariates = self.covariates and self.covariates.extended(table.covariates, index)
        return self._with(margins, present, index)._replace(
            clusters=clusters, covariates=covariates
        )

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers draw the margins: one a cluster or row, and one more."""
        return 1 + (len(self.u) if self.clusters is None else int(self.clusters.max()) + 1)

    def reweighted(self, noise: Array, columns: Iterable[int] | None = None) -> list[Margin]:
        """A draw of all margins, or of some columns', by the Bayesian bootstrap of the clusters."""
        if self.clusters is not None:
            # A few clusters give too little variance, so it is raised to that of Student's t.
            count = self.clusters.max() + 1
            noise = np.r_[noise[self.clusters] * np.sqrt((count + 1) / (count - 3)), noise[-1]]
        weights = -log_ndtr(-noise)
        is_weighted = np.pad(~np.isnan(self.u.to_numpy().T), ((0, 0), (0, 1)), constant_values=True)
        columns = range(len(self.margins)) if columns is None else columns
        return [self.margins[j].reweighted(weights[is_weighted[j]]) for j in columns]

    def draw_margins(
        self, rng: np.random.Generator, count: int, columns: Indices | None = None
    ) -> Iterator[list[Margin]]:
        """So many such draws, in antithetic pairs, so that a few of them average well."""
        pairs = -(-count // 2)
        # The last number sets how heavy all tails are, so each pair takes it from another stratum.
        strata = (rng.permutation(pairs) + rng.random(pairs)) / pairs
        for draw, stratum in zip(range(0, count, 2), strata, strict=True):
            noise = rng.standard_normal(self.noise_size)
            noise[-1] = np.sign(noise[-1]) * ndtri((1 + stratum) / 2)
            for sign in (1, -1)[: count - draw]:
                yield self.reweighted(sign * noise, columns)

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
        """The data that were fitted, up to rounding."""
        pairs = zip(self.margins, self.present.T, strict=True)
        values = np.column_stack([margin.history(present).values for margin, present in pairs])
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
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for such margins."""
        margins = [self.margins[variable].law for variable in self.coding.firsts]
        pairs = zip(margins, self.kinds, strict=True)
        kinds = [GARCH(**m.options) if isinstance(m, ArchModel) else kind for m, kind in pairs]
        levels = [m.parameters["level"] if isinstance(m, Gpd) else None for m in margins]
        return {"margins": kinds, "threshold": levels if any(levels) else None}

    @property
    def have_default_margins(self) -> list[bool]:
        """Which columns `to_scores` would give their margins unasked."""
        table = self.table
        suspicions = false_values(table, [False] * len(self.margins))
        return [
            not suspicions[variable] and kind == suited_kind(table, variable)
            for variable, kind in zip(self.coding.firsts, self.kinds, strict=True)
        ]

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
        return _scattered([margin.sample for margin in self.margins], self.present)

    @property
    def ranked(self) -> Mask:
        """Which columns' scores are ranks."""
        return np.array([margin.ranked for margin in self.margins])

    @property
    def source(self) -> str | None:
        """What the likelihood does not see, in a word or two; None if there is nothing."""
        causes = ["ranks"] if self.ranked.any() else []
        if any(margin.parametric for margin in self.margins):
            causes = ["fitted margins"]
        if self.clusters is not None:
            causes.append(f"{self.clusters.max() + 1} clusters")
        return " and ".join(causes) or None

    def as_exact(self) -> "Scores":
        """The same scores, as if no margin had been estimated and the rows were independent."""
        return self._replace(margins=tuple(m.as_exact() for m in self.margins), clusters=None)

    @property
    def missing(self) -> str:
        """How much is missing, as the end of a sentence."""
        gaps = ~self.present[:, self.coding.firsts]
        if not gaps.any():
            return ""
        words = (
            f"; {gaps.sum()} values missing ({gaps.mean():.1%}), in {gaps.any(axis=1).sum()} rows"
        )
        if names := [self.u.columns[j] for j in self.gap_laws if not self.coding.is_question[j]]:
            words += f"; the gaps of {listing(names, 4)} depend on the other columns"
        return words

    @property
    def choice(self) -> str:
        """Which margins the columns have, as the end of a sentence; nothing if all have ranks."""
        names: dict[str, list[Any]] = {}
        for name, kind in zip(self.coding.columns.tolist(), self.kinds, strict=True):
            names.setdefault(kind, []).append(name)
        if len(names) == 1:
            (kind,) = names
            return f"; {kind} margins" if kind in (Ordinal.kind, Mixed.kind, NOMINAL) else ""
        parts = [f"{kind} for {listing(columns, 4)}" for kind, columns in names.items()]
        return f"; margins: {'; '.join(parts)}"

    def doubts(self, data: Any) -> list[str]:
        """One message for each thing that speaks against columns of the data, or their margins."""
        table = self.read(as_frame(data))
        in_time = self.are_in_time or read_dates(table.rows) is not None
        with_splits, about_splits = doubt_about_splits(table, in_time)
        names: dict[str | None, list[str]] = {}
        # A false value also upsets the margin, whose own complaint would then mislead.
        for column, doubt in enumerate(false_values(table, self.has_cells)):
            margin = self.margins[column]
            if not doubt and isinstance(margin, Filtered):
                doubt = doubt_about_series(table.values[:, column])
            if not doubt and column not in with_splits:
                doubt = margin.doubt()
            names.setdefault(doubt, []).append(repr(self.u.columns.tolist()[column]))
        messages = [about_splits] if about_splits else []
        messages += [f"Column {listing(x)} {doubt}" for doubt, x in names.items() if doubt]
        return messages + doubts_about_gaps(self.u.notna())


def _scattered(columns: Sequence[Array], present: Mask) -> Array:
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


def to_data(margins: Sequence[Margin], logits: Array) -> Array:
    """Rows of a copula, on the data's scale."""
    return np.array([margin.quantile(x) for margin, x in zip(margins, logits.T, strict=True)]).T


def to_paths(margins: Sequence[Margin], logits: Array) -> Array:
    """The same for the next rows, from (periods, paths, variables) to (paths, periods, ...)."""
    return np.stack([margin.paths(x) for margin, x in zip(margins, logits.T, strict=True)], axis=-1)


def summarise_data(scores: Scores) -> DataSummary:
    """What the starting values, and the signs that default priors settle, are chosen from."""
    matrix, fidelities = LatentCorrelation.of(scores.logits)
    present = scores.present
    rows = int(np.median(present.sum(axis=0)))
    return DataSummary(
        matrix, rows, scores.u.columns.tolist(), fidelities**2 * present.mean(axis=0)
    )
