"""An objective's maximum as an estimate: MPL, the pairwise estimator, and least squares."""

import numpy as np

from bayescop.core.specification import Filling, Guess
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.normal import NormalEstimate, box_of, faces_of, inwards
from bayescop.estimators.objective import Objective
from bayescop.estimators.optimise import maximise_within
from bayescop.estimators.peak import climb, find_peak, sizes_to_try
from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array

_ON_BOUNDARY = (
    "The estimate ended on the boundary of its range, where standard errors do not hold. "
    "A Bayesian method, or another family or rotation, may suit better."
)


def maximum(objective: Objective, start: Filling) -> tuple[Array, bool]:
    """The maximum on the parameters' scales, and whether it is sure."""
    box = box_of(objective.coordinates)
    x = np.clip(objective.coordinates.join(start), *box)
    if len(faces := faces_of(objective.coordinates)):
        return maximise_within(objective.unguarded, objective.precision(x), x, *box, faces)
    return climb(objective, x, box, sizes_to_try(objective, len(x)))[:2]


def settle_rivals(objective: Objective, guess: Guess) -> Guess:
    """Of a guess's starts, if it has several, keep the highest of the maxima that they lead to."""
    if not guess.rivals:
        return guess
    maxima = (maximum(objective, {**guess.start, **other})[0] for other in ({}, *guess.rivals))
    x = max(maxima, key=lambda found: objective.total(found)[0])
    start = guess.arrange({u: x[at] for u, at in objective.coordinates.slices.items()})
    return guess._replace(start=start, rivals=())


def fit_maximum(
    objective: Objective, guess: Guess, sandwich: bool, description: str
) -> tuple[NormalEstimate, list[Problem]]:
    """The maximum, with the sandwich covariance or else the inverse of the curvature."""
    low, high = box_of(objective.coordinates)
    if len(faces := faces_of(objective.coordinates)):
        x, converged = maximum(objective, guess.start)
        information = objective.information(x, sandwich, inwards(objective.coordinates, x))
        spread = 0.0
    else:
        start = np.clip(objective.coordinates.join(guess.start), low, high)
        peak = find_peak(objective, start, (low, high), sandwich)
        x, converged, information, spread = peak.x, peak.converged, peak.information, peak.spread
    on_boundary = np.minimum(x - low, high - x) < 1e-6
    curvature, variance = information.curvature, information.variance
    inner = np.ix_(~on_boundary, ~on_boundary)
    covariance = np.zeros_like(curvature)
    covariance[inner] = symmetric_power(curvature[inner], -1, floor=1e-4)
    if variance is not None:
        covariance = covariance @ variance @ covariance
    estimate = NormalEstimate(objective.specification, description, x, covariance, spread)
    problems = [] if converged else [NOT_CONVERGED]
    on_boundary |= faces[faces @ x > 1 - 1e-6].any(axis=0)
    if on_boundary.any():
        problems.append(Problem("boundary", _ON_BOUNDARY, estimate.moved_by(on_boundary)))
    return estimate, problems
