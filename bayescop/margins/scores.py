"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logit, ndtri

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.points import cells_of, ends_of
from bayescop.base.specification import DataSummary
from bayescop.margins.arch_model import GARCH, ArchModel
from bayescop.margins.base import Exact, Margin, without_gaps
from bayescop.margins.choice import AUTO, suited_margin
from bayescop.margins.columns import (
    doubts_about_gaps,
    require_informative,
    require_moving,
    require_size,
)
from bayescop.margins.filtered import Filtered
from bayescop.margins.garch import Garch
from bayescop.margins.gev import Gev
from bayescop.margins.gpd import DEFAULT_THRESHOLD, Gpd
from bayescop.margins.latent import LatentCorrelation
from bayescop.margins.mixed import Mixed
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.ranks import Empirical, rank_scores
from bayescop.margins.serial import find_blocks
from bayescop.margins.suspects import (
    doubt_about_series,
    doubt_about_splits,
    false_values,
    stale_rows,
)
from bayescop.notices import listing
from bayescop.options import read_probability
from bayescop.tables.categories import Levels, with_categories
from bayescop.tables.clusters import extended_clusters, read_clusters
from bayescop.tables.columns import by_label, per_column, read_numbers, require_known
from bayescop.tables.read import Table, read_table, require_uniform
from bayescop.tables.times import read_dates, refuse_stray_label, require_in_order

Margins = str | GARCH | Sequence[str | GARCH] | Mapping[Any, str | GARCH]

KINDS: dict[str, type[Margin]] = {
    kind.kind: kind for kind in (Empirical, Exact, Garch, Gev, Gpd, Mixed, Ordinal)
}
#: Whoever asks for these expects that a zero may stand apart.
_WITH_ATOMS = Gpd.kind, Mixed.kind, Ordinal.kind


class Scores(NamedTuple):
    """Uniform scores, and the margins that they came from."""

    u: pd.DataFrame
    margins: tuple[Margin, ...]
    levels: Levels
    #: Each row's cluster, if rows depend on each other within those.
    clusters: Indices | None = None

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
            points[present[:, column], column] = margin.points(margin.sample)
        return points

    def ranked_in_halves(self, rng: np.random.Generator) -> Array:
        """`logits`, with the ranks taken within each of two random halves of the rows."""
        points = self.logits
        is_first = rng.permutation(len(points)) % 2 == 0
        for column in np.flatnonzero(self.ranked):
            margin = self.margins[column]
            rows = np.flatnonzero(self.present[:, column])
            for half in filter(np.any, (is_first[rows], ~is_first[rows])):
                sample = margin.sample[half]
                if margin.has_cells:
                    points[rows[half], column] = type(margin)(sample).points(sample)
                else:
                    ends_of(points)[0][rows[half], column] = logit(rank_scores(sample))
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
            with _naming(name):
                following = margin.following(values[:, column])
                outcomes = following.as_next_row[present]
                if with_density:
                    own, terms = margin.log_density(outcomes)
                    log_density[present] += terms - np.log(following.factors[present])
                else:
                    own = margin.points(outcomes)
                beyond = np.isinf(own[:, 0])
                if beyond.any():
                    value = values[present, column][beyond][0]
                    raise ValueError(f"has the value {value:g}, which its margin rules out.")
            points[present, column] = own
        return (points if self.has_cells.any() else points[..., 0]), log_density

    def extended(self, rows: pd.Index, values: Array) -> "Scores":
        """With rows that follow the fitted ones. The margins' parameters stay as they are."""
        self.points(values)  # It refuses what a margin rules out.
        margins = [margin.extended(x) for margin, x in zip(self.margins, values.T, strict=True)]
        present = np.vstack([self.present, ~np.isnan(values)])
        index = self.u.index.append(rows)
        if isinstance(self.u.index, pd.RangeIndex) and not index.is_unique:
            index = pd.RangeIndex(len(index))
        u = pd.DataFrame(_scattered([m.scores() for m in margins], present), index, self.u.columns)
        clusters = None if self.clusters is None else extended_clusters(self.clusters, len(rows))
        return Scores(u, tuple(margins), self.levels, clusters)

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
        return Table(values, self.u.index, self.u.columns, self.levels)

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
        return with_categories(pd.DataFrame(values, rows, self.u.columns), self.levels)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for such margins."""
        margins = self.margins
        kinds = [GARCH(**m.options) if isinstance(m, ArchModel) else m.kind for m in margins]
        levels = [m.parameters["level"] if isinstance(m, Gpd) else None for m in margins]
        return {"margins": kinds, "threshold": levels if any(levels) else None}

    @property
    def have_default_margins(self) -> list[bool]:
        """Which columns `to_scores` would give their margins unasked."""
        table = self.table
        suspicions = false_values(table, [False] * len(self.margins))
        return [
            not suspicion and margin.kind == _suited_kind(table, column)
            for column, (margin, suspicion) in enumerate(zip(self.margins, suspicions, strict=True))
        ]

    @property
    def default_clusters(self) -> Indices | None:
        """Blocks, if the rows are a series. A GARCH filter has made its column's independent."""
        return find_blocks(self.u.loc[:, [not isinstance(m, Filtered) for m in self.margins]])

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
        return Scores(self.u, tuple(margin.as_exact() for margin in self.margins), self.levels)

    @property
    def missing(self) -> str:
        """How much is missing, as the end of a sentence."""
        gaps = ~self.present
        if not gaps.any():
            return ""
        return (
            f"; {gaps.sum()} values missing ({gaps.mean():.1%}), in {gaps.any(axis=1).sum()} rows"
        )

    @property
    def choice(self) -> str:
        """Which margins the columns have, as the end of a sentence; nothing if all have ranks."""
        names: dict[str, list[Any]] = {}
        for name, margin in zip(self.u.columns.tolist(), self.margins, strict=True):
            names.setdefault(margin.kind, []).append(name)
        if len(names) == 1:
            (kind,) = names
            return f"; {kind} margins" if kind in (Ordinal.kind, Mixed.kind) else ""
        parts = [f"{kind} for {listing(columns, 4)}" for kind, columns in names.items()]
        return f"; margins: {'; '.join(parts)}"

    def doubts(self, data: Any) -> list[str]:
        """One message for each thing that speaks against columns of the data, or their margins."""
        table = read_table(data, gaps=True)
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
def _naming(name: object) -> Iterator[None]:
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


