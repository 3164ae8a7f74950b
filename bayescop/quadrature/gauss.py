"""Few nodes that stand for each row's posterior of its factors (Golub and Welsch, 1969)."""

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

    def gauss_rule(self, order: int, uniform: bool = False) -> tuple[Array, Array]:
        """The logits, as (1, order, rows), and the weights, as (order, rows).

        They match the first 2 `order` moments of t, or of the factor on its `uniform` scale.
        """
        rows, size = self.points.shape
        points = evaluate(_probability, self.points) if uniform else self.points
        jacobi = np.zeros((rows, order, order))
        _stieltjes(points, self.weights, np.empty((2, size)), jacobi)
        roots, vectors = np.linalg.eigh(np.nan_to_num(jacobi))
        logits = logit(roots.clip(1e-15, 1 - 1e-15)) if uniform else logit_at(roots)
        return logits.T[None].copy(), vectors[:, 0].T.copy() ** 2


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
