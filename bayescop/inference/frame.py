"""The coordinates in which samplers move: the posterior's own, straightened and then whitened.

A link's likelihood may be flat from its peak up to tau = 1. That is a few standard deviations in
tau, but thirty in its logit, and a chain takes long to cross it. So a logit x is replaced by a
coordinate that is linear in tau, and bends only within a standard deviation of either end.
Measured in bends, the range has a length L, and x = log softplus(s) - log softplus(L - s).
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, symmetric_power
from bayescop.compiler.jit import jit
from bayescop.inference.log_density import LogDensity
from bayescop.inference.mode import Mode

#: The width of a bend, in standard deviations.
_BEND = 0.5
#: Beyond an end of the range, in bends.
_FARTHEST = 700.0
#: How many draws for each coordinate it takes to outweigh a frame.
_DRAWS_A_COORDINATE = 4


class Frame(NamedTuple):
    """A sampler's position z stands for the straightened coordinates ``centre + root @ z``.

    `bends` holds each coordinate's bend, its length L and the origin of s; L is 0 if it has none.
    """

    centre: Array
    root: Array
    bends: Array

    @classmethod
    def around(cls, mode: Mode) -> Self:
        """Whitened by the normal curve."""
        is_logit = mode.rule.density.is_logit
        logits = np.where(is_logit, mode.x, 0)
        bend = _BEND * np.minimum(mode.sds, 1)
        length = is_logit / (bend * expit(logits) * expit(-logits))
        origin = mode.x - bend * length * expit(logits)
        return cls(mode.x, mode.root, np.array([bend, length, origin]))

    def following(self, draws: Array) -> Self:
        """Moved towards the mean and the covariance of some draws, the further the more of them."""
        z = self.positions(draws)
        count, size = z.shape
        trust = count / (count + _DRAWS_A_COORDINATE * size)
        mean = trust * z.mean(axis=0)
        covariance = trust * (z - mean).T @ (z - mean) / count + (1 - trust) * np.eye(size)
        root = symmetric_power(self.root @ covariance @ self.root.T, 0.5)
        return self._replace(centre=self.centre + self.root @ mean, root=root)

    def matching(self, z: Array, gradients: Array) -> Self:
        """Moved to the normal curve whose slopes best match those at some positions.

        Unlike moments, that needs no independent draws (Seyboldt, Carlson and Carpenter, 2026).
        """
        ridge = z.shape[1] / (2 * len(z)) * np.eye(z.shape[1])  # It keeps what they do not reach.
        of_positions, of_slopes = (np.cov(x.T) + ridge for x in (z, gradients))
        half = symmetric_power(of_slopes, 0.5)
        inverse = np.linalg.inv(half)
        covariance = inverse @ symmetric_power(half @ of_positions @ half, 0.5) @ inverse
        mean = z.mean(axis=0) + covariance @ gradients.mean(axis=0)
        root = symmetric_power(self.root @ covariance @ self.root.T, 0.5)
        return self._replace(centre=self.centre + self.root @ mean, root=root)

    def total(self, density: LogDensity, z: Array) -> tuple[float, Array]:
        """The log-density of a position, and its gradient."""
        x, slopes, jacobian_slopes = terms = np.empty((3, len(z)))
        log_jacobian = _unbend(self.centre + self.root @ z, self.bends, terms)
        value, gradient = density.total(x)
        return value + log_jacobian, (gradient * slopes + jacobian_slopes) @ self.root

    def coordinates(self, z: Array) -> Array:
        """The posterior's own, from positions along the last axis."""
        return self._unbent(self.centre + z @ self.root.T)[0]

    def positions(self, x: Array) -> Array:
        """The inverse of `coordinates`, by Newton's method from where the range is straight."""
        bend, length, origin = self.bends
        y = np.where(length > 0, origin + bend * length * expit(x), x)
        for _ in range(50):
            reached, slopes, _ = self._unbent(y)
            y = y + (x - reached) / slopes
            if np.allclose(reached, x, rtol=0, atol=1e-9):
                break
        return np.asarray((y - self.centre) @ np.linalg.inv(self.root).T)

    def _unbent(self, y: Array) -> Array:
        terms = np.empty((3, y.size))
        _unbend(np.ravel(y), np.tile(self.bends, y.size // len(self.centre)), terms)
        return terms.reshape(3, *y.shape)


@jit
def _unbend(y: Array, bends: Array, out: Array) -> float:
    """Fill in x, its slope in y, and the slope of that one's logarithm; return the log-Jacobian."""
    log_jacobian = 0.0
    for j in range(len(y)):
        bend, length, origin = bends[0, j], bends[1, j], bends[2, j]
        if length == 0:
            out[0, j], out[1, j], out[2, j] = y[j], 1.0, 0.0
            continue
        s = (y[j] - origin) / bend
        rising, its_first, its_second = _log_softplus(s)
        falling, other_first, other_second = _log_softplus(length - s)
        slope = its_first + other_first
        out[0, j] = rising - falling
        out[1, j] = slope / bend
        out[2, j] = (its_second - other_second) / (slope * bend)
        log_jacobian += math.log(slope)
    return log_jacobian


@jit
def _log_softplus(s: float) -> tuple[float, float, float]:
    """With its first two derivatives."""
    s = max(s, -_FARTHEST)
    small = math.exp(-abs(s))
    softplus = max(s, 0.0) + math.log1p(small)
    sigmoid = (1.0 if s > 0 else small) / (1 + small)
    first = sigmoid / softplus
    return math.log(softplus), first, first * (1 - sigmoid - first)
