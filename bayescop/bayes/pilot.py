"""Fit a response surface where the posterior lies, which short pilot runs on it find out.

Each round evaluates the posterior at draws of the last surface. That tests the surface, and then
joins the design of the next. A surface falls steeply beyond its design, so its draws alone would
not show a long tail. The round therefore also takes points far out along the longest tails.
"""

from collections.abc import Iterator

import numpy as np

from bayescop.arrays import Array
from bayescop.bayes.chain import Chain
from bayescop.estimators.log_weights import MOST_SD_BEFORE_SAMPLING, Check
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity
from bayescop.estimators.optimise import maximise
from bayescop.estimators.surface import DesignPoint, ResponseSurface
from bayescop.threads import in_threads

#: The draws in a round: so many for each parameter, within these limits.
_POINTS_A_PARAMETER = 4
_POINTS_A_ROUND = 32, 400
#: Rounds are given up after the least, if they are far from passing. More rounds or points than the
#: usual are taken only while no surface is of use.
_LEAST_ROUNDS = 4
_USUAL_ROUNDS = 7
_MOST_ROUNDS = 12
_USUAL_POINTS = 1600
_PILOT = {"draws": 400, "tune": 60, "maxdepth": 6, "save_warmup": False}
_MOST_TAILS = 8
#: Where a tail is looked at, in standard deviations at the mode, and with how many points.
_DISTANCES = {3.5: 1, 5: 1, 7: 3, 10: 3, 14: 3, 20: 3}
#: How far below the mode a tail's profile is followed, and how far the surface must be right.
_NEGLIGIBLE_DROP = 6.5
_SLIGHT_DROP = 4.5


def points_a_round(size: int) -> int:
    """How many gradients a round takes for so many parameters, beside those in the tails."""
    return int(np.clip(_POINTS_A_PARAMETER * size, *_POINTS_A_ROUND))


class Pilot:
    """The rounds so far for a posterior with a known mode. The first is on the normal curve."""

    def __init__(self, posterior: LogDensity, mode: Mode) -> None:
        self._posterior = posterior
        self._mode = mode
        self._rng = np.random.default_rng(1)
        self._count = points_a_round(len(mode.x))
        self._surface = ResponseSurface(mode)
        self._design = list[DesignPoint]()
        noise = 1.1 * self._rng.standard_normal((self._count, len(mode.x)))
        self._evaluate(np.vstack([mode.x, mode.x + noise @ mode.root]))

    def add(self, draws: Array) -> None:
        """Let some draws of a longer run join the design."""
        self._evaluate(self._rng.permutation(draws)[: self._count])

    def surface(self, most_sd: float) -> tuple[ResponseSurface, Check]:
        """The best that some rounds give, and its check against the posterior.

        They end at one that passes. After the usual number, or a round that does harm, one whose
        log-weights are within `most_sd` will do.
        """
        found = list[tuple[ResponseSurface, Check]]()
        for rounds in range(1, _MOST_ROUNDS + 1):
            self._surface = self._surface.fitted_to(self._design)
            latest = self._check()
            found.append((self._surface, latest))
            surface, best = min(found, key=lambda own: (not own[1].is_within(most_sd), own[1].sd))
            is_spent = len(self._design) >= _USUAL_POINTS or rounds >= _USUAL_ROUNDS
            is_last = is_spent or latest.sd > 2 * most_sd
            if best.is_within(most_sd if is_last else MOST_SD_BEFORE_SAMPLING):
                break
            if rounds >= _LEAST_ROUNDS and best.sd > 2 * most_sd:
                break
        return surface, best

    def _check(self) -> Check:
        """Of the latest surface, at its own draws and in its tails."""
        surface = self._surface
        mode = self._mode
        chain = Chain.around(mode, surface, _PILOT, True)
        draws, _ = chain.run(int(self._rng.integers(2**30)), lambda _: None)
        chosen = self._rng.permutation(draws)[: self._count]
        log_weights = np.subtract(*self._heights(chosen))
        tails = _longest_tails(surface, mode)
        found = [own for tail in tails for own in _along_tail(surface, mode, *tail, self._rng)]
        points, scatter_drops = map(np.array, zip(*found, strict=True))
        heights, on_surface = self._heights(points)
        if not np.isfinite(log_weights).all():
            return Check(np.inf)
        on_surface += np.median(log_weights)
        drops = self._posterior.value(mode.x) - np.maximum(heights, on_surface) - scatter_drops
        errors = abs(heights - on_surface)[drops < _SLIGHT_DROP]
        return Check(float(log_weights.std()), float(errors.max(initial=0)))

    def _heights(self, points: Array) -> tuple[Array, Array]:
        """The posterior's and the latest surface's, at points that then join the design."""
        new = self._evaluate(points)
        on_surface = [self._surface.value(point.x) for point in new]
        return np.array([point.value for point in new]), np.array(on_surface)

    def _evaluate(self, points: Array) -> list[DesignPoint]:
        inside = list(points.clip(*self._mode.bounds))
        new = in_threads(lambda x: DesignPoint(x, *self._posterior.total(x)), inside)
        self._design += new
        return new


def _longest_tails(surface: ResponseSurface, mode: Mode) -> list[tuple[int, int]]:
    """The coordinates and sides, 1 or -1, on which the surface falls least."""
    axes = mode.axes

    def height(tail: tuple[int, int]) -> float:
        """That of the profile, by one Newton step in the other coordinates."""
        index, side = tail
        value, gradient = surface.total(mode.x + side * min(_DISTANCES) * axes[index])
        gain = (np.sum((mode.root @ gradient) ** 2) - (axes[index] @ gradient) ** 2) / 2
        return float(value + gain)

    tails = [(index, side) for index in range(len(axes)) for side in (1, -1)]
    return sorted(tails, key=height, reverse=True)[: min(_MOST_TAILS, len(axes))]


def _along_tail(
    surface: ResponseSurface, mode: Mode, index: int, side: int, rng: np.random.Generator
) -> Iterator[tuple[Array, float]]:
    """Points scattered about the surface's maxima with one coordinate held ever farther out.

    Each comes with how much lower the scatter alone makes it, by the normal curve.
    """
    sds = mode.sds
    direction = mode.root[index] / sds[index]
    floor = surface.value(mode.x) - _NEGLIGIBLE_DROP
    low, high = (bound.copy() for bound in mode.bounds)
    x = mode.x
    for distance, count in _DISTANCES.items():
        low[index] = high[index] = mode.x[index] + side * distance * sds[index]
        x, _ = maximise(surface.total, lambda _: sds**-2, x.clip(low, high), low, high)
        for noise in rng.standard_normal((count, len(x))):
            sideways = noise - (noise @ direction) * direction
            yield x + mode.root @ sideways, sideways @ sideways / 2
        if surface.value(x) < floor:
            return
