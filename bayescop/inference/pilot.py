"""Fit a response surface where the posterior lies, which short pilot runs on it find out.

Each round evaluates the posterior at draws of the last surface. That tests the surface, and then
joins the design of the next. A surface falls steeply beyond its design, so its draws alone would
not show a long tail. The round therefore also takes points far out along the longest tails.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.budget import Budget
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity
from bayescop.inference.mode import Mode
from bayescop.inference.optimise import maximise
from bayescop.inference.split_hmc import MANY_WALKERS, Walkers
from bayescop.inference.surface import DesignPoint, ResponseSurface
from bayescop.inference.weights import MOST_USEFUL_SD, Check

_LEAST_POINTS = 48
#: Those of a short run on the surface, in each of its stages.
_STEPS = 100
#: How many tails are followed. Where, in standard deviations at the mode, and with how many points.
MOST_TAILS = 8
_DISTANCES = {3.5: 1, 5: 1, 7: 3, 10: 3, 14: 3, 20: 3}
#: How far below the mode a tail's profile is followed, and how far the surface must be right.
_NEGLIGIBLE_DROP = 6.5
_SLIGHT_DROP = 4.5
#: Rounds are given up after so many that brought no clearly better surface. The second number is
#: for a best one that weights cannot yet mend, if any came near.
_PATIENCE = 2, 8


def points_a_round(size: int) -> int:
    """How many gradients a round takes for so many parameters, beside those in the tails."""
    return int(np.clip(4 * size, _LEAST_POINTS, 400))


class Round(NamedTuple):
    """A surface, the frame that suits it, its short run, and its check against the posterior."""

    surface: ResponseSurface
    frame: Frame
    draws: Array
    check: Check


class Pilot:
    """The rounds so far for a posterior with a known mode."""

    def __init__(self, posterior: LogDensity, mode: Mode, budget: Budget) -> None:
        self._posterior = posterior
        self._mode = mode
        self._budget = budget
        self._rng = np.random.default_rng(1)
        self._count = points_a_round(len(mode.x))
        self._surface = ResponseSurface(mode)
        self._frame = Frame.around(mode)
        self.design = list[DesignPoint]()
        self._rounds = 0
        self._was_near = False

    @property
    def is_spent(self) -> bool:
        """Whether it has taken all that the budget allows."""
        budget = self._budget
        most_points = min(budget.most_points, budget.most_seconds / self._posterior.seconds)
        return self._rounds >= budget.most_rounds or len(self.design) >= most_points

    def best_round(self, draws: Array | None) -> Round:
        """Of rounds that start from some draws, or the normal curve's, and end once one passes."""
        mode = self._mode
        if draws is None:
            draws = np.array([*islice(mode.normal_draws(), self._count)])
        self._evaluate(np.vstack([mode.x, self._rng.permutation(draws)[: self._count]]))
        if not self._rounds:
            warps = self._surface.best_warps(self.design)
            self._surface = ResponseSurface(mode, warps)
            self._frame = Frame.around(mode, warps)
        best = latest = self._next_round()
        last_gain = self._rounds
        least_sd = best.check.sd
        while not (latest.check.passes or self.is_spent):
            is_promising = best.check.shortfall > 0.5 and least_sd < MOST_USEFUL_SD
            if self._rounds - last_gain >= _PATIENCE[is_promising]:
                return best
            latest = self._next_round()
            least_sd = min(least_sd, latest.check.sd)
            shortfall, least = latest.check.shortfall, best.check.shortfall
            if shortfall < 0.8 * least:
                last_gain = self._rounds
            if shortfall < least or latest.check.passes:
                best = latest
        if best.check.passes:  # Its own test has added points, which reach further into the tails.
            self._surface = best.surface.fitted_to(self.design)
            return best._replace(surface=self._surface)
        return best

    def _next_round(self) -> Round:
        """Fit the design, and check the surface at its own draws and in its tails."""
        self._rounds += 1
        self._surface = surface = self._surface.fitted_to(self.design)
        mode = self._mode
        starts = self._rng.choice(self._likely_points(), MANY_WALKERS)
        walkers = Walkers(surface, self._frame, starts, self._rng)
        draws = walkers.explore(_STEPS)
        self._frame = walkers.frame
        log_weights = np.subtract(*self._heights(draws[: self._count]))
        self._evaluate(self._blurred(draws))
        tails = _longest_tails(surface, mode)
        found = [own for tail in tails for own in _along_tail(surface, mode, *tail, self._rng)]
        points, scatter_drops = map(np.array, zip(*found, strict=True))
        heights, on_surface = self._heights(points)
        highest = np.maximum(heights, on_surface + np.median(log_weights))
        matters = self.design[0].value - highest - scatter_drops < _SLIGHT_DROP
        # With a margin for chance, so that the long run seldom fails.
        strict, rough = (
            Check.of(
                log_weights, (heights - on_surface)[matters], replace(x, most_sd=0.8 * x.most_sd)
            )
            for x in (self._budget, self._budget.rough)
        )
        # A rough surface may have missed a bend, which the points in its tails then teach the next.
        check = rough if self._was_near or self._rounds > 2 else strict
        self._was_near = rough.passes
        return Round(surface, self._frame, draws, check)

    def _blurred(self, draws: Array) -> Array:
        """Points just outside the posterior, which keep the polynomial from turning wild there."""
        z = self._frame.positions(draws[-_LEAST_POINTS // 2 :])
        spread = np.sqrt(8 / (16 + z.shape[1]))
        return self._frame.coordinates(z + spread * self._rng.standard_normal(z.shape))

    def _likely_points(self) -> Array:
        """The higher half of the design."""
        ranked = sorted(self.design, key=lambda point: -point.value)
        return np.array([point.x for point in ranked[: len(ranked) // 2]])

    def _heights(self, points: Array) -> tuple[Array, Array]:
        """The posterior's and the latest surface's, at points that then join the design."""
        new = self._evaluate(points)
        on_surface = self._surface.totals(np.array([point.x for point in new]))[0]
        return np.array([point.value for point in new]), on_surface

    def _evaluate(self, points: Array) -> list[DesignPoint]:
        inside = self._mode.away_from_ends(points)
        new = list(map(DesignPoint, inside, *self._posterior.totals(inside)))
        self.design += new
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
    return sorted(tails, key=height, reverse=True)[:MOST_TAILS]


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
