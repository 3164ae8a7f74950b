"""The integral over the common scale of a skewed t vector, X = skew W + sqrt(W) Z.

S = 1 / W is chi-square over nu. With a row's least-squares mean m, the precision a of that mean,
and the quadratic form q of what it leaves, the integrand in log S is the exponential of

    (nu + count) / 2 log S - S (nu + q + a (m - skew / S)^2) / 2.

It is log-concave, so the trapezoid rule walks from its peak to either side.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, softmax

from bayescop.arrays import Array
from bayescop.compiler.jit import jit


class OverScale(NamedTuple):
    """The logarithm of the integral; and the posterior means of S, W and log S."""

    log_integral: Array
    precision: Array
    variance: Array
    log_precision: Array


@jit
def _peak(power: float, rest: float, a: float, m: float, skew: float) -> tuple[float, float]:
    """S there, and the standard deviation of log S."""
    outer = rest + a * m * m
    curvature = np.sqrt(power * power + outer * a * skew * skew)
    return (power + curvature) / outer, 1 / np.sqrt(curvature)


@jit
def _log_kernel(s: float, rest: float, a: float, m: float, skew: float) -> float:
    return -s * (rest + a * (m - skew / s) ** 2) / 2


@jit
def over_scale(
    nu: float, count: float, q: float, a: float, m: float, skew: float
) -> tuple[float, float, float, float]:
    """`OverScale` of one row."""
    power = (nu + count) / 2
    peak, sd = _peak(power, nu + q, a, m, skew)
    step = min(0.7 * sd, 0.3)
    top = _log_kernel(peak, nu + q, a, m, skew)
    total, precision, variance, offset = 1.0, peak, 1 / peak, 0.0
    for move in (step, -step):
        ratio = math.exp(move)
        s = peak
        for node in range(1, 400):
            s *= ratio
            weight = math.exp(power * node * move + _log_kernel(s, nu + q, a, m, skew) - top)
            total += weight
            precision += weight * s
            variance += weight / s
            offset += weight * node * move
            if not weight > 1e-13:
                break
    log_peak = math.log(peak)
    log_integral = power * log_peak + top + math.log(total * step)
    return log_integral, precision / total, variance / total, log_peak + offset / total


@jit
def skewed_moments(scale: Any, a: Any, m: Any, skew: Any) -> tuple[Any, ...]:
    """`leaning.Moments`, from `OverScale`."""
    log_integral, precision, variance, log_precision = scale
    spread = skew**2 * (variance - 1 / precision)
    in_skew = a * (m - skew * variance)
    return log_integral, precision, log_precision, skew / precision, spread, in_skew, 0.0


@jit
def _each(inputs: Array, out: Array) -> None:
    for row in range(len(inputs)):
        x = inputs[row]
        out[0, row], out[1, row], out[2, row], out[3, row] = over_scale(
            x[0], x[1], x[2], x[3], x[4], x[5]
        )


def integrate_scale(*inputs: Array | float) -> OverScale:
    """`over_scale` for arrays that broadcast."""
    stacked = np.stack(np.broadcast_arrays(*inputs), axis=-1, dtype=float)
    out = np.empty((4, *stacked.shape[:-1]))
    _each(stacked.reshape(-1, 6), out.reshape(4, -1))
    return OverScale(*out)


def scale_constant(nu: Array | float) -> tuple[Array, Array]:
    """What the density of log S has beyond the integrand, and the slope of that in nu."""
    half = np.asarray(nu) / 2
    return half * np.log(half) - gammaln(half), (np.log(half) + 1 - digamma(half)) / 2


def draw_precision(
    uniform: Array, nu: Array, count: Array, q: Array, a: Array, m: Array, skew: Array
) -> Array:
    """S given each row, from a column of uniform variables."""
    power = (nu + count) / 2
    peak, sd = _peak.py_func(power, nu + q, a, m, skew)  # type: ignore[attr-defined]
    steps = np.linspace(-3, 3, 81)
    log_s = np.log(peak) + sd * np.sinh(steps)
    log_kernel = _log_kernel.py_func(np.exp(log_s), nu + q, a, m, skew)  # type: ignore[attr-defined]
    weights = softmax(power * log_s + log_kernel + np.log(np.cosh(steps)), axis=1)
    ends = np.cumsum(weights, axis=1)
    node = (ends < uniform).sum(axis=1, keepdims=True).clip(max=len(steps) - 1)
    end, weight = (np.take_along_axis(x, node, axis=1) for x in (ends, weights))
    place = steps[node] + (0.5 - (end - uniform) / weight) * (steps[1] - steps[0])
    return np.asarray(peak * np.exp(sd * np.sinh(place)))