def to_scores(
    data: Any, margins: Margins = AUTO, threshold: Any = None, clusters: Any = None
) -> Scores:
    """Check a table and put it on the copula scale. Without `clusters`, a series gets blocks."""
    table = read_table(data, gaps=True)
    require_size(table)
    refuse_stray_label(table.rows)
    asked, is_insisted = _read_margins(margins, table.columns)
    suspicions = false_values(table, [kind in _WITH_ATOMS for kind in asked])
    for name, doubt, insisted in zip(table.columns.tolist(), suspicions, is_insisted, strict=True):
        if doubt and not insisted:
            raise ValueError(
                f"Column {name!r} {doubt} To model it as it is, name its margin: "
                f'margins={{{name!r}: "ranks"}}.'
            )
    kinds = [_suited_kind(table, j) if kind == AUTO else kind for j, kind in enumerate(asked)]
    require_informative(table, [kind == Ordinal.kind for kind in kinds])
    exact = np.array([kind == Exact.kind for kind in kinds], bool)
    require_uniform(Table(table.values[:, exact], table.rows, table.columns[exact], {}))
    is_filtered = np.array([isinstance(kind, GARCH) or kind == Garch.kind for kind in kinds])
    if is_filtered.any():
        require_in_order(table.rows, "A GARCH margin")
        require_moving(table, is_filtered)
        is_stale = is_filtered & np.apply_along_axis(stale_rows, 0, table.values)
        table = table._replace(values=np.where(is_stale, np.nan, table.values))
    levels = _read_thresholds(threshold, kinds, table.columns)
    columns = zip(kinds, levels, table.columns.tolist(), table.values.T, suspicions, strict=True)
    scores = Scores.of([_fit_margin(*column) for column in columns], table)
    if clusters is None:
        return scores._replace(clusters=scores.default_clusters)
    return scores._replace(clusters=read_clusters(clusters, table.rows))


def _read_margins(margins: Margins, columns: pd.Index) -> tuple[list[Any], list[bool]]:
    """Each column's margin, and whether the user insists on it, whatever its values look like."""
    given = by_label(margins, columns, "margins")
    is_for_all = isinstance(given, str | GARCH)
    if is_for_all:
        given = [given] * len(columns)
    elif isinstance(given, Mapping):
        require_known(given, columns, "margins", spare=True)
        given = [given.get(name, AUTO) for name in columns]
    asked = per_column(given, columns, "margins")
    known = AUTO, *KINDS
    if unknown := [kind for kind in asked if not isinstance(kind, GARCH) and kind not in known]:
        words = listing(map(repr, known), len(known))
        raise ValueError(f"margins must be among {words}, not {unknown[0]!r}.")
    return asked, [kind == Empirical.kind if is_for_all else kind != AUTO for kind in asked]


def _suited_kind(table: Table, column: int) -> str:
    return suited_margin(without_gaps(table.values[:, column]), column in table.levels).kind


def _read_thresholds(threshold: Any, kinds: list[Any], columns: pd.Index) -> list[float]:
    if threshold is not None and Gpd.kind not in kinds:
        raise ValueError('threshold= is for margins="gpd", but no column has that margin.')
    levels = np.nan_to_num(read_numbers(threshold, columns, "threshold"), nan=DEFAULT_THRESHOLD)
    return [read_probability(level, "threshold, a quantile's level,") for level in levels.tolist()]


def _fit_margin(
    asked: str | GARCH, level: float, name: object, column: Array, suspicion: str | None
) -> Margin:
    kind = ArchModel if isinstance(asked, GARCH) else KINDS[asked]
    count = len(without_gaps(column))
    if count < kind.least_rows:
        raise ValueError(
            f"Too few rows: the margin {kind.kind!r} of column {name!r} needs at least "
            f"{kind.least_rows}, but it has {count}."
        )
    with _naming(name):
        try:
            if isinstance(asked, GARCH):
                return ArchModel.of(asked, column)
            return Gpd.above(level, column) if kind is Gpd else kind.fit(column)
        except ValueError as error:
            raise ValueError(suspicion or error) from None


def summarise_data(scores: Scores) -> DataSummary:
    """What the starting values, and the signs that default priors settle, are chosen from."""
    matrix, fidelities = LatentCorrelation.of(scores.logits)
    present = scores.present
    rows = int(np.median(present.sum(axis=0)))
    return DataSummary(
        matrix, rows, scores.u.columns.tolist(), fidelities**2 * present.mean(axis=0)
    )
