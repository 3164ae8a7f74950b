"""The maximum of a log-posterior and its shape there, found on stand-ins that are checked.

A stand-in is the same function with its integrals on fixed nodes (see `core.anchored`), or a
response surface. It is checked by its *log-weights*, the exact function minus the stand-in, at draws
of the posterior. Where their standard deviation is s, weighting the draws would move no mean by more than s
posterior standard deviations.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.stats import chi2

from bayescop.core.anchored import FEW_NODES
from bayescop.estimators.estimate import Problem
from bayescop.estimators.objective import Information, LogDensity, LogPosterior
from bayescop.estimators.optimise import maximise
from bayescop.estimators.sandwich import symmetric_power
from bayescop.estimators.surface import ResponseSurface, points_needed
from bayescop.kernels.formula import Array
from bayescop.kernels.threads import in_threads

T = TypeVar("T")
Bounds = tuple[Array, Array]

#: The greatest standard deviation of the log-weights that passes; and that which is asked across
#: the normal curve, so that sampling seldom has to be repeated.
MOST_SPREAD, BEFORE_SAMPLING = 0.1, 0.08
#: A response surface may take this share of the gradients that sampling would.
_SURFACE_SHARE = 0.1
_SIZES = 0, 1, 2
#: Counts of nodes, of about 5 ns each: what a check may take beyond its fewest draws, and what
#: falling back on the exact function may take.
_CHECK_BUDGET, _EXACT_BUDGET = 1e8, 2e11
#: An anchor is moved until the maximum lies no more than this above it, but only so often.
_GAIN, _ANCHORS = 0.5, 8
_FEWEST_DRAWS, _ENOUGH_DRAWS, _MOST_DRAWS = 8, 32, 256
_LEAST_PRECISION = 1e-3
#: About how many gradients it takes to reach a maximum.
_CLIMB = 40


class Peak(NamedTuple):
    """A maximum, and the normal curve that fits there.

    Attributes
    ----------
    root
        A square root of the curve's covariance.
    stand_in
        What it was found on, which may be the exact function.
    spread
        The standard deviation of that one's log-weights across the curve.
    larger
        The sizes of the stand-ins that are left to try.
    """

    x: Array
    converged: bool
    information: Information
    prior_curvature: Array
    root: Array
    stand_in: LogPosterior
    spread: float
    larger: list[int | None]
    bounds: Bounds

    @property
    def is_summit(self) -> bool:
        """Whether the search converged, where the function falls in all directions."""
        precision = self.information.curvature + self.prior_curvature
        return self.converged and bool(np.linalg.eigvalsh(precision)[0] > 0)


def _is_affordable(exact: LogPosterior, gradients: int) -> bool:
    return exact.nodes * gradients <= _EXACT_BUDGET


def sizes_to_try(exact: LogPosterior, coordinates: int) -> list[int | None]:
    """The stand-ins' sizes, in turn, for finding a peak. None is the exact function."""
    if exact.nodes < FEW_NODES:
        return [None]
    return [*_SIZES, None] if _is_affordable(exact, _CLIMB + coordinates) else [*_SIZES]


def find_peak(
    exact: LogPosterior,
    start: Array,
    bounds: Bounds,
    with_variance: bool,
    most_spread: float = MOST_SPREAD,
) -> Peak:
    """On the smallest stand-in that passes."""
    sizes, x = sizes_to_try(exact, len(start)), start
    while True:
        # Where all stand-ins have failed, the point that they led to is not trusted either.
        x, converged, stand_in = climb(exact, start if sizes == [None] else x, bounds, sizes)
        inwards = np.where(bounds[1] - x > np.minimum(x - bounds[0], 1), 1.0, -1.0)
        information = stand_in.information(x, with_variance, inwards)
        pull = stand_in.prior_curvature(x)
        root = symmetric_power(information.curvature + pull, -0.5, _LEAST_PRECISION)
        draws = _normal_draws(stand_in, x, root, bounds)
        spread = _spread(exact, stand_in, draws, _FEWEST_DRAWS, most_spread)
        if spread <= most_spread or not sizes:
            return Peak(x, converged, information, pull, root, stand_in, spread, sizes, bounds)


def climb(
    exact: LogPosterior, x: Array, bounds: Bounds, sizes: list[int | None]
) -> tuple[Array, bool, LogPosterior]:
    """The maximum, whether it was reached, and on what. The `sizes` that it tries are used up."""
    while (size := sizes.pop(0)) is not None:
        x, converged, stand_in = _move_anchor(exact, x, bounds, size)
        if converged or not sizes:
            return x, converged, stand_in
    for softer in exact.approaches():
        x = maximise(softer.total, softer.precision, x, *bounds)[0]
    return *maximise(exact.total, exact.precision, x, *bounds, exact.kinked), exact


