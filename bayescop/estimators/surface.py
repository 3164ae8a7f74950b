"""A response surface: a polynomial in the parameters that stands in for a log-likelihood.

With many rows, a log-likelihood is nearly quadratic across the posterior, and cubic and quartic
terms mend most of the rest (Box and Wilson, 1951). Some hundreds of gradients fix them, where NUTS
takes tens of thousands.
"""

from itertools import combinations_with_replacement

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.estimators.objective import LogDensity, LogPosterior
from bayescop.threads import in_threads

#: With more parameters, a quartic term is kept only if it holds some parameter's cube.
_MOST_FOR_ALL_QUARTICS = 12
#: How far the surface reaches, as a multiple of the farthest point that it was fitted to.
_REACH = 1.5


def _monomials(size: int) -> Indices:
    """Those of a gradient, as three rows of entries to multiply. Entry `size` stands for 1."""
    if size <= _MOST_FOR_ALL_QUARTICS:
        return np.array(list(combinations_with_replacement(range(size + 1), 3))).T
    first, second = np.triu_indices(size + 1)
    quadratic = np.array([first, second, np.full(len(first), size)])
    return np.hstack([quadratic, np.tile(np.arange(size), (3, 1))])


def points_needed(size: int) -> int:
    """How many gradients fix the surface of so many parameters, with some to spare."""
    return 40 + int(1.25 * _monomials(size).shape[1])


class ResponseSurface(LogDensity):
    """A posterior's own prior, plus a polynomial whose gradient is fitted by least squares."""

    def __init__(self, posterior: LogPosterior, design: Array) -> None:
        self._prior_part = posterior.prior_part
        points = []
        gradients = []
        totals = in_threads(posterior.total, list(design))
        for x, (value, gradient) in zip(design, totals, strict=True):
            if np.isfinite(value):
                prior = posterior.prior_part(x)
                points.append(prior.constrained)
                gradients.append((gradient - prior.gradient) / prior.slopes)
        size = design.shape[1]
        self._centre = np.mean(points or [np.zeros(size)], axis=0)
        self._unit = np.std(points or [np.zeros(size)], axis=0) + 1e-300
        z = (np.reshape(points, (-1, size)) - self._centre) / self._unit
        self._reach = _REACH * abs(z).max(axis=0, initial=0)
        self._monomials = _monomials(size)

        padded = np.column_stack([z, np.ones(len(z))])
        first, second, third = self._monomials
        terms = padded[:, first] * padded[:, second] * padded[:, third]
        gram = terms.T @ terms + 1e-9 * np.eye(terms.shape[1])
        fitted = np.linalg.solve(gram, terms.T @ (np.reshape(gradients, (-1, size)) * self._unit))
        # The gradient is integrated along the ray from the centre.
        degrees = (self._monomials < size).sum(axis=0)
        self._coefficients = fitted / (1 + degrees[:, None])

    def total(self, x: Array) -> tuple[float, Array]:
        prior = self._prior_part(x)
        z = (prior.constrained - self._centre) / self._unit
        first, second, third = np.append(z, 1)[self._monomials]
        mean_gradient = (first * second * third) @ self._coefficients
        others = np.array([second * third, first * third, first * second])
        weights = others * (self._coefficients @ z)
        gradient = mean_gradient + np.bincount(self._monomials.ravel(), weights.ravel())[:-1]
        # Far outside the points that fixed it, a polynomial may rise again.
        beyond = z - z.clip(-self._reach, self._reach)
        value = mean_gradient @ z - np.sum(beyond**6)
        gradient -= 6 * beyond**5
        return value + prior.value, gradient * prior.slopes / self._unit + prior.gradient
