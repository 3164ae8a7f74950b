"""Each row's posterior of a factor, on a lattice: its Gauss rule, and draws from it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayescop.arrays import Array
from bayescop.compiler.elementary import sigmoid
from bayescop.compiler.expression import Expr, exp
from bayescop.compiler.formula import evaluate
from bayescop.compiler.jit import jit
from bayescop.quadrature.adaptive import logit_at

_POINTS = 96
#: Into how many slices of even density a cell of the lattice is cut.
_SLICES = 6


class DiscretePosterior(NamedTuple):
    """A discrete distribution for each row: points and their probabilities, as (rows, points).

    The points are values of t, where the factor's logit is pi sinh t.
    """

    points: Array
    weights: Array

    @classmethod
    def zeros(cls, rows: int) -> "DiscretePosterior":
        """Room for `adaptive.posterior`."""
        return cls(*np.zeros((2, rows, _POINTS)))

    def rule(self, order: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """A `PosteriorRule`."""
        if rng is None:
            return self.gauss_rule(order)
        logits = self.quantiles(stratified_levels(rng, len(self.points), order))
        return logits.T[None], np.full(logits.T.shape, 1 / order)

    def quantiles(self, levels: Array) -> Array:
        """The logits at some levels, as (rows, levels), of the smooth density under the lattice."""
        found = np.empty(levels.shape)
        _quantiles(self.points, self.weights, levels, np.empty(_SLICES), found)
        return np.asarray(logit_at(found))

    def gauss_rule(self, order: int, uniform: bool = False) -> tuple[Array, Array]:
        """The logits, as (1, order, rows), and the weights, as (order, rows).

        They match the first 2 `order` moments of t, or of the factor on its `uniform` scale. See
        Golub and Welsch (1969).
        """
        is_used = self.weights.any(axis=0)
        points, weights = (own.compress(is_used, axis=1) for own in self)
        rows, size = points.shape
        points = evaluate(_probability, points) if uniform else points
        jacobi = np.zeros((rows, order, order))
        _stieltjes(points, weights, np.empty((2, size)), jacobi)
        roots, vectors = np.linalg.eigh(np.nan_to_num(jacobi))
        logits = logit(roots.clip(1e-15, 1 - 1e-15)) if uniform else logit_at(roots)
        return logits.T[None].copy(), vectors[:, 0].T.copy() ** 2


def stratified_levels(rng: np.random.Generator, rows: int, count: int) -> Array:
    """For each row so many uniform levels, one from each of as many strata, in random order."""
    strata = rng.permuted(np.tile(np.arange(count), (rows, 1)), axis=1)
    return np.asarray((strata + rng.random(strata.shape)) / count)


@jit
def _quantiles(points: Array, weights: Array, levels: Array, work: Array, out: Array) -> None:
    """A node's cell has its weight as its mass, but for Euler and Maclaurin's correction."""
    for row in range(len(points)):
        t = points[row]
        weight = weights[row]
        last = len(t) - 1
        while last > 1 and weight[last] == 0:
            last -= 1
        for number, level in enumerate(levels[row]):
            total = below = above = 0.0
            cell = 0
            for cell in range(last + 1):
                total += weight[cell]
                below = above
                above = total + (weight[min(cell + 1, last)] - weight[cell]) / 24
                if above > level:
                    break
            out[row, number] = t[cell]
            if 0 < cell < last and min(weight[cell - 1], weight[cell], weight[cell + 1]) > 0:
                # One neighbour may lie beyond a stretch without mass.
                step = min(t[cell] - t[cell - 1], t[cell + 1] - t[cell])
                share = (level - below) / (above - below)
                out[row, number] += step * _within_cell(weight[cell - 1 : cell + 2], share, work)


@jit
def _within_cell(weights: Array, share: float, masses: Array) -> float:
    """The place from -1/2 to 1/2 that has this share of the middle one of three cells below it.

    The log-density there is the parabola through the three weights, as for a normal curve.
    """
    left = math.log(weights[0] / weights[1])
    right = math.log(weights[2] / weights[1])
    total = 0.0
    for number in range(_SLICES):
        place = (number + 0.5) / _SLICES - 0.5
        masses[number] = math.exp(place * (right - left + place * (right + left)) / 2)
        total += masses[number]
    remaining = share * total
    number = 0
    while number < _SLICES - 1 and remaining > masses[number]:
        remaining -= masses[number]
        number += 1
    return float((number + remaining / masses[number]) / _SLICES - 0.5)


def _probability(t: Expr) -> Expr:
    return sigmoid(math.pi / 2 * (exp(t) - exp(-t)))


@jit
def _stieltjes(points: Array, weights: Array, work: Array, jacobi: Array) -> None:
    """Fill the lower half of each row's Jacobi matrix: its orthonormal polynomials' recurrence."""
    order = jacobi.shape[1]
    for row in range(len(points)):
        x = points[row]
        current = work[0]
        previous = work[1]
        for i in range(len(x)):
            current[i] = math.sqrt(weights[row, i])
            previous[i] = 0.0
        norm = 0.0
        for degree in range(order):
            centre = 0.0
            for i in range(len(x)):
                centre += x[i] * current[i] ** 2
            jacobi[row, degree, degree] = centre
            if degree + 1 == order:
                break
            squares = 0.0
            for i in range(len(x)):
                previous[i] = (x[i] - centre) * current[i] - norm * previous[i]
                squares += previous[i] ** 2
            norm = math.sqrt(squares)
            jacobi[row, degree + 1, degree] = norm
            for i in range(len(x)):
                previous[i], current[i] = current[i], previous[i] / (norm + 1e-300)
