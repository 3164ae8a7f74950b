"""What estimated margins add to the variance of a score (Genest, Ghoudi and Rivest, 1995)."""

import numpy as np

from bayescop.core.points import OPEN_END, ends_of
from bayescop.core.sample_measures import counts, ranks
from bayescop.kernels.factor_integral import Indices
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores


class MarginInfluence:
    """Each row's effect on a sum over rows, through the uniform scores of the others.

    A row raises by 1 / n the ranked score of every row above it, and by half of that if tied; of a
    tied cell it raises the upper end. After one sort, that is a cumulative sum per column.
    """

    def __init__(self, scores: Scores) -> None:
        u, self._present, self._ordinal = scores.u.to_numpy(), scores.present, scores.ordinal
        self._margins, self._counts = scores.margins, counts(u)
        self._per_u = [
            np.nan_to_num(
                scores.ranked * (abs(end) < OPEN_END) * (2 + 2 * np.cosh(end)) / self._counts
            )
            for end in ends_of(scores.logits)
        ]
        self._order = np.argsort(-u, axis=0)
        self._above, self._above_or_tied = (
            np.nan_to_num(ranks(-u, method) - tie).astype(int)
            for method, tie in (("min", 1), ("max", 0))
        )

    def __call__(self, mixed: Array) -> Array:
        """From each row's derivatives of its term in its points, shaped like those."""
        first, *second = (x * per_u for x, per_u in zip(ends_of(mixed), self._per_u, strict=True))
        above, with_tied = self._sums(first, self._above, self._above_or_tied)
        effects = (above + with_tied) / 2
        if second:
            cells = above + self._sums(second[0], self._above_or_tied)[0]
            effects = np.where(self._ordinal, cells, effects)
        effects -= self._present * (effects.sum(axis=0) / self._counts)
        for column, (margin, slopes) in enumerate(
            zip(self._margins, ends_of(mixed)[0].T, strict=True)
        ):
            if not margin.ranked:
                present = self._present[:, column]
                effects[present, column] += margin.influence(slopes[present])
        return np.asarray(effects.sum(axis=1))

    def _sums(self, values: Array, *lengths: Indices) -> list[Array]:
        """Down each column, the sums over so many of the highest rows."""
        sums = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(np.take_along_axis(values, self._order, 0), axis=0, out=sums[1:])
        return [np.take_along_axis(sums, length, 0) for length in lengths]


def symmetric_power(matrix: Array, power: float, floor: float = 0.0) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, floor) ** power) @ vectors.T)
