"""Coordinates for a sampler, in which a bounded parameter's long tail is short.

A link's likelihood may be flat from its peak up to tau = 1. That is a few standard deviations in
tau, but thirty in its logit, and a chain takes long to cross it. So the sampler moves in a
coordinate that is linear in tau, and bends only within a standard deviation of either end.
"""

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity

#: The width of a bend, in standard deviations.
_BEND = 0.5
#: Beyond an end of the range, in bends.
_FARTHEST = 700
_HALVINGS = 70


class Straightened(LogDensity):
    """A log-density with its `is_logit` coordinates x replaced; near the mode they change little.

    Measured in bends, a range has a length L, and x = log softplus(s) - log softplus(L - s).
    """

    def __init__(self, posterior: LogDensity, mode: Mode, is_logit: Mask) -> None:
        self.posterior = posterior
        self._at = np.flatnonzero(is_logit)
        self._mode = mode.x[self._at]
        self._bend = _BEND * mode.sds[self._at]
        self._length = 1 / (self._bend * expit(self._mode) * expit(-self._mode))
        self._centre = self._length * expit(self._mode)

    def coordinates(self, y: Array) -> Array:
        """The posterior's own, from these along the last axis."""
        x = y.copy()
        x[..., self._at] = self._logits(y)[0]
        return x

    def straighten(self, x: Array) -> Array:
        """The inverse of `coordinates`, by bisection."""
        reach = self._bend * (self._length + _FARTHEST)
        low, high = x.copy(), x.copy()
        low[..., self._at] = self._mode - reach
        high[..., self._at] = self._mode + reach
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_below = self.coordinates(middle) < x
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return (low + high) / 2

    def total(self, y: Array) -> tuple[float, Array]:
        x = y.copy()
        x[self._at], slopes, second_derivatives = self._logits(y)
        value, gradient = self.posterior.total(x)
        gradient[self._at] = (
            gradient[self._at] * slopes + second_derivatives / slopes
        ) / self._bend
        return value + np.log(slopes).sum(), gradient

    def _logits(self, y: Array) -> tuple[Array, Array, Array]:
        """x, with its first two derivatives in s."""
        s = self._centre + (y[..., self._at] - self._mode) / self._bend
        to_ends = np.maximum([s, self._length - s], -_FARTHEST)
        softplus = np.logaddexp(0, to_ends)
        sigmoid = expit(to_ends)
        first = sigmoid / softplus
        second = first * (1 - sigmoid - first)
        logs = np.log(softplus)
        return logs[0] - logs[1], first[0] + first[1], second[0] - second[1]
