"""Sample measures of dependence for all pairs of columns (Krupskii and Joe, 2015, section 3)."""

import numpy as np
from scipy.stats import rankdata

from bayescop.core.structure import Mask, Tails, Weight
from bayescop.kernels.formula import Array

_LEAST_POINTS = 3


def midpoint_scores(values: Array) -> Array:
    """(rank - 0.5) / n down each column, with average ranks for ties."""
    scores: Array = (rankdata(values, axis=0) - 0.5) / len(values)
    return scores


def in_tail(scores: Array, share: Array | float) -> Mask:
    """Which scores are below a share; one that equals it is not, however it was rounded."""
    return scores < share - 1e-12


def _lower_correlation(scores: Array, weight: Weight, p: float) -> Array:
    """Cor[weight(1 - R_i / p), weight(1 - R_j / p)] over the rows where both are below p.

    It is NaN for a pair that has too few such rows, or no variation in them.
    """
    inside = in_tail(scores, p).astype(float)
    weights = weight(np.maximum(1 - scores / p, 0)) * inside
    count, total = inside.T @ inside, weights.T @ inside
    squares = count * ((weights**2).T @ inside)
    spread = squares - total**2
    spread[(count < _LEAST_POINTS) | (spread <= 1e-12 * squares)] = np.nan
    return np.asarray(
        (count * (weights.T @ weights) - total * total.T) / np.sqrt(spread * spread.T)
    )


def tail_correlations(scores: Array, weight: Weight, p: float) -> Tails:
    """That measure of the lower tail and of the upper."""
    return Tails(*(_lower_correlation(side, weight, p) for side in (scores, 1 - scores)))
