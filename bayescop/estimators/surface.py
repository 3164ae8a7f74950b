"""A response surface: a polynomial fitted to a costly function's values and gradients.

With few parameters, some dozens of exact evaluations fix the log-likelihood across the posterior.
That serves where fixed nodes do not, because the factors' posterior moves with the parameters.
"""

import math
from itertools import product

import numpy as np

from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array

MOST_PARAMETERS = 8
_DEGREE = 4


def points_needed(parameters: int) -> int:
    """As many points as give half as many values and slopes again as there are coefficients."""
    coefficients = math.comb(parameters + _DEGREE, _DEGREE)
    return max(12, math.ceil(1.5 * coefficients / (1 + parameters)))


class ResponseSurface:
    """The least-squares polynomial, made to fall steeply far outside the points that fixed it."""

    def __init__(self, points: Array, values: Array, gradients: Array) -> None:
        self._centre = points.mean(axis=0)
        covariance = np.atleast_2d(np.cov(points.T))
        self._whiten = symmetric_power(covariance, -0.5, 1e-12)
        whitened = (points - self._centre) @ self._whiten
        self._radius = 1.5 * np.linalg.norm(whitened, axis=1).max()
        powers = product(range(_DEGREE + 1), repeat=points.shape[1])
        self._powers = np.array([own for own in powers if sum(own) <= _DEGREE])
        design = np.concatenate([self._monomials(z) for z in whitened])
        targets = np.column_stack([values, gradients @ np.linalg.inv(self._whiten)])
        self._coefficients = np.linalg.lstsq(design, targets.ravel())[0]

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        z = (point - self._centre) @ self._whiten
        value, *slopes = self._monomials(z) @ self._coefficients
        distance = np.linalg.norm(z)
        beyond = max(distance - self._radius, 0)
        value -= beyond**6
        gradient = slopes - 6 * beyond**5 * z / max(distance, self._radius)
        return float(value), self._whiten @ gradient

    def _monomials(self, z: Array) -> Array:
        """Their values in the first row, and their derivatives in each entry of z below."""
        table, entries = z ** np.arange(_DEGREE + 1)[:, None], np.arange(len(z))
        lowered = np.maximum(self._powers - np.eye(len(z), dtype=int)[:, None], 0)
        slopes = self._powers.T * table[lowered, entries].prod(axis=2)
        return np.vstack([table[self._powers, entries].prod(axis=1), slopes])
