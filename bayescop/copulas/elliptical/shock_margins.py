"""The margins of lean F + T, for a shock F and a t variable T, from tables.

Both are mixtures of normals, and so is their sum. Each lean's distribution function is tabulated at
knots that spread out into its tails, and interpolated by polynomials of degree five.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import lambertw, log_expit, softmax, stdtrit

from bayescop.arrays import Array, times
from bayescop.base.points import row_keys
from bayescop.compiler.jit import jit
from bayescop.copulas.elliptical.margins import DEPTH
from bayescop.copulas.elliptical.shock_law import components

_ROUGH_KNOTS = 24
_KNOTS = 90
#: Beyond this logit, the knots thin out.
_BULK = 5
_STENCIL = 6
#: The knots reach about so far in the logit. Terms so far below the largest are left out.
_REACH = DEPTH + 4
_NEGLIGIBLE = 17


class Table(NamedTuple):
    """At knots, as (leans, knots, ...): the logits, and what `quantiles` interpolates."""

    logits: Array
    values: Array

    def quantiles(self, logits: Array) -> Array:
        """X and its log-density, each on its slopes in the logit, nu, lean, skew and tail."""
        logits = logits.clip(-DEPTH, DEPTH)
        found = np.empty((2, 6, *logits.shape))
        _interpolate(
            self.logits, self.values, logits, np.empty(_STENCIL), found.reshape(12, *logits.shape)
        )
        stretch = np.cosh(found[0, 0])
        found[0, 0] = np.sinh(found[0, 0])
        found[0, 2:] *= stretch
        found[0, 1] = np.exp(2 * log_expit(logits) - logits - found[1, 0])
        found[1, 1] *= found[0, 1] / stretch
        return found

    def logits_at(self, x: Array) -> Array:
        """The inverse."""
        logits = np.empty((1, *x.shape))
        y = np.ascontiguousarray(self.values[..., 0])
        _interpolate(y, self.logits[..., None], np.arcsinh(x), np.empty(_STENCIL), logits)
        return np.asarray(logits[0])


@jit
def _interpolate(knots: Array, values: Array, points: Array, weights: Array, out: Array) -> None:
    """By Lagrange's formula on the nearest knots, for each column. Beyond them it is level."""
    for column in range(points.shape[1]):
        own = knots[column]
        for row in range(len(points)):
            point = min(max(points[row, column], own[0]), own[-1])
            first = min(max(np.searchsorted(own, point) - _STENCIL // 2, 0), len(own) - _STENCIL)
            for i in range(_STENCIL):
                above = below = 1.0
                for j in range(_STENCIL):
                    if j != i:
                        above *= point - own[first + j]
                        below *= own[first + i] - own[first + j]
                weights[i] = above / below
            for number in range(values.shape[2]):
                total = 0.0
                for i in range(_STENCIL):
                    total += weights[i] * values[column, first + i, number]
                out[number, row, column] = total


@jit
def _sums(
    x: Array, means: Array, precisions: Array, log_weights: Array, scales: Array, out: Array
) -> None:
    """For each lean, knot and component, sums over the nodes of T's scale.

    Those are of the nearer tail, the density, and minus its slope and its curvature; and of the
    first two's slopes in nu. `scales` has each node's weight, its logarithm, and that one's slope.
    """
    weights, logs, in_nu = scales[0], scales[1], scales[2]
    for j in range(len(x)):
        for knot in range(x.shape[1]):
            side = 1.0 if x[j, knot] < 0 else -1.0
            top = -math.inf
            for k in range(len(log_weights)):
                square = (x[j, knot] - means[j, k]) ** 2 / 2
                for m in range(0, len(logs), 3):
                    top = max(top, logs[m] + log_weights[k] - square * precisions[j, k, m])
            for k in range(len(log_weights)):
                gap = x[j, knot] - means[j, k]
                least = top - _NEGLIGIBLE - log_weights[k]
                of_mass = of_density = falling = bend = mass_in_nu = density_in_nu = 0.0
                for m in range(len(logs)):
                    precision = precisions[j, k, m]
                    exponent = logs[m] - gap**2 / 2 * precision
                    mass = weights[m] * (side * gap > 0)
                    if exponent > least:
                        root = math.sqrt(precision / 2)
                        mass = weights[m] * math.erfc(-side * gap * root) / 2
                        density = math.exp(exponent) * root * (1 / math.sqrt(math.pi))
                        of_density += density
                        falling += density * gap * precision
                        bend += density * (gap**2 * precision - 1) * precision
                        density_in_nu += density * in_nu[m]
                    of_mass += mass
                    mass_in_nu += mass * in_nu[m]
                for number, found in enumerate(
                    (of_mass, of_density, falling, bend, mass_in_nu, density_in_nu)
                ):
                    out[number, j, knot, k] = found


def _scale_nodes(nu: float) -> Array:
    """The trapezoid rule in log S, as `_sums` takes it, and then each node's variance."""
    if math.isinf(nu):
        return np.array([[1.0], [0], [0], [0]])
    depths = np.array([_REACH + 15, _NEGLIGIBLE]) * 2 / nu + 1
    low, high = (
        -depth - lambertw(-np.exp(-depth), -side).real for side, depth in enumerate(depths)
    )
    step = min(0.6, np.sqrt(2 / nu))
    y = step * np.arange(np.floor(low / step), high / step + 1)
    heights = (y - np.exp(y)) / 2
    weights = softmax(nu * heights)
    return np.array([weights, np.log(weights), heights - weights @ heights, np.exp(-y)])


@lru_cache(maxsize=128)
def table_of(nu: float, skew: float, tail: float, *each_lean: float) -> Table:
    """With an infinite nu, T is zero. A rough table places the knots, about evenly in the logit."""
    leans, law = np.array(each_lean)[:, None], components(skew, tail)
    weights, of_mean, of_variance = law[:3]
    reaches = abs(leans) * np.sqrt(2 * (_REACH + np.log(weights)) * of_variance)
    of_t = 0 if math.isinf(nu) else stdtrit(nu, np.exp(-_REACH))
    width = np.sqrt(leans**2 + math.isfinite(nu))
    low, high = (np.hypot((side * leans * of_mean + reaches).max(axis=1), of_t) for side in (-1, 1))
    ends = np.arcsinh(np.arcsinh(np.array([-low, high]) / width.T))
    y = np.sinh(np.linspace(ends[0], ends[1], _ROUGH_KNOTS, axis=1))
    logits = _tabulate(width * np.sinh(y), nu, leans, law).logits
    lengths = np.arcsinh(logits / _BULK) + np.arcsinh(y) / 2
    along = np.linspace(lengths[:, 0], lengths[:, -1], _KNOTS, axis=1)
    y = np.array([np.interp(*each) for each in zip(along, lengths, y, strict=True)])
    return _tabulate(width * np.sinh(y), nu, leans, law)


def _tabulate(x: Array, nu: float, leans: Array, law: Array) -> Table:
    weights, of_mean, of_variance, *law_slopes = law
    scales = _scale_nodes(nu)
    precisions = 1 / np.add.outer(leans**2 * of_variance, scales[3])
    sums = np.empty((6, *x.shape, len(weights)))
    _sums(np.ascontiguousarray(x), leans * of_mean, precisions, np.log(weights), scales, sums)
    mass, density, falling, bend, mass_in_nu, density_in_nu = sums * weights
    sides = np.where(x < 0, 1, -1)
    nearer, total = mass.sum(axis=2), density.sum(axis=2)
    in_cdf, in_density = [sides * mass_in_nu.sum(axis=2)], [density_in_nu.sum(axis=2)]
    moves = [(of_mean + 0 * leans, 2 * leans * of_variance)]
    moves += [(leans * law_slopes[n], leans**2 * law_slopes[n + 1]) for n in (0, 2)]
    for in_mean, in_variance in moves:
        in_cdf.append(-times(density, in_mean) - times(falling, in_variance) / 2)
        in_density.append(times(falling, in_mean) + times(bend, in_variance) / 2)
    x_slopes = -np.array(in_cdf) / total
    in_x = -falling.sum(axis=2) / total
    stretch = np.sqrt(1 + x**2)
    values = [np.arcsinh(x), 0 * x, *x_slopes / stretch]
    values += [np.log(total), in_x * stretch, *(in_density / total + in_x * x_slopes)]
    return Table(sides * (np.log(nearer) - np.log1p(-nearer)), np.stack(values, axis=-1))


def tables(nu: Array, leans: Array, skew: Array, tail: Array) -> Iterator[tuple[Any, Table]]:
    """That of each distinct shape, after the rows that have it."""
    rows = max(map(len, (nu, leans, skew, tail)))
    shapes = np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x in (nu, skew, tail, leans)])
    _, firsts, numbers = np.unique(row_keys(shapes), return_index=True, return_inverse=True)
    for number, first in enumerate(firsts):
        yield numbers == number if rows > 1 else slice(None), table_of(*shapes[first].tolist())
