"""Laplace's normal approximation, checked against the posterior and mended where it fails.

If the curve were exact, the log-posterior's gradient at a draw would be minus that draw, both in
standard deviations. The check is the root mean square of their difference, in the worst direction.
Unlike a Pareto k, it does not grow with the number of parameters that are each nearly normal.
"""

from functools import partial

import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_t

from bayescop.arrays import Array, symmetric_power
from bayescop.bayes.samplers import Chains, Sampled, Sampler
from bayescop.bayes.skewed_axes import SkewedCurve
from bayescop.bayes.surrogates import sample_checked
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.log_weights import MOST_SD, Check
from bayescop.estimators.mode import Mode, is_quick
from bayescop.estimators.objective import LogDensity, Objective
from bayescop.estimators.ridges import narrowed
from bayescop.options import read_chains

#: The misfit that passes. A parameter that the data do not touch, with a uniform prior, has 0.4.
_MOST_MISFIT = 0.75
#: Where mending would take long, a posterior that is merely skewed passes too.
_MOST_SKEWED_MISFIT = 2.0
_FEW_PARAMETERS = 12
#: Importance sampling is tried up to so many parameters, and nodes in an exact gradient.
_MOST_PARAMETERS = 40
_MOST_NODES = 2e7
#: Only on a ridge of so few, or a small table, may it be repeated on ever more accurate integrals.
_RIDGE_PARAMETERS = 4
_RIDGE_NODES = 3e5
_MOST_SKEWED_AXES = 40
_BATCH = 500
_MOST_BATCHES = 16
#: The effective sample sizes at which importance sampling stops, passes, and is of any use.
_ENOUGH = 600
_LEAST = 100
_USEFUL = 20
_DEGREES_OF_FREEDOM = 5
_EDGE = 1 - 1e-12


def laplace(*, draws: int = 1000, chains: int = 4) -> Sampler:
    """Independent draws, laid out in chains for ArviZ."""
    shape = read_chains(chains, draws, 2)
    return Sampler(partial(_sample, shape), MOST_SD, shape[0] * shape[1])


def _sample(
    shape: tuple[int, int], exact: Objective, mode: Mode, rng: np.random.Generator
) -> Sampled:
    check = Check(mode.log_weight_sd)
    size = len(mode.x)
    is_small = is_quick(exact) and size <= _FEW_PARAMETERS
    curve = SkewedCurve(mode)
    misfits = curve.misfits()
    problems = [] if mode.is_maximum else [NOT_CONVERGED]
    if misfits.max() <= (_MOST_MISFIT if is_small else _MOST_SKEWED_MISFIT):
        return Sampled(_draw(shape, exact, mode.x, mode.root, curve, rng), check, problems)
    curvature = mode.information.curvature + mode.prior_curvature
    covariance = narrowed(mode.surrogate, mode.x, mode.root @ mode.root, curvature, mode.bounds)
    root = mode.root if covariance is None else symmetric_power(covariance, 0.5)
    nodes = exact.nodes_per_gradient
    may_repeat = is_quick(exact) or (size <= _RIDGE_PARAMETERS and nodes <= _RIDGE_NODES)
    has_surrogate = mode.surrogate is not exact and nodes <= _MOST_NODES
    if size <= _MOST_PARAMETERS and (may_repeat or has_surrogate):
        sample = partial(_importance_sample, shape[0] * shape[1], mode, root, rng)
        start = mode if may_repeat else mode._replace(accuracies_left=[])
        (draws, worth), its_check = sample_checked(exact, start, sample, 0)
        if worth >= _USEFUL:
            chains = Chains(draws.reshape(*shape, -1), remark=", mended by importance sampling")
            doubts = [] if worth >= _LEAST else [_not_normal(f"are worth only {worth:.0f} draws")]
            return Sampled(chains, its_check, doubts)
    skewed_axes = np.flatnonzero(misfits > _MOST_MISFIT / 2)
    if size > _FEW_PARAMETERS and np.isfinite(misfits).all():
        skewed = SkewedCurve(
            mode, skewed_axes[np.argsort(-misfits[skewed_axes])][:_MOST_SKEWED_AXES]
        )
        if skewed.misfits().max() <= _MOST_SKEWED_MISFIT:
            chains = _draw(shape, exact, mode.x, mode.root, skewed, rng)
            return Sampled(chains._replace(remark=", skewed along some axes"), check, problems)
    problems = [] if mode.converged else [NOT_CONVERGED]
    problems.append(_not_normal("describe only its peak, and intervals may be too narrow"))
    return Sampled(_draw(shape, exact, mode.x, root, curve, rng), check, problems)


def _not_normal(consequence: str) -> Problem:
    message = (
        "The posterior is far from a normal curve, as it is on a ridge or where a parameter is at "
        f'the end of its range. The draws {consequence}. Use method="nuts".'
    )
    return Problem("not normal", message)


def _draw(
    shape: tuple[int, int],
    posterior: Objective,
    x: Array,
    root: Array,
    curve: SkewedCurve,
    rng: np.random.Generator,
) -> Chains:
    noise = rng.standard_normal((*shape, len(x)))
    shaped = curve.shaped(noise - noise.mean(axis=(0, 1)))
    draws = x + shaped.draws @ root
    assert posterior.log_prior
    with np.errstate(all="ignore"):
        log_prior = posterior.log_prior(np.concatenate(draws))[0].reshape(shape)
    return Chains(draws, log_prior - shaped.log_density.sum(axis=2))


def _importance_sample(
    count: int, mode: Mode, root: Array, rng: np.random.Generator, posterior: LogDensity
) -> tuple[tuple[Array, float], Array]:
    """Resampled draws with their effective size, for `sample_checked` (Cornuet et al., 2012).

    Each batch comes from a t distribution with the weighted moments of the draws so far. All are
    weighted against the mixture of these distributions. They are drawn as tanh((x - mode) / 2), in
    which the exponential tails that a uniform prior has in x are flat and short.
    """

    def log_density(squeezed: Array) -> float:
        if abs(squeezed).max() >= 1 or not mode.holds(x := mode.x + 2 * np.arctanh(squeezed)):
            return -np.inf
        return float(posterior.value(x) - np.log1p(-(squeezed**2)).sum())

    mean = np.zeros(len(mode.x))
    covariance = root @ root / 4
    proposals = []
    draws = np.empty((0, len(mean)))
    values = list[float]()
    for _ in range(_MOST_BATCHES):
        proposals.append(multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM, True))
        batch = proposals[-1].rvs(_BATCH, rng).reshape(_BATCH, -1)
        draws = np.vstack([draws, batch])
        values += map(log_density, batch)
        log_mixture = np.logaddexp.reduce([proposal.logpdf(draws) for proposal in proposals])
        log_weights = np.nan_to_num(np.array(values) - log_mixture, nan=-1e300, neginf=-1e300)
        weights = softmax(log_weights)
        size = 1 / np.sum(weights**2)
        if size >= _ENOUGH:
            break
        # Weights too uneven to give a covariance are tempered.
        tempered = softmax(0.5 ** np.arange(12)[:, None] * log_weights, axis=1)
        even = tempered[np.argmax(1 / np.sum(tempered**2, axis=1) > 5 * len(mean))]
        mean = even @ draws
        covariance = 0.9 * (draws - mean).T * even @ (draws - mean) + 0.1 * covariance
    resampled = mode.x + 2 * np.arctanh(rng.choice(draws, count, p=weights).clip(-_EDGE, _EDGE))
    return (resampled, size), resampled
