"""Exact draws for one gradient a step: Hamiltonian Monte Carlo, split around a normal curve.

Under the curve alone, a step is a rotation. At either end it is kicked by the slope of what the
curve lacks, and the exact value accepts or rejects it (Casas, Sanz-Serna and Shaw, 2022). So a poor
curve shortens the steps, but biases nothing. The momentum persists from step to step (Horowitz,
1991), and rejections are made to come in runs, so that they seldom turn a chain back (Neal, 2020).
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayescop.arrays import Array
from bayescop.inference.chains import Chains
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity
from bayescop.progress import tick
from bayescop.threads import in_threads
from bayescop.workers import seeds

#: In radians: the longest step, and the path over which the momentum is forgotten.
_LONGEST_STEP = 1.2
_MEMORY = 5
#: How far the level of acceptance drifts in a step.
_DRIFT = 0.05
#: The chains take so many steps apart, between changes of the step size.
_BLOCK = 10
#: An error in the energy that counts as a divergence, as in NUTS.
_DIVERGENT = 1000


class _Move(NamedTuple):
    """Where a step ended, also in the frame; and its statistics under nutpie's names."""

    x: Array
    z: Array
    gradient: Array
    logp: float
    energy: float
    energy_error: float
    mean_tree_accept: float
    step_size: float
    diverging: bool
    n_steps: int = 1
    depth: int = 0
    maxdepth_reached: bool = False


class _Walker:
    """One chain. The curve is the standard normal one of a frame's positions z."""

    def __init__(self, target: LogDensity, frame: Frame, x: Array, seed: int) -> None:
        self._target = target
        self._rng = np.random.default_rng(seed)
        self._momentum = self._rng.standard_normal(len(x))
        self._level = self._rng.uniform(-1, 1)
        self._x = x
        self.enter(frame)

    def enter(self, frame: Frame) -> None:
        """Go on in another frame."""
        self._frame = frame
        self._z = frame.positions(self._x)
        self._value, self._gradient = frame.total(self._target, self._z)

    def step(self, usual_size: float) -> _Move:
        """One step. Its size varies, so that some are short enough where the curve is poor."""
        size = usual_size * self._rng.uniform(0.5, 1.5)
        kept = math.exp(-usual_size / _MEMORY)
        noise = self._rng.standard_normal(len(self._z))
        momentum = kept * self._momentum + math.sqrt(1 - kept**2) * noise
        energy = float(momentum @ momentum) / 2 - self._value
        with np.errstate(all="ignore"):
            kicked = momentum + size / 2 * (self._gradient + self._z)
            z = math.cos(size) * self._z + math.sin(size) * kicked
            turned = math.cos(size) * kicked - math.sin(size) * self._z
            value, gradient = self._frame.total(self._target, z)
            turned += size / 2 * (gradient + z)
            error = float(turned @ turned) / 2 - value - energy
        ratio = math.exp(-max(error, -50)) if np.isfinite(value) and error < _DIVERGENT else 0.0
        self._level = (self._level + 1 + _DRIFT) % 2 - 1
        if abs(self._level) < ratio:
            self._z, self._value, self._gradient, self._momentum = z, value, gradient, turned
            self._x = self._frame.coordinates(z)
            self._level /= ratio
            energy += error
        else:
            self._momentum = -momentum
        diverging = not error < _DIVERGENT
        return _Move(
            self._x,
            self._z,
            self._gradient,
            self._value,
            energy,
            error,
            min(ratio, 1),
            usual_size,
            diverging,
        )


class SplitChains:
    """Chains from some starts, which share their frame and step size, and can be run on."""

    def __init__(
        self, target: LogDensity, frame: Frame, starts: Array, rng: np.random.Generator
    ) -> None:
        self._frame = frame
        self._is_threaded = target.seconds > 5e-3
        pairs = zip(starts, seeds(rng, len(starts)), strict=True)
        self._walkers = [_Walker(target, frame, x, seed) for x, seed in pairs]
        self._size = _LONGEST_STEP / 3
        #: For each step since the last tuning, the move of each chain.
        self.moves = list[list[_Move]]()

    def tune(self, steps: int, target_accept: float) -> None:
        """Fit the frame to the moves so far, and forget them. Then run to find the step size."""
        if self.moves:
            pooled = [(move.z, move.gradient) for moves in self.moves for move in moves]
            self._frame = self._frame.matching(*np.swapaxes(pooled, 0, 1))
            for walker in self._walkers:
                walker.enter(self._frame)
        self.moves = []
        while len(self.moves) < steps:
            self.extend(len(self.moves) + _BLOCK)
            accepted = np.mean(
                [[move.mean_tree_accept for move in x] for x in self.moves[-_BLOCK:]]
            )
            gain = 3 / math.sqrt(len(self.moves) / _BLOCK)
            # A rejection turns a chain back, so there are to be fewer than in NUTS.
            self._size *= math.exp(gain * (accepted - target_accept**0.6))
            self._size = min(self._size, _LONGEST_STEP)

    def extend(self, length: int) -> None:
        """Run the chains on to at least this length."""

        def walk(walker: _Walker) -> list[_Move]:
            return [walker.step(self._size) for _ in range(_BLOCK)]

        while len(self.moves) < length:
            walkers = self._walkers
            each = in_threads(walk, walkers) if self._is_threaded else map(walk, walkers)
            self.moves += map(list, zip(*each, strict=True))
            tick(_BLOCK * len(walkers))

    @property
    def chains(self) -> Chains:
        """Those of the `moves`."""
        by_chain = list(zip(*self.moves, strict=True))
        kept = [name for name in _Move._fields if name not in ("z", "gradient")]
        columns = {
            name: np.array([[getattr(move, name) for move in moves] for moves in by_chain])
            for name in kept
        }
        draws = columns.pop("x")
        statistics = xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()})
        return Chains(draws, statistics.assign_coords(chain=range(len(draws))))
