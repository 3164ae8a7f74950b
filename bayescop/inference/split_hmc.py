"""Exact draws for one gradient a step: Hamiltonian Monte Carlo, split around an approximation.

Under a normal curve alone, a step is a rotation. At either end it is kicked by the slope of what
the curve lacks, and the exact value accepts or rejects it (Casas, Sanz-Serna and Shaw, 2022). So a
poor curve shortens the steps, but biases nothing. A *guide*, such as a sketch, takes the
curve's place by kicking several times on the way (Sexton and Weingarten, 1992).

The momentum persists from step to step (Horowitz, 1991), and rejections are made to come in runs,
so that they seldom turn a chain back (Neal, 2020).
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayescop.arrays import Array, Mask
from bayescop.inference.chains import Chains
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity
from bayescop.progress import tick

#: In radians: the longest step, and the path over which the momentum is forgotten.
_LONGEST_STEP = 1.2
_MEMORY = 5
#: How many times a guide kicks within a step.
_KICKS = 8
#: How far the level of acceptance drifts in a step.
_DRIFT = 0.05
#: The walkers take so many steps between changes of the step size.
_BLOCK = 10
#: An error in the energy that counts as a divergence, as in NUTS.
_DIVERGENT = 1000
_USUAL_ACCEPT = 0.8
#: How many walk at once on a `QuickDensity`.
MANY_WALKERS = 32


class _Point(NamedTuple):
    """Each walker's position in the frame, with the target's value and two gradients there."""

    z: Array
    logp: Array
    gradient: Array
    of_guide: Array


class _Move(NamedTuple):
    """Where each walker's step ended, and its statistics under nutpie's names."""

    point: _Point
    energy: Array
    energy_error: Array
    mean_tree_accept: Array
    step_size: Array
    diverging: Mask


class Walkers:
    """Walkers from some starts, which share their frame and step size, and can be run on."""

    def __init__(
        self,
        target: LogDensity,
        frame: Frame,
        starts: Array,
        rng: np.random.Generator,
        guide: LogDensity | None = None,
    ) -> None:
        self._target = target
        self._guide = guide
        self._rng = rng
        self._momentum = rng.standard_normal(starts.shape)
        self._level = rng.uniform(-1, 1, len(starts))
        self._size = _LONGEST_STEP / 3
        self._enter(frame, starts)
        #: Those since the last tuning.
        self.moves = list[_Move]()

    @property
    def count(self) -> int:
        """How many they are."""
        return len(self._level)

    def _enter(self, frame: Frame, x: Array) -> None:
        self.frame = frame
        z = frame.positions(x)
        self._point = _Point(z, *frame.total(self._target.totals, z), self._slope_of_guide(z))

    def _slope_of_guide(self, z: Array) -> Array:
        return self.frame.total(self._guide.totals, z)[1] if self._guide else -z

    def tune(self, steps: int, target_accept: float) -> None:
        """Fit the frame to the moves so far, and forget them. Then run to find the step size."""
        if self.moves:
            z = np.concatenate([move.point.z for move in self.moves])
            gradients = np.concatenate([move.point.gradient for move in self.moves])
            self._enter(self.frame.matching(z, gradients), self.frame.coordinates(self._point.z))
        self.moves = []
        while len(self.moves) < steps:
            self.extend(len(self.moves) + _BLOCK)
            accepted = np.mean([move.mean_tree_accept for move in self.moves[-_BLOCK:]])
            gain = 3 / math.sqrt(len(self.moves) / _BLOCK)
            # A rejection turns a chain back, so there are to be fewer than in NUTS.
            self._size *= math.exp(gain * (accepted - target_accept**0.6))
            self._size = min(self._size, _LONGEST_STEP)

    def explore(self, steps: int) -> Array:
        """Tune three times, and return the draws of the last."""
        for _ in range(3):
            self.tune(steps, _USUAL_ACCEPT)
        return self._rng.permutation(self.chains(1).pooled)

    def extend(self, length: int) -> None:
        """Run the walkers on to this length."""
        while len(self.moves) < length:
            with np.errstate(all="ignore"):
                self.moves.append(self._step())
            tick(self.count)

    def _step(self) -> _Move:
        """Its size varies, so that some are short enough where the approximation is poor."""
        sizes = self._size * self._rng.uniform(0.5, 1.5, (self.count, 1))
        kept = math.exp(-self._size / _MEMORY)
        noise = self._rng.standard_normal(self._momentum.shape)
        momentum = kept * self._momentum + math.sqrt(1 - kept**2) * noise
        energy = np.vecdot(momentum, momentum) / 2 - self._point.logp
        end, turned = self._path(momentum, sizes)
        error = np.vecdot(turned, turned) / 2 - end.logp - energy
        diverging = ~(error < _DIVERGENT)
        ratio = np.where(diverging, 0, np.exp(-np.maximum(error, -50)))
        self._level = (self._level + 1 + _DRIFT) % 2 - 1
        accepted = abs(self._level) < ratio
        self._level /= np.where(accepted, ratio, 1)
        self._momentum = np.where(accepted[:, None], turned, -momentum)
        pairs = zip(end, self._point, strict=True)
        self._point = _Point(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
        energy += np.where(accepted, error, 0)
        return _Move(self._point, energy, error, np.minimum(ratio, 1), sizes[:, 0], diverging)

    def _path(self, momentum: Array, sizes: Array) -> tuple[_Point, Array]:
        """Where it ends, and the momentum there."""
        z, _, gradient, of_guide = self._point
        momentum = momentum + sizes / 2 * (gradient - of_guide)
        kicks = _KICKS if self._guide else 1
        angles = sizes / kicks
        cosines, sines = np.cos(angles), np.sin(angles)
        for _ in range(kicks):
            momentum = momentum + angles / 2 * (of_guide + z)
            z, momentum = cosines * z + sines * momentum, cosines * momentum - sines * z
            of_guide = self._slope_of_guide(z)
            momentum = momentum + angles / 2 * (of_guide + z)
        logp, gradient = self.frame.total(self._target.totals, z)
        return _Point(z, logp, gradient, of_guide), momentum + sizes / 2 * (gradient - of_guide)

    def chains(self, count: int) -> Chains:
        """The `moves`, with the walkers laid end to end in so many chains."""
        points, *rest = zip(*self.moves, strict=True)
        columns = dict(zip(_Move._fields[1:], map(np.transpose, rest), strict=True))
        columns["logp"] = np.transpose([point.logp for point in points])
        columns = {name: x.reshape(count, -1) for name, x in columns.items()}
        ones = np.ones(columns["logp"].shape, int)
        columns |= {"n_steps": ones, "depth": 0 * ones, "maxdepth_reached": ones == 0}
        statistics = xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()})
        draws = self.frame.coordinates(np.stack([point.z for point in points], axis=1))
        draws = draws.reshape(count, -1, draws.shape[2])
        return Chains(draws, statistics.assign_coords(chain=range(count)))
