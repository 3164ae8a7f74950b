"""An objective's maximum as an estimate: MPL, the pairwise estimator, and least squares."""

import numpy as np

from bayescop.arrays import Array, symmetric_power
from bayescop.base.specification import Guess, UnknownValues
from bayescop.estimators.coordinates import box_of, faces_of, inwards
from bayescop.estimators.estimate import NOT_CONVERGED, Problem, check_problems
from bayescop.estimators.normal import NormalEstimate
from bayescop.estimators.objective import Objective
from bayescop.estimators.ridges import narrowed
from bayescop.inference.budget import DEFAULT, Budget
from bayescop.inference.mode import accuracies_for, find_maximum
from bayescop.inference.optimise import maximise_within
from bayescop.inference.peaks import find_peaks
from bayescop.inference.weights import EXACT

_ROUGH_GAPS = 4
_ON_BOUNDARY = (
    "The estimate ended on the boundary of its range, where standard errors do not hold. "
    "A Bayesian method, or another family or rotation, may suit better."
)
_ON_RIDGE = (
    "The likelihood is far from a normal curve, as on a ridge, so standard errors are rough. "
    "Draws of the parameters are kept near the estimate, where the model fits, and intervals from "
    "them may be too narrow. A Bayesian method suits better."
)


def maximum(objective: Objective, start: UnknownValues, rough: bool = False) -> tuple[Array, bool]:
    """The maximum on the parameters' scales, and whether it is sure.

    A `rough` search stays on the smallest rule, even if it does not converge there. It also keeps
    further from perfect dependence, where integrals are slow.
    """
    box = box_of(objective.coordinates, _ROUGH_GAPS if rough else 1)
    x = np.clip(objective.coordinates.join(start), *box)
    faces = faces_of(objective.coordinates)
    if len(faces):
        return maximise_within(objective.unguarded, objective.precision(x), x, *box, faces)
    return find_maximum(objective, x, box, accuracies_for(objective, len(x)), rough)[:2]


def choose_rotation(objective: Objective, guess: Guess) -> Guess:
    """Of a guess and its rotations, if it has any, the likeliest."""
    if not guess.rotated:
        return guess
    coordinates = objective.coordinates
    return max(
        [guess, *guess.rotated], key=lambda own: objective.value(coordinates.join(own.start))
    )


def choose_start(objective: Objective, guess: Guess) -> Guess:
    """Put the maxima that a guess's starts lead to in their place, the highest first."""
    guess = choose_rotation(objective, guess)
    if not guess.other_starts:
        return guess
    maxima = (
        maximum(objective, {**guess.start, **other})[0] for other in ({}, *guess.other_starts)
    )
    highest, *others = (
        guess.arrange({u: x[at] for u, at in objective.coordinates.slices.items()})
        for x in sorted(maxima, key=lambda found: -objective.total(found)[0])
    )
    return guess._replace(start=highest, other_starts=others)


def fit_maximum(
    objective: Objective, guess: Guess, sandwich: bool, description: str, budget: Budget = DEFAULT
) -> tuple[NormalEstimate, list[Problem]]:
    """The maximum, with the sandwich covariance or else the inverse of the curvature."""
    low, high = box_of(objective.coordinates)
    faces = faces_of(objective.coordinates)
    if len(faces):
        x, converged = maximum(objective, guess.start)
        information = objective.information(x, sandwich, inwards(objective.coordinates, x))
        check = EXACT
        surrogate = None
    else:
        start = np.clip(objective.coordinates.join(guess.start), low, high)
        mode = find_peaks(objective, [start], (low, high), sandwich, budget)[0].mode
        x = mode.x
        converged = mode.converged
        information = mode.information
        check = mode.check
        surrogate = mode.rule.density
    on_boundary = np.minimum(x - low, high - x) < 1e-6
    ridge = np.diag(objective.ridge)
    curvature = information.curvature + ridge
    variance = information.variance
    inner = np.ix_(~on_boundary, ~on_boundary)
    covariance = np.zeros_like(curvature)
    covariance[inner] = symmetric_power(curvature[inner], -1, floor=1e-4)
    if variance is not None:
        covariance = covariance @ (variance + ridge) @ covariance
    cut = narrowed(surrogate, x, covariance, curvature, (low, high)) if surrogate else None
    estimate = NormalEstimate(objective.specification, description, x, covariance, check.sd, cut)
    problems = check_problems(check) + [NOT_CONVERGED] * (not converged)
    if cut is not None:
        is_cut = cut.diagonal() < covariance.diagonal() / 2
        problems.append(Problem("ridge", _ON_RIDGE, estimate.moved_by(is_cut)))
    on_boundary |= faces[faces @ x > 1 - 1e-6].any(axis=0)
    if on_boundary.any():
        problems.append(Problem("boundary", _ON_BOUNDARY, estimate.moved_by(on_boundary)))
    return estimate, problems
