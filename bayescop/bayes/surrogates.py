"""Run a sampler on the quickest surrogate that passes the check at its own draws."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from bayescop.arrays import Array
from bayescop.estimators.log_weights import FEWEST_DRAWS, MOST_SD, log_weight_sd, tail_shortfall
from bayescop.estimators.mode import SIZES, Mode, is_affordable, is_quick
from bayescop.estimators.objective import LogDensity, LogPosterior
from bayescop.estimators.surface import ResponseSurface, points_needed

T = TypeVar("T")

#: The limit on the log-weights across the normal curve, so that sampling seldom has to be repeated.
MOST_SD_BEFORE_SAMPLING = 0.08
#: Above this, sampling starts on the next size. That takes a third longer, where a run that fails
#: is lost whole; and the posterior's tails try a surrogate harder than the normal curve does.
_SAFE_SD = 0.02
#: A response surface may take this share of the gradients that sampling would.
_SURFACE_SHARE = 0.1
#: How many nodes, of about 5 ns each, a check may take beyond its fewest draws.
_CHECK_BUDGET = 1e8
_MOST_DRAWS = 256
#: A surrogate that is lower by more than this in a tail fails, as if its sd were as far over.
_MOST_SHORTFALL = 1.0


def sample_checked(
    exact: LogPosterior, mode: Mode, sample: Callable[[LogDensity], tuple[T, Array]], gradients: int
) -> tuple[T, float]:
    """A sampler's result, and the standard deviation of the log-weights at its draws.

    `sample` takes about so many `gradients`, and returns those draws second. If they fail, it runs
    again on the next surrogate. If all fail, the best is kept.
    """
    count = int(np.clip(_CHECK_BUDGET / (1 + exact.nodes), 2 * FEWEST_DRAWS, _MOST_DRAWS))
    runs = list[Array]()
    attempts = list[tuple[T, float]]()
    for surrogate in _surrogates(exact, mode, gradients, runs):
        result, draws = sample(surrogate)
        runs.append(np.random.default_rng(0).permutation(draws))
        sd = log_weight_sd(exact, surrogate, runs[-1], count)
        shortfall = tail_shortfall(exact, surrogate, draws) if sd <= MOST_SD else 0
        if shortfall > _MOST_SHORTFALL:
            sd = MOST_SD * shortfall / _MOST_SHORTFALL
        attempts.append((result, sd))
        if sd <= MOST_SD:
            break
    return min(attempts, key=lambda attempt: attempt[1])


def _surrogates(
    exact: LogPosterior, mode: Mode, gradients: int, runs: list[Array]
) -> Iterator[LogDensity]:
    """What to sample, in turn. A later one is fitted to the draws of the last of the `runs`."""
    affordable = is_affordable(exact, gradients)
    nothing_better = mode.surrogate is exact and not affordable
    count = points_needed(len(mode.x))
    if not is_quick(exact) and count <= _SURFACE_SHARE * gradients:
        noise = np.random.default_rng(1).standard_normal((count, len(mode.x)))
        normal_draws = mode.x + noise @ mode.root
        surface = _surface(mode, normal_draws)
        if nothing_better or log_weight_sd(exact, surface, mode.normal_draws()) <= MOST_SD:
            yield surface
            # The posterior may reach where the normal curve did not.
            yield _surface(mode, np.vstack([normal_draws, runs[-1][-count:]]))
        if nothing_better:
            return
    sizes = list(mode.sizes_left)
    if nothing_better:
        yield exact.anchored(mode.x, SIZES[-1])
    elif mode.log_weight_sd > _SAFE_SD and sizes and (larger := sizes[0]) is not None:
        sizes.remove(larger)
        yield exact.anchored(mode.x, larger)
    else:
        yield mode.surrogate
    for size in sizes:
        if size is not None:
            yield exact.anchored(runs[-1].mean(axis=0), size)
        elif affordable:
            yield exact


def _surface(mode: Mode, draws: Array) -> ResponseSurface:
    """One fitted to points that lie a little farther out than some draws."""
    design = mode.x + 1.2 * (draws - mode.x)
    return ResponseSurface(mode.surrogate, design.clip(*mode.bounds))