def _move_anchor(
    exact: LogPosterior, x: Array, bounds: Bounds, size: int
) -> tuple[Array, bool, LogPosterior]:
    """Anchor each stand-in at the maximum of the one before.

    It has the exact gradient there, so the anchors can settle only on the exact maximum.
    """
    best, at_best = x, exact.anchored(x, size)
    stand_in, highest = at_best, -np.inf
    for _ in range(_ANCHORS):
        if (height := stand_in.value(x)) > highest:
            best, at_best, highest = x, stand_in, height
            x, converged = maximise(stand_in.total, stand_in.precision, x, *bounds)
            if converged and stand_in.value(x) - height < _GAIN:
                return x, True, stand_in
        elif x is best:
            break
        else:  # The last stand-in led too far.
            x = (best + x) / 2
        stand_in = exact.anchored(x, size)
    return best, False, at_best


def sample_checked(
    exact: LogPosterior,
    peak: Peak,
    sample: Callable[[LogDensity], tuple[T, Array]],
    gradients: int,
) -> tuple[T, float]:
    """A sampler's result, and the standard deviation of the log-weights at its draws.

    `sample` takes about so many `gradients`, and returns those draws second. If they fail, it runs
    again on the next stand-in.
    """
    count = int(np.clip(_CHECK_BUDGET / (1 + exact.nodes), 2 * _FEWEST_DRAWS, _MOST_DRAWS))
    runs, attempts = list[Array](), list[tuple[T, float]]()
    for stand_in in _stand_ins(exact, peak, gradients, runs):
        result, draws = sample(stand_in)
        runs.append(np.random.default_rng(0).permutation(draws))
        attempts.append((result, _spread(exact, stand_in, runs[-1], count, MOST_SPREAD)))
        if attempts[-1][1] <= MOST_SPREAD:
            break
    return min(attempts, key=lambda attempt: attempt[1])


def _stand_ins(
    exact: LogPosterior, peak: Peak, gradients: int, runs: list[Array]
) -> Iterator[LogDensity]:
    """What to sample, in turn. A later one is anchored at the mean of the last of the `runs`."""
    affordable = _is_affordable(exact, gradients)
    last_resort = peak.stand_in is exact and not affordable
    count = points_needed(len(peak.x))
    if exact.nodes >= FEW_NODES and count <= _SURFACE_SHARE * gradients:
        noise = np.random.default_rng(1).standard_normal((count, len(peak.x)))
        surface = _surface(peak, peak.x + noise @ peak.root)
        draws = _normal_draws(peak.stand_in, peak.x, peak.root, peak.bounds)
        if last_resort or _spread(exact, surface, draws, _FEWEST_DRAWS, MOST_SPREAD) <= MOST_SPREAD:
            yield surface
            # The posterior may reach where the normal curve did not.
            yield _surface(peak, np.vstack([peak.x + noise @ peak.root, runs[-1][-count:]]))
        if last_resort:
            return
    yield exact.anchored(peak.x, _SIZES[-1]) if last_resort else peak.stand_in
    for size in peak.larger:
        if size is not None:
            yield exact.anchored(runs[-1].mean(axis=0), size)
        elif affordable:
            yield exact


def _surface(peak: Peak, draws: Array) -> ResponseSurface:
    """One fitted to points that lie a little farther out than some draws."""
    design = peak.x + 1.2 * (draws - peak.x)
    return ResponseSurface(peak.stand_in, design.clip(*peak.bounds))


def spread_problems(spread: float) -> list[Problem]:
    """What to say if no stand-in passed."""
    if spread <= MOST_SPREAD:
        return []
    message = (
        f"The likelihood's integrals were approximated, and their log-weights have a standard "
        f"deviation of {spread:.2g}, where {MOST_SPREAD} would pass. Estimates may be off by as "
        "many standard errors. The posterior is probably wide: fix or drop weak parameters."
    )
    return [Problem("approximate likelihood", message)]


def _spread(
    exact: LogPosterior, stand_in: LogDensity, draws: Iterable[Array], first: int, limit: float
) -> float:
    """From the `first` draws, and from twice as many while it is in doubt against the `limit`."""
    if stand_in is exact:
        return 0.0
    draws, log_weights = iter(draws), list[float]()
    while batch := list(islice(draws, len(log_weights) or first)):
        log_weights += in_threads(lambda x: exact.value(x) - stand_in.value(x), batch)
        if not np.isfinite(log_weights).all():
            return math.inf
        spread, df = float(np.std(log_weights, ddof=1)), len(log_weights) - 1
        if df + 1 >= _ENOUGH_DRAWS or not 0.01 < chi2.cdf(df * (spread / limit) ** 2, df) < 0.99:
            break
    return spread


def _normal_draws(target: LogPosterior, x: Array, root: Array, bounds: Bounds) -> Iterator[Array]:
    """Draws of a normal curve. Any far outside the posterior, as on a ridge, is drawn in."""
    rng, top = np.random.default_rng(0), target.value(x)
    while True:
        noise = rng.standard_normal(len(x))
        for share in 0.7 ** np.arange(40):
            draw = np.clip(x + share * root @ noise, *bounds)
            if top - target.value(draw) < noise @ noise + 2:
                break
        yield draw
