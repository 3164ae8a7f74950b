"""A response surface: a polynomial in the parameters that stands in for a log-likelihood.

With many rows, a log-likelihood is nearly quadratic across the posterior, and a few terms of higher
degree mend most of the rest (Box and Wilson, 1951). Some hundreds of gradients fix them, where NUTS
takes tens of thousands.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from bayescop.arrays import Array
from bayescop.compiler.jit import jit
from bayescop.inference.log_density import QuickDensity
from bayescop.inference.mode import Mode
from bayescop.inference.polynomial import Observations, Polynomial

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
_MOST_WARP = 0.999


class DesignPoint(NamedTuple):
    """Coordinates, with the log-posterior's value and gradient there."""

    x: Array
    value: float
    gradient: Array


class ResponseSurface(QuickDensity):
    """The prior's powers at the ends of ranges, plus the normal curve, plus a polynomial.

    The last two are in the places between those ends, such as tau, in which a likelihood stays
    smooth; `warps` are as in `inference.frame`. The polynomial is zero until it is `fitted_to` a
    design. Beyond that it levels off, so that the surface falls as the curve does, and has no false
    peaks far away.
    """

    def __init__(self, mode: Mode, warps: Array | float = 0) -> None:
        size = len(mode.x)
        self._top = mode.rule.density.value(mode.x)
        self._powers = np.vstack([mode.rule.density.end_powers, warps + np.zeros(size)])
        sds = mode.sds
        self._centre, above, below = self._places(mode.x + np.outer([0, 1, -1], sds))[0]
        self._unit = (above - below) / 2
        inverse_root = np.linalg.inv(mode.root) * sds
        self._precision = inverse_root.T @ inverse_root
        monomials = [(variable,) * power for power in (1, 2) for variable in range(size)]
        self._polynomial = Polynomial.zero([(), *monomials], size)
        self._range = np.zeros((2, size))
        self._ceiling = np.inf

    def best_warps(self, design: Sequence[DesignPoint]) -> Array:
        """Those under which this curve, which has none, best fits the design's gradients.

        A warp turns z into z + c z^2. Compare Box and Tidwell (1962).
        """
        z, _, errors, weights = self._observations(design)
        gradients = errors - z @ self._precision
        is_bounded = self._powers[0] > 0
        lean = 1 - 2 * self._centre * is_bounded

        def misfit(c: Array) -> tuple[float, Array]:
            pulls, slopes = (z + c * z**2) @ self._precision, 1 + 2 * c * z
            left = gradients + pulls * slopes
            left -= np.average(left, axis=0, weights=weights**2)
            weighted = weights[:, None] ** 2 * left
            in_c = 2 * weighted * pulls * z + (weighted * slopes) @ self._precision * z**2
            return float(np.sum(weighted * left) / 2), in_c.sum(axis=0)

        ends = [-k * self._unit / (1 + k * lean) * is_bounded for k in (_MOST_WARP, -_MOST_WARP)]
        c = minimize(misfit, np.zeros(len(lean)), jac=True, bounds=np.transpose(ends)).x
        return np.asarray(-c / (self._unit + c * lean))

    def fitted_to(self, design: Sequence[DesignPoint]) -> Self:
        """The surface that is fitted from this one on, with more monomials by forward selection."""
        observed = self._observations(design)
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
        other._range = reach * np.array([usual.min(axis=0), usual.max(axis=0)])
        other._ceiling = polynomial.total(usual)[0].max() + _HEADROOM
        return other

    def totals(self, points: Array) -> tuple[Array, Array]:
        z, slopes, ends, in_ends = self._standardised(points)
        levelled = np.empty((2, *z.shape))
        _level(z, self._range, levelled)
        values, gradients = self._polynomial.total(levelled[0])
        gradients *= levelled[1]
        _cap(values, gradients, self._ceiling)
        pulls = z @ self._precision
        return ends + values - np.vecdot(pulls, z) / 2, in_ends + (gradients - pulls) * slopes

    def _places(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """The places with their slopes; and the logarithm of their powers, with its slopes."""
        terms, ends = np.empty((3, *points.shape)), np.zeros(len(points))
        _between_ends(points, self._powers, terms, ends)
        return terms[0], terms[1], ends, terms[2]

    def _standardised(self, points: Array) -> tuple[Array, Array, Array, Array]:
        places, slopes, ends, in_ends = self._places(points)
        return (places - self._centre) / self._unit, slopes / self._unit, ends, in_ends

    def _observations(self, design: Sequence[DesignPoint]) -> Observations:
        """What the powers and the curve leave to the polynomial."""
        possible = [point for point in design if np.isfinite(point.value)]
        x, values, gradients = map(np.array, zip(*possible, strict=True))
        z, slopes, ends, in_ends = self._standardised(x)
        in_z = (gradients - in_ends) / slopes
        pulls = z @ self._precision
        rest = values - ends + (pulls * z).sum(axis=1) / 2
        return Observations(z, rest, in_z + pulls, _weights(self._top - values, in_z))


def _weights(drops: Array, gradients: Array) -> Array:
    """Points count less if they lie unusually far below the mode, or on a very steep slope."""
    size = gradients.shape[1]
    usual_drop = size / 2 + 3 * np.sqrt(size / 2) + 5
    steepness = np.linalg.norm(gradients, axis=1)
    too_steep = np.maximum(steepness / (_STEEP * np.median(steepness) + 1), 1)
    return np.asarray(1 / (1 + np.maximum(drops - usual_drop, 0) / 5) / too_steep**2)


@jit
def _between_ends(points: Array, powers: Array, out: Array, totals: Array) -> None:
    """For `_places`. A coordinate without powers is its own place."""
    for i in range(len(points)):
        for j in range(points.shape[1]):
            x, a, b, warp = points[i, j], powers[0, j], powers[1, j], powers[2, j]
            if a == 0:
                out[0, i, j], out[1, i, j], out[2, i, j] = x, 1.0, 0.0
                continue
            small = math.exp(-abs(x))
            place = (1.0 if x > 0 else small) / (1 + small)
            slope = small / (1 + small) ** 2
            out[0, i, j] = place + warp * slope
            out[1, i, j] = slope * (1 + warp * (1 - 2 * place))
            out[2, i, j] = a - (a + b) * place
            totals[i] += a * x - (a + b) * (max(x, 0.0) + math.log1p(small))


@jit
def _level(z: Array, ends: Array, out: Array) -> None:
    """Fill in the variables as they level off beyond their ends, and their slopes."""
    for i in range(len(z)):
        for j in range(z.shape[1]):
            inside = min(max(z[i, j], ends[0, j]), ends[1, j])
            beyond = math.tanh((z[i, j] - inside) / _LEVELLING)
            out[0, i, j], out[1, i, j] = inside + _LEVELLING * beyond, 1 - beyond**2


@jit
def _cap(values: Array, gradients: Array, ceiling: float) -> None:
    """Level the values off above a ceiling, and their gradients with them."""
    for i in range(len(values)):
        if values[i] > ceiling:
            excess = math.tanh(values[i] - ceiling)
            values[i] = ceiling + excess
            for j in range(gradients.shape[1]):
                gradients[i, j] *= 1 - excess**2
