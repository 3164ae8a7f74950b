"""Run a sampler on the quickest surrogate that passes the check at its own draws."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from bayescop.arrays import Array, Indices
from bayescop.estimators.estimate import Problem
from bayescop.estimators.log_weights import (
    FEWEST_DRAWS,
    MOST_SD,
    log_weight_sd,
    log_weights,
    tail_shortfall,
)
from bayescop.estimators.mode import ACCURACIES, EXACT, Mode, is_affordable, is_quick
from bayescop.estimators.objective import LogDensity, LogPosterior
from bayescop.estimators.surface import ResponseSurface, points_needed

T = TypeVar("T")

#: The limit on the log-weights across the normal curve, so that sampling seldom has to be repeated.
MOST_SD_BEFORE_SAMPLING = 0.08
#: Before a long run, fixed nodes must agree with the next larger rule to this, at so many standard
#: deviations to either side in each of the widest coordinates.
_MOST_GAP = 0.3
_FAR = 3.5
_WIDEST = 60
#: A response surface may take this share of the gradients that sampling would.
_SURFACE_SHARE = 0.1
#: How many nodes, of about 5 ns each, a check may take beyond its fewest draws.
_CHECK_BUDGET = 1e8
_MOST_DRAWS = 256
#: How much lower than the exact function a surrogate may be at its most outlying draws.
_MOST_SHORTFALL = 1.0
#: Weights that mend draws must keep this share of their worth, with none so many times the mean.
_LEAST_EFFICIENCY = 0.7
_MOST_WEIGHT = 10
_PILOT_DRAWS = 100
#: From the draws of the last run, the next surrogate to try.
_Builder = Callable[[Array], LogDensity]


class Check(NamedTuple):
    """The standard deviation of a surrogate's log-weights, and its `tail_shortfall`."""

    sd: float
    shortfall: float = 0.0

    @property
    def share_of_limits(self) -> float:
        """It passes up to 1."""
        return max(self.sd / MOST_SD, self.shortfall / _MOST_SHORTFALL)

    def tail_problems(self) -> list[Problem]:
        """What to say if a tail is too short."""
        if self.shortfall <= _MOST_SHORTFALL:
            return []
        message = (
            "The likelihood's integrals were approximated, and at the most outlying draws the "
            f"log-likelihood is too low by {self.shortfall:.2g}, so intervals may be too narrow. "
            "The posterior has a long tail: fix or drop weak parameters."
        )
        return [Problem("approximate likelihood", message)]


def sample_checked(
    exact: LogPosterior,
    mode: Mode,
    sample: Callable[[LogDensity], tuple[T, Array]],
    gradients: int,
    resample: Callable[[T, Array], tuple[T, Array]] | None = None,
) -> tuple[T, Check]:
    """A sampler's result, and the check at its draws.

    `sample` takes about so many `gradients`, and returns those draws second. If they fail, it runs
    again on the next surrogate. If all fail, the best is kept. With a way to `resample` a result by
    its draws' weights, those of a response surface that nearly passes are mended instead.
    """
    draws = np.empty((0, 0))
    attempts = list[tuple[T, Check]]()
    fixed_nodes = cache(partial(_fixed_nodes, exact, mode))
    for build in _builders(exact, mode, gradients, fixed_nodes):
        surrogate = build(draws)
        result, draws = sample(surrogate)
        check = _check(exact, surrogate, draws)
        may_mend = isinstance(surrogate, ResponseSurface) and mode.surrogate is not exact
        if check.share_of_limits > 1 and resample and may_mend:
            nodes = fixed_nodes()[0](draws)
            weights = _even_weights(nodes, surrogate, draws)
            if weights is not None:
                result, draws = resample(result, weights)
                check = _check(exact, nodes, draws)
        attempts.append((result, check))
        if check.share_of_limits <= 1:
            break
        draws = np.random.default_rng(0).permutation(draws)
    return min(attempts, key=lambda attempt: attempt[1].share_of_limits)


def resampling_indices(weights: Array) -> Indices:
    """Systematic resampling within each chain, of (chain, draw) weights. It keeps their order."""
    totals = np.cumsum(weights, axis=1)
    levels = (np.arange(weights.shape[1]) + 0.5) / weights.shape[1]
    return np.array([np.searchsorted(own, levels * own[-1]) for own in totals])


