"""The law of a common shock F, and the integral over it and a t copula's scale.

F has Tukey's g-and-h law (Hoaglin, 1985), the standardised value at a normal Z of

    (exp(skew Z) - 1) / skew * exp(tail Z^2 / 2).

Half of the variance of Z is put on the nodes of a Gauss-Hermite rule. The curve is taken as
straight around each node, so F is a mixture of normal *components*.
"""

import math

import numpy as np
from scipy.special import exprel, roots_hermitenorm, softmax

from bayescop.arrays import Array, choose_columns
from bayescop.compiler.jit import jit

_NODES, WEIGHTS = roots_hermitenorm(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_STEP = 1e-5
#: The nodes of the scale from which a draw is made.
_SCALES = 24
#: A node of the scale with less than this share of the largest term ends the walk.
_NEGLIGIBLE = 1e-11


def components(skew: Array | float, tail: Array | float) -> Array:
    """As (..., 7, components): weights, means, variances; the slopes of those two in each input."""
    skew, tail = (x[..., None] for x in np.broadcast_arrays(skew, tail))
    in_skew = _moments(skew + _STEP, tail) - _moments(skew - _STEP, tail)
    in_tail = _moments(skew, tail + _STEP) - _moments(skew, tail - _STEP)
    slopes = np.concatenate([in_skew, in_tail]) / (2 * _STEP)
    return np.stack([WEIGHTS + 0 * skew, *_moments(skew, tail), *slopes], axis=-2)


def _moments(skew: Array, tail: Array) -> Array:
    z = _NODES / np.sqrt(2)
    skewed, stretch = z * exprel(skew * z), np.exp(tail * z**2 / 2)
    means = skewed * stretch
    means -= (means @ WEIGHTS)[..., None]
    variances = (stretch * (np.exp(skew * z) + tail * z * skewed)) ** 2 / 2
    total = ((means**2 + variances) @ WEIGHTS)[..., None]
    return np.array([means / np.sqrt(total), variances / total])


@jit
def given_component(
    s: float, a: float, m: float, mean: float, variance: float
) -> tuple[float, ...]:
    """The precision of m, its departure times that, and the mean and variance of F given m."""
    shrinkage = 1 / (1 + s * a * variance)
    pull = s * a * shrinkage * (m - mean)
    return s * a * shrinkage, pull, mean + variance * pull, variance * shrinkage


@jit
def over_shock(
    nu: float, count: float, q: float, a: float, m: float, law: Array
) -> tuple[float, float, float, float, float, float, float]:
    """`leaning.Moments` of one row, by the trapezoid rule in log S.

    A shock beyond all components must be put down to the scale. So the walk from the peak without
    any shock goes on at least to that with all of it.
    """
    power = (nu + count) / 2
    step = min(1 / math.sqrt(power), 0.45)
    start = math.log(2 * power / (nu + q))
    lowest = math.log(2 * power / (nu + q + a * m * m))
    top = -math.inf
    total = of_s = of_log_s = of_f = of_square = in_skew = in_tail = 0.0
    for side in (-1, 1):
        for node in range(side > 0, 400):
            log_s = start + side * node * step
            s = math.exp(log_s)
            height = power * log_s - s * (nu + q) / 2
            largest = 0.0
            for k in range(law.shape[1]):
                precision, pull, mean, variance = given_component(s, a, m, law[1, k], law[2, k])
                exponent = height - pull * (m - law[1, k]) / 2
                if exponent > top:
                    kept = math.exp(top - exponent)
                    total, of_s, of_log_s = kept * total, kept * of_s, kept * of_log_s
                    of_f, of_square = kept * of_f, kept * of_square
                    in_skew, in_tail = kept * in_skew, kept * in_tail
                    top = exponent
                if exponent < top - 30:
                    continue
                weight = math.exp(exponent - top) * law[0, k] * math.sqrt(variance / law[2, k])
                largest = max(largest, weight)
                total += weight
                of_s += weight * s
                of_log_s += weight * log_s
                of_f += weight * s * mean
                of_square += weight * s * (mean**2 + variance)
                in_variance = (pull**2 - precision) / 2
                in_skew += weight * (pull * law[3, k] + in_variance * law[4, k])
                in_tail += weight * (pull * law[5, k] + in_variance * law[6, k])
            if not (largest > _NEGLIGIBLE * total or (side < 0 and log_s > lowest)):
                break
    shift = of_f / of_s
    return (
        top + math.log(total * step),
        of_s / total,
        of_log_s / total,
        shift,
        (of_square - shift * of_f) / total,
        in_skew / total,
        in_tail / total,
    )


@jit
def _each(inputs: Array, laws: Array, out: Array) -> None:
    for row in range(len(inputs)):
        x = inputs[row]
        found = over_shock(x[0], x[1], x[2], x[3], x[4], laws[row if len(laws) > 1 else 0])
        for number in range(len(found)):
            out[number, row] = found[number]


def integrate_shock(inputs: list[Array], laws: Array) -> Array:
    """`over_shock` for columns that broadcast, and one law or one for each row."""
    stacked = np.hstack(np.broadcast_arrays(*inputs, laws[:, :1, 0])[:-1])
    out = np.empty((7, len(stacked)))
    _each(stacked, np.ascontiguousarray(laws), out)
    return out[..., None]


def draw_shock(uniform: Array, normal: Array, inputs: list[Array], laws: Array) -> Array:
    """F given each row, from two columns of noise. The inputs are those of `over_shock`."""
    nu, count, q, a, m = (x[..., None] for x in inputs)
    power = (nu + count) / 2
    sd = power**-0.5
    ends = np.log(2 * power / (nu + q + a * m**2)) - 7 * sd, np.log(2 * power / (nu + q)) + 4 * sd
    log_s = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _SCALES)[:, None]
    s = np.exp(log_s)
    weights, means, variances = np.moveaxis(laws[:, None, :3], 2, 0)
    _, pull, mean, variance = given_component.py_func(s, a, m, means, variances)  # type: ignore[attr-defined]
    heights = power * log_s - (s * (nu + q) + pull * (m - means)) / 2
    heights += np.log(weights * np.sqrt(variance / variances))
    chosen = choose_columns(uniform, softmax(heights.reshape(len(heights), -1), axis=1))
    mean, variance = (
        np.take_along_axis(x.reshape(len(x), -1), chosen, 1) for x in (mean, variance)
    )
    return np.asarray(mean + np.sqrt(variance) * normal)
