"""Sample measures of dependence for all pairs of columns (Krupskii and Joe, 2015, section 3)."""

import math
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bayescop.arrays import Array, Mask
from bayescop.base.corners import Corners
from bayescop.base.structure import Tails, Weight

_LEAST_POINTS = 3
#: The chance that noise alone gives any pair of a table of independent columns a sign.
_FALSE_SIGN = 0.01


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
    counted = inside.astype(float)
    values = np.where(inside, values, 0)
    count = counted.T @ counted
    total = values.T @ counted
    squares = count * ((values**2).T @ counted)
    spread = squares - total**2
    spread[(count < _LEAST_POINTS) | (spread <= 1e-12 * squares)] = np.nan
    return np.asarray((count * (values.T @ values) - total * total.T) / np.sqrt(spread * spread.T))


def reorder_like(ordered: Array, sample: Array) -> Array:
    """Each column's sorted scores, ties and all, dealt out in the order of a simulated sample.

    Gaps sort last, so they go where the sample has its own.
    """
    replicate = np.empty_like(ordered)
    np.put_along_axis(replicate, np.argsort(sample, axis=0), ordered, axis=0)
    return replicate


def in_tail(scores: Array, share: Array | float) -> Mask:
    """Which scores are below a share; one that equals it is not, however it was rounded."""
    return scores < share - 1e-12


def lower_correlation(scores: Array, weight: Weight, p: float) -> Array:
    """Cor[weight(1 - R_i / p), weight(1 - R_j / p)] over the rows where both are below p."""
    return correlation(weight(np.fmax(1 - scores / p, 0)), in_tail(scores, p))


def corners_of(scores: Array) -> Corners:
    """Where the pairs of a table meet, by the signs of Spearman's rho that are beyond chance."""
    present = (~np.isnan(scores)).astype(float)
    pairs = scores.shape[1] * (scores.shape[1] - 1) / 2
    noise = -ndtri(_FALSE_SIGN / 2 / pairs) / np.sqrt(np.maximum(present.T @ present - 1, 1))
    return Corners.of(correlation(scores), noise)


def tail_correlations(scores: Array, weight: Weight, p: float, corners: Corners) -> Tails:
    """That measure in each pair's lower corner, and in its upper one."""
    return corners.measure(partial(lower_correlation, weight=weight, p=p), scores)


_BELOW_ONE = 1 - 1e-15


def _power(power: float, x: Array) -> Array:
    """Whole powers by squaring, which is ten times as quick as NumPy's."""
    if power <= 2 or power % 1:
        return x**power
    return _power(power // 2, x * x) * x if power % 2 else _power(power // 2, x * x)


def read_weight(power: float, p: float, weight: Weight | None = None) -> Weight:
    """The user's function, or else a(x) = x^power, after checking it and the truncation level."""
    if not 0 < p <= 0.5:
        raise ValueError(f"p, the share of each margin in its tail, must be in (0, 0.5], not {p}.")
    if weight is None and not callable(power):
        if not 0 < power < math.inf:
            raise ValueError(f"power must be positive, not {power}.")
        return partial(_power, power)
    if not callable(weight):
        raise TypeError("power takes a number and weight a function, as in weight=lambda x: x**4.")
    grid = np.linspace(0, _BELOW_ONE, 100).reshape(2, 50)
    values = np.asarray(weight(grid), float)
    if values.shape != grid.shape or not np.isfinite(values).all():
        raise ValueError("weight must give a finite number for each entry of an array in [0, 1).")
    if (np.diff(values.ravel()) < 0).any() or np.ptp(values) == 0:
        raise ValueError("weight must rise from 0 to 1, where 1 is the far end of the tail.")
    return lambda x: np.asarray(weight(np.minimum(x, _BELOW_ONE)), float)  # It may have a pole.
