"""The coordinates in which samplers move: the posterior's own, straightened and then whitened.

A link's likelihood may be flat from its peak up to tau = 1. That is a few standard deviations in
tau, but thirty in its logit, and a chain takes long to cross it. So a logit x is replaced by a
coordinate that is linear in tau, and bends only within a standard deviation of either end.
Measured in bends, the range has a length L, and x = log softplus(s) - log softplus(L - s).

Two strong links trade off along a circle in their taus, which is straight in (1 - tau)^2. So the
place p in the range may first be *warped* to p + k p (1 - p), for a k between -1 and 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, symmetric_power
from bayescop.compiler.jit import jit
from bayescop.inference.mode import Mode

#: The width of a bend, in standard deviations.
_BEND = 0.5
#: Beyond an end of the range, in bends.
_FARTHEST = 700.0


class Frame(NamedTuple):
    """A sampler's position z stands for the straightened coordinates ``centre + root @ z``.

    `bends` holds each coordinate's bend, length L, origin of s and warp k. L is 0 without bends.
    """

    centre: Array
    root: Array
    bends: Array

    @classmethod
    def around(cls, mode: Mode, warps: Array | float = 0) -> Self:
        """Whitened by the normal curve."""
        is_logit = mode.rule.density.is_logit
        logits = np.where(is_logit, mode.x, 0)
        place, rest = expit(logits), expit(-logits)
        bend = _BEND * np.minimum(mode.sds, 1)
        length = is_logit / (bend * place * rest * (1 + warps * (rest - place)))
        origin = mode.x - bend * length * place * (1 + warps * rest)
        return cls(mode.x, mode.root, np.array([bend, length, origin, warps * is_logit]))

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

    def total(self, evaluate: Callable[[Array], tuple[Any, Array]], z: Array) -> tuple[Any, Array]:
        """A log-density's `total` at a position, or its `totals` at several, in this frame."""
        x, slopes, jacobian_slopes = self._unbent(self.centre + z @ self.root)
        value, gradient = evaluate(x)
        log_jacobian = np.add.reduce(np.log(slopes), axis=-1)
        return value + log_jacobian, (gradient * slopes + jacobian_slopes) @ self.root

    def coordinates(self, z: Array) -> Array:
        """The posterior's own, from positions along the last axis."""
        return self._unbent(self.centre + z @ self.root)[0]

    def positions(self, x: Array) -> Array:
        """The inverse of `coordinates`, by Newton's method from where the range is straight."""
        bend, length, origin, warps = self.bends
        warped = x + np.log((1 + warps * expit(-x)) / (1 - warps * expit(x)))
        unwarped = self._replace(bends=np.array([bend, length, origin, 0 * warps]))
        y = np.where(length > 0, origin + bend * length * expit(warped), x)
        for _ in range(50):
            reached, slopes, _ = unwarped._unbent(y)
            y = y + (warped - reached) / slopes
            if np.allclose(reached, warped, rtol=0, atol=1e-9):
                break
        return np.asarray((y - self.centre) @ np.linalg.inv(self.root))

    def _unbent(self, y: Array) -> Array:
        terms = np.empty((3, *y.shape))
        _unbend(y.ravel(), self.bends, terms.reshape(3, -1))
        return terms


@jit
def _unbend(y: Array, bends: Array, out: Array) -> None:
    """Fill in x, its slope in y, and the slope of that one's logarithm, for points end to end."""
    for at in range(len(y)):
        j = at % bends.shape[1]
        bend, length, origin, warp = bends[0, j], bends[1, j], bends[2, j], bends[3, j]
        if length == 0:
            out[0, at], out[1, at], out[2, at] = y[at], 1.0, 0.0
            continue
        s = (y[at] - origin) / bend
        rising, its_first, its_second = _log_softplus(s)
        falling, other_first, other_second = _log_softplus(length - s)
        slope = (its_first + other_first) / bend
        x, warp_slope, warp_bend = _unwarp(rising - falling, warp)
        out[0, at] = x
        out[1, at] = slope * warp_slope
        out[2, at] = (its_second - other_second) / (slope * bend**2) + slope * warp_bend


@jit
def _unwarp(warped: float, k: float) -> tuple[float, float, float]:
    """The logit of p from that of p + k p (1 - p); its slope; and that of the slope's logarithm."""
    place = 1 / (1 + math.exp(-warped))
    rest = 1 / (1 + math.exp(warped))
    root = math.sqrt(place * (1 - k) ** 2 + rest * (1 + k) ** 2)
    product = (1 + root) ** 2 - k**2
    bend = (1 / root - 2 * (1 + root) / product) * 2 * k * place * rest / root
    return warped + math.log((1 - k + root) / (1 + k + root)), product / (4 * root), bend


@jit
def _log_softplus(s: float) -> tuple[float, float, float]:
    """With its first two derivatives."""
    s = max(s, -_FARTHEST)
    small = math.exp(-abs(s))
    softplus = max(s, 0.0) + math.log1p(small)
    sigmoid = (1.0 if s > 0 else small) / (1 + small)
    first = sigmoid / softplus
    return math.log(softplus), first, first * (1 - sigmoid - first)
