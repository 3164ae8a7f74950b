"""Draws of a table's margins from their uncertainty, by the Bayesian bootstrap of its clusters."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri

from bayescop.arrays import Array
from bayescop.margins.base import Margin
from bayescop.margins.moved import Moved
from bayescop.margins.parametric import Parametric
from bayescop.margins.pooling import ShapePool
from bayescop.margins.scores import Scores


def _pools(scores: Scores, are_pooled: bool) -> Iterator[tuple[list[int], ShapePool]]:
    """One for each kind of tail that several columns have, after those columns."""
    by_kind = dict[str, dict[int, Parametric]]()
    for column, margin in enumerate(scores.margins):
        if isinstance(margin.law, Parametric) and margin.law.is_pooled == are_pooled:
            by_kind.setdefault(margin.kind, {})[column] = margin.law
    for laws in by_kind.values():
        if len(laws) > 1:
            present = scores.present[:, [*laws]]
            yield [*laws], ShapePool([*laws.values()], present, scores.by_cluster)


def with_pooled_shapes(scores: Scores) -> Scores:
    """With those of the GEV margins partly pooled, and those of the Pareto tails."""
    margins = list(scores.margins)
    for columns, pool in _pools(scores, are_pooled=False):
        for column, shape in zip(columns, pool.shapes.tolist(), strict=True):
            margin, law = margins[column], margins[column].law
            assert isinstance(law, Parametric)
            law = law.pooled_at(shape)
            if isinstance(margin, Moved):
                margins[column] = replace(margin, law=law, parameters=law.parameters)
            else:
                margins[column] = law
    return scores.with_margins(margins)


class MarginDraws:
    """It draws all margins, or those of some columns."""

    def __init__(self, scores: Scores, columns: Iterable[int] | None = None) -> None:
        self._scores = scores
        self._columns = list(range(len(scores.margins)) if columns is None else columns)
        self._is_weighted = np.pad(scores.present.T, ((0, 0), (0, 1)), constant_values=True)
        self._pools = list(_pools(scores, are_pooled=True))
        clusters = scores.clusters
        #: How many standard normal numbers a draw takes: one a cluster or row, and one more.
        self.noise_size = 1 + (len(scores.u) if clusters is None else int(clusters.max()) + 1)

    def at(self, noise: Array, rng: np.random.Generator) -> list[Margin]:
        """The draw with these numbers. The generator draws what no weights of the rows can."""
        if (clusters := self._scores.clusters) is not None:
            # A few clusters give too little variance, so it is raised to that of Student's t.
            count = self.noise_size - 1
            noise = np.r_[noise[clusters] * np.sqrt((count + 1) / (count - 3)), noise[-1]]
        weights = -log_ndtr(-noise)
        steered = dict[int, Array]()
        for columns, pool in self._pools:
            changes = np.pad(pool.steering(weights[:-1], rng).T, ((0, 0), (0, 1)))
            steered |= zip(columns, weights + changes, strict=True)
        return [
            self._scores.margins[j].reweighted(steered.get(j, weights)[self._is_weighted[j]])
            for j in self._columns
        ]

    def in_pairs(self, rng: np.random.Generator, count: int) -> Iterator[list[Margin]]:
        """So many draws, in antithetic pairs, so that a few of them average well."""
        pairs = -(-count // 2)
        # The last number sets how heavy all tails are, so each pair takes it from another stratum.
        strata = (rng.permutation(pairs) + rng.random(pairs)) / pairs
        for draw, stratum in zip(range(0, count, 2), strata, strict=True):
            noise = rng.standard_normal(self.noise_size)
            noise[-1] = np.sign(noise[-1]) * ndtri((1 + stratum) / 2)
            for sign in (1, -1)[: count - draw]:
                yield self.at(sign * noise, rng)
