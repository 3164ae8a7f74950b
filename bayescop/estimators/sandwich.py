"""What estimated margins add to the variance of a score (Genest, Ghoudi and Rivest, 1995)."""

import numpy as np
from scipy.stats import rankdata

from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores


class MarginInfluence:
    """Each row's effect on a sum over rows, through the uniform scores of the others.

    A row raises by 1 / n the ranked score of every row above it, and by half of that if tied.
    After one sort, that is a cumulative sum per column.
    """

    def __init__(self, scores: Scores) -> None:
        u = scores.u.to_numpy()
        self._per_u = scores.ranked / (u * (1 - u) * len(u))
        self._margins = scores.margins
        self._order = np.argsort(-u, axis=0)
        self._above = rankdata(-u, "min", axis=0).astype(int) - 1
        self._above_or_tied = rankdata(-u, "max", axis=0).astype(int)

    def __call__(self, mixed: Array) -> Array:
        """From each row's derivatives of its term in its logits, shaped like the data."""
        sums = np.zeros((len(mixed) + 1, mixed.shape[1]))
        np.cumsum(np.take_along_axis(mixed * self._per_u, self._order, 0), axis=0, out=sums[1:])
        ends = (np.take_along_axis(sums, count, 0) for count in (self._above, self._above_or_tied))
        fitted = (m.influence(own) for m, own in zip(self._margins, mixed.T, strict=True))
        return np.asarray(np.sum(sum(ends), axis=1) / 2 + sum(fitted))


def symmetric_power(matrix: Array, power: float, floor: float = 0.0) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, floor) ** power) @ vectors.T)