def _check(exact: LogPosterior, surrogate: LogDensity, draws: Array) -> Check:
    affordable = _CHECK_BUDGET / (1 + exact.nodes_per_gradient)
    count = int(np.clip(affordable, 2 * FEWEST_DRAWS, _MOST_DRAWS))
    sd = log_weight_sd(exact, surrogate, np.random.default_rng(0).permutation(draws), count)
    return Check(sd, tail_shortfall(exact, surrogate, draws) if sd <= MOST_SD else 0.0)


def _even_weights(target: LogDensity, surrogate: LogDensity, draws: Array) -> Array | None:
    """The draws' importance weights; None if they are uneven, as where a tail is too short."""
    for chosen in draws[:: max(1, len(draws) // _PILOT_DRAWS)], draws:
        values = np.nan_to_num(log_weights(target, surrogate, list(chosen)), nan=-1e300)
        weights: Array = len(chosen) * softmax(values)
        if np.mean(weights**2) > 1 / _LEAST_EFFICIENCY or weights.max() > _MOST_WEIGHT:
            return None
    return weights


def _builders(
    exact: LogPosterior, mode: Mode, gradients: int, fixed_nodes: Callable[[], list[_Builder]]
) -> Iterator[_Builder]:
    """The surrogates to try, the quickest first."""
    affordable = is_affordable(exact, gradients)
    if mode.surrogate is exact and not affordable:  # Fixed nodes have failed already.
        surfaces = _surfaces(exact, mode, gradients, must_pass=False)
        yield from surfaces or [lambda _: exact.anchored(mode.x, ACCURACIES[-1])]
        return
    yield from _surfaces(exact, mode, gradients, must_pass=True)
    yield from fixed_nodes()
    if affordable and EXACT in mode.accuracies_left:
        yield lambda _: exact


def _surfaces(exact: LogPosterior, mode: Mode, gradients: int, must_pass: bool) -> list[_Builder]:
    """One across the normal curve, then one that reaches the draws too; if they would save time."""
    count = points_needed(len(mode.x))
    if is_quick(exact) or count > _SURFACE_SHARE * gradients:
        return []
    noise = np.random.default_rng(1).standard_normal((count, len(mode.x)))
    normal_draws = mode.x + noise @ mode.root
    first = _surface(mode, normal_draws)
    if must_pass and log_weight_sd(exact, first, mode.normal_draws()) > MOST_SD:
        return []
    return [lambda _: first, lambda draws: _surface(mode, np.vstack([normal_draws, draws[:count]]))]


def _fixed_nodes(exact: LogPosterior, mode: Mode) -> list[_Builder]:
    """The fewest nodes that hold far from the mode; then more, anchored at the draws' mean.

    A run that fails is lost whole. What makes it fail is mostly one strong link, whose peak narrows
    in a tail that the few draws of the check at the mode did not reach.
    """

    def anchored(accuracy: int, draws: Array) -> LogDensity:
        return exact.anchored(draws.mean(axis=0), accuracy)

    accuracies = [accuracy for accuracy in mode.accuracies_left if accuracy is not EXACT]
    first = mode.surrogate
    while accuracies:
        larger = exact.anchored(mode.x, accuracies[0])
        if all(abs(larger.value(x) - first.value(x)) <= _MOST_GAP for x in _far_points(mode)):
            break
        first = larger
        del accuracies[0]
    return [lambda _: first, *(partial(anchored, accuracy) for accuracy in accuracies)]


def _far_points(mode: Mode) -> Iterator[Array]:
    """Where one coordinate is far out, and the others are as the normal curve then has them."""
    covariance = mode.root @ mode.root
    sds = np.sqrt(covariance.diagonal())
    for index in np.argsort(-sds)[:_WIDEST]:
        for side in 1, -1:
            yield np.clip(mode.x + side * _FAR * covariance[index] / sds[index], *mode.bounds)


def _surface(mode: Mode, draws: Array) -> ResponseSurface:
    """One fitted to points that lie a little farther out than some draws."""
    design = mode.x + 1.2 * (draws - mode.x)
    return ResponseSurface(mode.surrogate, design.clip(*mode.bounds))
