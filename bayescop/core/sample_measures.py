"""Sample measures of dependence for all pairs of columns (Krupskii and Joe, 2015, section 3)."""

import numpy as np
from scipy.stats import rankdata

from bayescop.core.structure import Mask, Tails, Weight
from bayescop.kernels.formula import Array

_LEAST_POINTS = 3


def ranks(values: Array, method: str = "average") -> Array:
    """Down each column, among the values that are present."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, rankdata(np.where(gaps, np.inf, values), method, axis=0))


def counts(values: Array) -> Array:
    """How many values each column has."""
    return np.asarray((~np.isnan(values)).sum(axis=0))


def midpoint_scores(values: Array) -> Array:
    """(rank - 0.5) / n down each column, with average ranks for ties."""
    return (ranks(values) - 0.5) / counts(values)


def correlation(values: Array, inside: Mask | None = None) -> Array:
    """That of each pair of columns over the rows that have both, or in which both are `inside`.

    It is NaN for a pair that has too few such rows, or no variation in them.
    """
    inside = ~np.isnan(values) if inside is None else inside
    if inside.all() and np.ptp(values, axis=0).all():
        return np.asarray(np.corrcoef(values.T))
    counted, values = inside.astype(float), np.where(inside, values, 0)
    count, total = counted.T @ counted, values.T @ counted
    squares = count * ((values**2).T @ counted)
    spread = squares - total**2
    spread[(count < _LEAST_POINTS) | (spread <= 1e-12 * squares)] = np.nan
    return np.asarray((count * (values.T @ values) - total * total.T) / np.sqrt(spread * spread.T))


def in_tail(scores: Array, share: Array | float) -> Mask:
    """Which scores are below a share; one that equals it is not, however it was rounded."""
    return scores < share - 1e-12


def _lower_correlation(scores: Array, weight: Weight, p: float) -> Array:
    """Cor[weight(1 - R_i / p), weight(1 - R_j / p)] over the rows where both are below p."""
    return correlation(weight(np.fmax(1 - scores / p, 0)), in_tail(scores, p))


def tail_correlations(scores: Array, weight: Weight, p: float) -> Tails:
    """That measure of the lower tail and of the upper."""
    return Tails(*(_lower_correlation(side, weight, p) for side in (scores, 1 - scores)))
