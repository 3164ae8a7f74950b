"""A response surface: a polynomial in the parameters that stands in for a log-likelihood.

With many rows, a log-likelihood is nearly quadratic across the posterior, and a few terms of higher
degree mend most of the rest (Box and Wilson, 1951). Some hundreds of gradients fix them, where NUTS
takes tens of thousands.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayescop.arrays import Array
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity
from bayescop.estimators.polynomial import Observations, Polynomial

#: A surface gains at most so many monomials at a time, up to one for every so many points.
_MOST_ADDITIONS = 40
_POINTS_A_MONOMIAL = 3
#: The polynomial levels off where the design ends, over so many standard deviations. In a variable
#: of which it holds no high monomial, it is trusted to a multiple of the design's range.
_LEVELLING = 0.5
_REACH = 1.5
#: It also levels off so far above its highest value in the design.
_HEADROOM = 3
#: A gradient counts less from this multiple of the median length on.
_STEEP = 4


class DesignPoint(NamedTuple):
    """Coordinates, with the log-posterior's value and gradient there."""

    x: Array
    value: float
    gradient: Array


class ResponseSurface(LogDensity):
    """A posterior's own prior, plus the normal curve at its mode, plus a polynomial.

    The last two are in the constrained parameters, such as tau, in which a likelihood stays smooth
    up to the end of the range. The polynomial is zero until it is `fitted_to` a design. Beyond that
    it levels off, so that the surface falls as the curve does, and has no false peaks far away.
    """

    def __init__(self, mode: Mode) -> None:
        size = len(mode.x)
        self._prior_part = mode.surrogate.prior_part
        self._top = mode.surrogate.value(mode.x)
        at_mode = self._prior_part(mode.x)
        self._centre = at_mode.constrained
        sds = mode.sds
        above, below = (self._prior_part(mode.x + step).constrained for step in (sds, -sds))
        self._unit = (above - below) / 2
        inverse_root = np.linalg.inv(mode.root) * sds
        self._precision = inverse_root.T @ inverse_root
        powers = [(variable,) * power for power in (1, 2) for variable in range(size)]
        self._polynomial = Polynomial.zero([(), *powers], size)
        self._range = np.zeros(size), np.zeros(size)
        self._ceiling = np.inf

    def fitted_to(self, design: Sequence[DesignPoint]) -> Self:
        """The surface that is fitted from this one on, with more monomials by forward selection."""
        observed = self._observations([point for point in design if np.isfinite(point.value)])
        count, size = observed.points.shape
        polynomial = self._polynomial.refitted(observed)
        room = 2 * size + count // _POINTS_A_MONOMIAL - len(polynomial.coefficients)
        if additions := polynomial.best_additions(observed, np.clip(room, 0, _MOST_ADDITIONS)):
            polynomial = polynomial.with_more(additions).refitted(observed)
        polynomial = polynomial.tilted(observed)
        usual = observed.points[observed.weights > observed.weights.max() / 3]
        other = copy.copy(self)
        other._polynomial = polynomial
        reach = np.where(polynomial.has_high_monomial, 1, _REACH)
        other._range = reach * usual.min(axis=0), reach * usual.max(axis=0)
        other._ceiling = polynomial.total(usual)[0].max() + _HEADROOM
        return other

    def total(self, x: Array) -> tuple[float, Array]:
        prior = self._prior_part(x)
        z = (prior.constrained - self._centre) / self._unit
        inside = z.clip(*self._range)
        beyond = np.tanh((z - inside) / _LEVELLING)
        polynomial, its_gradient = self._polynomial.total(inside + _LEVELLING * beyond)
        capped = np.minimum(polynomial, self._ceiling)
        excess = np.tanh(polynomial - capped)
        curve, gradient = self._normal_curve(z)
        gradient += its_gradient * (1 - beyond**2) * (1 - excess**2)
        value = float(prior.value + curve + capped + excess)
        return value, prior.gradient + gradient * prior.slopes / self._unit

    def _normal_curve(self, z: Array) -> tuple[Array, Array]:
        gradient = -z @ self._precision
        return (gradient * z).sum(axis=-1) / 2, gradient

    def _observations(self, design: list[DesignPoint]) -> Observations:
        """What the prior and the curve leave to the polynomial."""
        x, values, gradients = map(np.array, zip(*design, strict=True))
        priors = [self._prior_part(own) for own in x]
        z = np.array([(prior.constrained - self._centre) / self._unit for prior in priors])
        pairs = zip(gradients, priors, strict=True)
        in_z = self._unit * [(own - prior.gradient) / prior.slopes for own, prior in pairs]
        curve, its_gradients = self._normal_curve(z)
        rest = values - [prior.value for prior in priors] - curve
        weights = _weights(self._top - values, in_z)
        return Observations(z, rest, in_z - its_gradients, weights)


def _weights(drops: Array, gradients: Array) -> Array:
    """Points count less if they lie unusually far below the mode, or on a very steep slope."""
    size = gradients.shape[1]
    usual_drop = size / 2 + 3 * np.sqrt(size / 2) + 5
    steepness = np.linalg.norm(gradients, axis=1)
    too_steep = np.maximum(steepness / (_STEEP * np.median(steepness)), 1)
    return np.asarray(1 / (1 + np.maximum(drops - usual_drop, 0) / 5) / too_steep**2)
