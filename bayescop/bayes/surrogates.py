"""Run a sampler on the quickest surrogate that passes the check at its own draws."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from bayescop.arrays import Array
from bayescop.bayes.pilot import Pilot, points_a_round
from bayescop.bayes.reweighting import MOST_SD_TO_MEND, mending_weights
from bayescop.estimators.log_weights import (
    FEWEST_DRAWS,
    MOST_SD,
    Check,
    log_weight_sd,
    tail_error,
)
from bayescop.estimators.mode import ACCURACIES, EXACT, Mode, is_affordable, is_quick
from bayescop.estimators.objective import LogDensity, LogPosterior
from bayescop.estimators.surface import ResponseSurface

T = TypeVar("T")

#: Before a long run, fixed nodes must agree with the next larger rule to this, at so many standard
#: deviations to either side in each of the widest coordinates.
_MOST_GAP = 0.3
_FAR = 3.5
_WIDEST = 60
#: A response surface saves time if sampling takes as many gradients as so many pilot rounds.
_ROUNDS_TO_SAVE = 25
#: How many nodes, of about 5 ns each, a check may take beyond its fewest draws.
_CHECK_BUDGET = 1e8
_MOST_DRAWS = 512
_DRAWS_ON_NODES = 128
#: The same for weighting all draws against the exact function.
_MENDING_BUDGET = 2e9
#: From the draws of the last run, the next surrogate to try, unless it is known to be poor.
_Builder = Callable[[Array], LogDensity | None]


class _FixedNodes(NamedTuple):
    """The fewest that hold far from the mode, and the accuracies of larger rules."""

    fewest: LogPosterior
    accuracies_left: list[int]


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
    its draws' weights, those that nearly pass are mended instead. The weights are against the
    exact function if that is quick enough, or else those of a response surface against fixed nodes.
    """
    draws = np.empty((0, 0))
    attempts = list[tuple[T, Check]]()
    fixed_nodes = cache(partial(_fixed_nodes, exact, mode))
    may_mend = resample is not None and mode.surrogate is not exact
    for build in _builders(exact, mode, gradients, fixed_nodes, may_mend):
        surrogate = build(draws)
        if surrogate is None:
            continue
        result, draws = sample(surrogate)
        weighs_exactly = exact.nodes_per_gradient * len(draws) <= _MENDING_BUDGET
        if resample and may_mend and isinstance(surrogate, ResponseSurface) and not weighs_exactly:
            nodes = fixed_nodes().fewest
            check = _check(nodes, surrogate, draws, mode, _DRAWS_ON_NODES)
            if (weights := mending_weights(nodes, surrogate, draws, check)) is not None:
                result, draws = resample(result, weights)
                surrogate = nodes
        check = _check(exact, surrogate, draws, mode, _affordable_draws(exact))
        if resample and weighs_exactly:
            weights = mending_weights(exact, surrogate, draws, check)
            if weights is not None:
                result, draws = resample(result, weights)
                check = Check(0.0)
        attempts.append((result, check))
        if check.share_of_limits <= 1:
            break
    return min(attempts, key=lambda attempt: attempt[1].share_of_limits)


def _affordable_draws(exact: LogPosterior) -> int:
    affordable = _CHECK_BUDGET / (1 + exact.nodes_per_gradient)
    return int(np.clip(affordable, 2 * FEWEST_DRAWS, _MOST_DRAWS))


def _check(
    target: LogDensity, surrogate: LogDensity, draws: Array, mode: Mode, count: int
) -> Check:
    sd = log_weight_sd(target, surrogate, np.random.default_rng(0).permutation(draws), count)
    return Check(sd, tail_error(target, surrogate, draws, mode.sds) if sd <= MOST_SD else 0.0)


def _builders(
    exact: LogPosterior,
    mode: Mode,
    gradients: int,
    fixed_nodes: Callable[[], _FixedNodes],
    may_mend: bool,
) -> Iterator[_Builder]:
    """The surrogates to try, the quickest first."""

    def anchored(accuracy: int, draws: Array) -> LogDensity:
        return exact.anchored(draws.mean(axis=0), accuracy)

    affordable = is_affordable(exact, gradients)
    has_surface = not is_quick(exact) and gradients >= _ROUNDS_TO_SAVE * points_a_round(len(mode.x))
    if mode.surrogate is exact and not affordable:  # Fixed nodes have failed already.
        if has_surface:
            yield from _surfaces(exact, mode, MOST_SD, must_pass=False)
        else:
            yield lambda _: exact.anchored(mode.x, ACCURACIES[-1])
        return
    fewest, accuracies = fixed_nodes()
    if has_surface and np.isfinite(fewest.total(mode.x)[0]):
        most_sd = MOST_SD_TO_MEND if may_mend else MOST_SD
        yield from _surfaces(fewest, mode, most_sd, must_pass=True)
    yield lambda _: fewest
    yield from (partial(anchored, accuracy) for accuracy in accuracies)
    if affordable and EXACT in mode.accuracies_left:
        yield lambda _: exact


def _surfaces(posterior: LogDensity, mode: Mode, most_sd: float, must_pass: bool) -> list[_Builder]:
    """One from pilot runs, then one that also knows the draws that failed on it."""
    pilot = Pilot(posterior, mode)

    def fitted(draws: Array) -> LogDensity | None:
        surface, check = pilot.surface(most_sd)
        return surface if check.is_within(most_sd) or not must_pass else None

    def refitted(draws: Array) -> LogDensity | None:
        if not len(draws):
            return None
        pilot.add(draws)
        return fitted(draws)

    return [fitted, refitted]


def _fixed_nodes(exact: LogPosterior, mode: Mode) -> _FixedNodes:
    """Those of the mode, or as many more as agree with the next larger rule far from it.

    A run that fails is lost whole. What makes it fail is mostly one strong link, whose peak narrows
    in a tail that the few draws of the check at the mode did not reach.
    """
    accuracies = [accuracy for accuracy in mode.accuracies_left if accuracy is not EXACT]
    first = mode.surrogate
    while accuracies:
        larger = exact.anchored(mode.x, accuracies[0])
        if all(abs(larger.value(x) - first.value(x)) <= _MOST_GAP for x in _far_points(mode)):
            break
        first = larger
        del accuracies[0]
    return _FixedNodes(first, accuracies)


def _far_points(mode: Mode) -> Iterator[Array]:
    """Where one coordinate is far out, and the others are as the normal curve then has them."""
    axes = mode.axes
    for index in np.argsort(-mode.sds)[:_WIDEST]:
        for side in 1, -1:
            yield np.clip(mode.x + side * _FAR * axes[index], *mode.bounds)
