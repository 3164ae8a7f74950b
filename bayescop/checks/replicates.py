"""Simulated data, ranked as the real data were."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array, Indices
from bayescop.base.conditional import KnownValues, complete
from bayescop.base.measures import midpoint_scores, reorder_like
from bayescop.base.pairwise import FULL
from bayescop.base.points import middles
from bayescop.base.structure import Arguments, Structure
from bayescop.bayes.observed_copula import ObservedCopula, is_own_model
from bayescop.checks.statistics import allowing_gaps
from bayescop.compat import InferenceData
from bayescop.fitting.new_rows import Rows
from bayescop.fitting.result import Fit, require_fit
from bayescop.margins.base import Margin
from bayescop.margins.scores import Scores
from bayescop.margins.serial import find_blocks
from bayescop.threads import in_threads

_RESAMPLES = 100
#: So many replicates are made at a time; in threads if they have more than so many entries.
_BATCH = 32
_LARGE = 5000


class PosteriorPredictive(NamedTuple):
    """Observed scores, and a structure with draws of its arguments."""

    u: pd.DataFrame
    structure: Structure
    draws: Iterable[Arguments]
    #: Each row's cluster, if rows depend on each other within those.
    clusters: Indices | None = None
    #: By column, the margins whose cells differ from row to row.
    moving_cells: Mapping[int, Margin] = {}

    @classmethod
    def of(
        cls,
        source: Any,
        idata: InferenceData,
        name: str | None,
        count: int,
        rng: np.random.Generator,
        caller: str,
    ) -> "PosteriorPredictive":
        """From the arguments of a check: a fit, or a model with its draws and its copula's name."""
        if is_own_model(source, idata, caller):
            return cls.of_model(ObservedCopula(source, idata, name, as_fitted=True), count, rng)
        require_fit(source, caller)
        return cls.of_fit(source, count, rng)

    @classmethod
    def of_fit(cls, fit: Fit, count: int, rng: np.random.Generator) -> "PosteriorPredictive":
        """From the posterior, or from the estimator's sampling distribution."""
        record = fit.record
        draws = record.draw_arguments(rng, count, Rows.fitted(record.scores))
        return cls.of_scores(record.scores, record.structure, draws, rng, record.likelihood == FULL)

    @classmethod
    def of_scores(
        cls,
        scores: Scores,
        structure: Structure,
        draws: Iterator[Arguments],
        rng: np.random.Generator,
        can_fill: bool = True,
    ) -> "PosteriorPredictive":
        """Gaps that depend on other columns are filled by one draw, as in Gelman et al. (2005).

        Replicates would have such gaps in other rows, and the model does not say in which.
        """
        placed = enumerate(scores.at(scores.terms).margins)
        moving = {j: x for j, x in placed if x.has_cells and x.law is not x}
        if not (scores.gap_laws and can_fill):
            return cls(scores.u, structure, draws, scores.clusters, moving)
        first = next(draws)
        logits = complete(rng, KnownValues.of(structure, first, scores.logits)).logits
        u = scores.u.to_numpy(copy=True)
        for j in scores.gap_laws:
            margin, is_gap = scores.margins[j], ~scores.present[:, j]
            u[is_gap, j] = expit(logits[is_gap, j])
            if j in moving:
                u[is_gap, j] = _recorded_scores(moving[j], logits[:, j])[is_gap]
            elif margin.has_cells:
                knots = np.sort(margin.sample), np.sort(margin.scores())
                u[is_gap, j] = np.interp(margin.quantile(logits[is_gap, j]), *knots)
        filled = pd.DataFrame(u, scores.u.index, scores.u.columns)
        return cls(filled, structure, chain([first], draws), scores.clusters, moving)

    @classmethod
    def of_model(
        cls, observed: ObservedCopula, count: int, rng: np.random.Generator
    ) -> "PosteriorPredictive":
        """From a user's model, whose copula's parameters may vary by row."""
        u = observed.scores(rng)
        rows = Rows.fitted(Scores(u, (), {}))
        each = map(observed.arguments, observed.states(rng, count))
        draws = (rows.given_past(observed.structure, arguments) for arguments in each)
        return cls(u, observed.structure.of_one_row, draws, find_blocks(u))

    def measure(
        self, statistics: Callable[[Array], Array], scores: Array, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Statistics of a replicate for each draw: the scores in simulated order, gaps in place."""
        extra_noise = _ClusterNoise(statistics, scores, self.clusters, rng)
        ordered = np.sort(scores, axis=0)
        draws = iter(self.draws)

        def replicate(task: tuple[Arguments, np.random.Generator]) -> Array:
            arguments, own = task
            if not self.structure.admissible(arguments).all():
                raise ValueError("A draw has parameters out of range. Is it from another model?")
            simulate = (
                self.structure.simulate if self.moving_cells else self.structure.simulate_order
            )
            simulated = simulate(own, len(scores), arguments)
            like_data = reorder_like(ordered, simulated + 0 * scores)
            for j, margin in self.moving_cells.items():
                recorded = _recorded_scores(margin, simulated[:, j]) + 0 * scores[:, j]
                like_data[:, j] = midpoint_scores(recorded[:, None])[:, 0]
            return statistics(like_data) + extra_noise(own)

        while batch := list(islice(draws, _BATCH)):
            tasks = list(zip(batch, rng.spawn(len(batch)), strict=True))
            yield from (
                in_threads(replicate, tasks) if scores.size > _LARGE else map(replicate, tasks)
            )


def _recorded_scores(margin: Margin, logits: Array) -> Array:
    """Those that simulated values would get. A cell's is its middle."""
    return middles(margin.points(margin.quantile(logits)))


class _ClusterNoise:
    """What dependence between rows adds to the noise of statistics, which replicates lack.

    It is a bootstrap of the clusters, less the share of its variance that one of the rows has.
    """

    def __init__(
        self,
        statistics: Callable[[Array], Array],
        scores: Array,
        clusters: Indices | None,
        rng: np.random.Generator,
    ) -> None:
        self._statistics = statistics
        self._scores = scores
        self._clusters = clusters
        if clusters is not None:
            with allowing_gaps():
                by_cluster, by_row = (
                    np.array([statistics(resample(scores, own, rng)) for _ in range(_RESAMPLES)])
                    for own in (clusters, None)
                )
                self._centre = np.nanmean(by_cluster, axis=0)
                ratio = np.nanvar(by_row, axis=0) / np.nanvar(by_cluster, axis=0)
            self._weights = np.sqrt(np.fmax(1 - ratio, 0))

    def __call__(self, rng: np.random.Generator) -> Array | float:
        if self._clusters is None:
            return 0.0
        resampled = self._statistics(resample(self._scores, self._clusters, rng))
        return np.nan_to_num(self._weights * (resampled - self._centre))


def resample(scores: Array, clusters: Indices | None, rng: np.random.Generator) -> Array:
    """A bootstrap sample of the clusters, or else of the rows, ranked anew."""
    units = np.arange(len(scores)) if clusters is None else clusters
    count = units.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return midpoint_scores(scores.repeat(times[units], axis=0))
