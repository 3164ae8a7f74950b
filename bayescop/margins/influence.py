"""How each row moves the maximum-likelihood estimate of a margin's parameters."""

from collections.abc import Callable

import numpy as np

from bayescop.arrays import Array

_STEP = 1e-5


def slopes_of(function: Callable[[Array], Array], x: Array) -> Array:
    """Central differences, along a new last axis."""
    steps = _STEP * np.eye(len(x))
    return np.stack([function(x + step) - function(x - step) for step in steps], -1) / (2 * _STEP)


def row_effects(log_densities: Callable[[Array], Array], estimate: Array) -> Array:
    """Each row's score, times the inverse of the curvature."""
    hessian = slopes_of(lambda x: slopes_of(log_densities, x).sum(axis=0), estimate)
    return np.asarray(np.linalg.solve(-hessian, slopes_of(log_densities, estimate).T).T)


def through_parameters(effects: Array, point_slopes: Array, slopes: Array) -> Array:
    """`Margin.influence`, by the two-stage correction of Joe (2005).

    It takes the rows' effects on the parameters, and the points' slopes in those.
    """
    moves = point_slopes[:, : slopes.shape[1]]
    return np.asarray(effects @ np.einsum("rep,res->ps", moves, np.nan_to_num(slopes)))
