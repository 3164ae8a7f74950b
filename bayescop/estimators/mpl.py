"""Maximum pseudo-likelihood (Genest, Ghoudi and Rivest, 1995)."""

import numpy as np

from bayescop.core.specification import Filling, Guess, Specification
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.normal import NormalEstimate, box_of, inwards
from bayescop.estimators.optimise import maximise
from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores

_ON_BOUNDARY = (
    "The estimate ended on the boundary of its range, where standard errors do not hold. "
    "A Bayesian method, or another family or rotation, may suit better."
)


def maximum(
    specification: Specification, scores: Scores, start: Filling
) -> tuple[Likelihood, Array, bool]:
    """The likelihood on the parameters' scales, its maximum, and whether that is sure."""
    coordinates = Coordinates.on_scales(specification.unknowns)
    likelihood, box = Likelihood(specification, scores, coordinates), box_of(coordinates)
    x = np.clip(coordinates.join(start), *box)
    return likelihood, *maximise(likelihood.total, likelihood.precision, x, *box)


def settle_rival(specification: Specification, scores: Scores, guess: Guess) -> Guess:
    """Of a guess's two starts, if it has two, keep the higher of the maxima that they lead to."""
    if not guess.rival:
        return guess
    starts = guess.start, {**guess.start, **guess.rival}
    maxima = (maximum(specification, scores, start)[:2] for start in starts)
    likelihood, x = max(maxima, key=lambda found: found[0].total(found[1])[0])
    return guess._replace(start={u: x[at] for u, at in likelihood.coordinates.slices.items()})


def fit_mpl(
    specification: Specification, scores: Scores, guess: Guess, adjust: bool
) -> tuple[NormalEstimate, list[Problem]]:
    """Maximise the likelihood; with `adjust`, allow for the margins having been estimated."""
    likelihood, x, converged = maximum(specification, scores, guess.start)
    low, high = box_of(likelihood.coordinates)
    on_boundary = np.minimum(x - low, high - x) < 1e-6
    information = likelihood.information(x, adjust, inwards(likelihood.coordinates, x))
    curvature, variance = information.curvature, information.variance
    inner = np.ix_(~on_boundary, ~on_boundary)
    covariance = np.zeros_like(curvature)
    covariance[inner] = symmetric_power(curvature[inner], -1, floor=1e-4)
    errors = "inverse information"
    if variance is not None:
        covariance = covariance @ variance @ covariance
        errors = "rank-based sandwich" if scores.source == "ranks" else "two-stage sandwich"
    estimate = NormalEstimate(specification, f"MPL, {errors}", x, covariance)
    problems = [] if converged else [NOT_CONVERGED]
    if on_boundary.any():
        problems.append(Problem("boundary", _ON_BOUNDARY, estimate.moved_by(on_boundary)))
    return estimate, problems
