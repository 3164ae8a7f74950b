"""Rough loadings of a correlation matrix, where estimation starts."""

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.copulas.building_blocks.guesses import principal_loadings
from bayescop.copulas.elliptical.rotation import canonical, uniquenesses, upright

_ROUNDS = 100
_LEAST_UNIQUENESS = 0.02


def rough_loadings(correlation: Array, factors: int, pattern: Mask | None) -> Array:
    """Canonical unless there is a pattern, and upright; the variables' order does not matter."""
    found = _free(correlation, factors) if pattern is None else _patterned(correlation, pattern)
    found /= np.sqrt(np.maximum((1 - uniquenesses(found)) / (1 - _LEAST_UNIQUENESS), 1))[:, None]
    return upright(canonical(found) if pattern is None else found)


def _free(correlation: Array, factors: int) -> Array:
    """The fixed-point iteration for the normal likelihood (Lawley and Maxwell, 1971)."""
    unique = np.full(len(correlation), 0.5)
    for _ in range(_ROUNDS):
        spread = np.sqrt(unique)
        values, vectors = np.linalg.eigh(correlation / np.outer(spread, spread))
        sizes = np.sqrt(np.maximum(values[-factors:] - 1, 0.02))
        loadings = spread[:, None] * vectors[:, -factors:] * sizes
        before = unique
        unique = np.maximum(uniquenesses(loadings), _LEAST_UNIQUENESS)
        if abs(unique - before).max() < 1e-5:
            break
    return np.asarray(loadings)


def _patterned(correlation: Array, pattern: Mask) -> Array:
    """Each factor in turn, the widest first, is fitted to what the others leave."""
    loadings = np.zeros(pattern.shape)
    for _ in range(_ROUNDS // 10):
        for factor in np.argsort(-pattern.sum(axis=0), kind="stable"):
            loadings[:, factor] = 0
            on = pattern[:, factor]
            left = (correlation - loadings @ loadings.T)[np.ix_(on, on)]
            loadings[on, factor] = principal_loadings(left) + 1e-3
    return loadings
