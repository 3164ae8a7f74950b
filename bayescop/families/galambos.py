"""The Galambos copula (Joe, 2014, section 4.9).

With x = -log u and y = -log v, it is C = exp(m - x - y), where m^-theta = x^-theta + y^-theta.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import expit, log_expit

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import (
    log_add_exp,
    log_softplus,
    logit_of_exp_minus,
    logit_of_exp_minus_exp,
    newton,
    softplus,
)
from bayescop.compiler.expression import Expr, exp, expm1, log, log1p
from bayescop.compiler.polynomials import polynomial
from bayescop.families.links.family import ThetaFamily
from bayescop.families.links.formulas import Corners


@cache
def _tau_series() -> list[float]:
    """tau has no closed form, so it is interpolated from quadrature.

    With r = 1 / theta and s = r / (1 + r), log tau = s g(2 s - 1) - r log 2 for a smooth g.
    """

    def g(points: Array) -> Array:
        s = (1 + points[:, None]) / 2
        theta = (1 - s) / s
        # tau integrates t (1 - t) A''(t) / A(t) for the Pickands function A; z is the logit of t.
        step = 0.1 / (1 + theta)
        z = step * np.arange(-800, 801)
        log_m = log_expit(z) + log_expit(-theta * z) / theta
        odds = np.exp(log_m + math.log(2) / theta) / -np.expm1(log_m)
        scaled = ((1 + theta) * expit(theta * z) * expit(-theta * z) * odds * step).sum(axis=1)
        return np.asarray(np.log(scaled) / s[:, 0])

    return [float(c) for c in Chebyshev.interpolate(g, 27).convert(kind=Polynomial).coef]


def _log_tau(r: Expr) -> Expr:
    s = r / (1 + r)
    return s * polynomial(2 * s - 1, _tau_series()) - r * math.log(2)


def _tau_formula(theta: Expr) -> Expr:
    return exp(_log_tau(1 / theta))


def _theta_formula(tau: Expr) -> Expr:
    return 1 / newton(lambda r: _log_tau(r) - log(tau), -log(tau), steps=5)


def _tau(theta: Value) -> Value:
    return elementwise(_tau_formula, theta)


def _theta(tau: Value) -> Value:
    return elementwise(_theta_formula, tau)


def _logit_of_slope(gap: Expr, theta: Expr) -> Expr:
    """The logit of dm/dx = (m / x)^(1 + theta), from gap = log(x / y)."""
    return logit_of_exp_minus_exp(log1p(1 / theta) + log_softplus(theta * gap))


class Galambos(ThetaFamily):
    """The Galambos copula: an extreme-value copula close to Gumbel's, dependent in the upper tail.

    On the unit square, with ``x = -log u`` and ``y = -log v``::

        C(u, v) = u v exp((x^-theta + y^-theta)^(-1 / theta))

    See Joe (2014), section 4.9.

    Parameters
    ----------
    theta
        Above 0, where it tends to independence. The upper tail coefficient is 2^(-1 / theta).
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        As a link, the number of variables.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.Galambos(tau=0.5).theta.round(2))
    1.28
    """

    _parameters = (Parameter("theta", Interval(0), Scale("tau", Interval(0, 1), _tau, _theta)),)
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        gap = log_softplus(-u) - log_softplus(-v)
        log_m = log_softplus(-u) - softplus(theta * gap) / theta
        in_x = _logit_of_slope(gap, theta)
        in_y = _logit_of_slope(-gap, theta)
        log_product = -softplus(in_x) - softplus(in_y)  # Of 1 - dm/dx and 1 - dm/dy.
        log_mixed = log1p(theta) - softplus(-in_x) - softplus(-in_y) - log_m
        return exp(log_m) + log_add_exp(log_product, log_mixed)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        gap = log_softplus(-u) - log_softplus(-v)
        x_minus_m = -softplus(-u) * expm1(-softplus(theta * gap) / theta)
        return logit_of_exp_minus(x_minus_m + softplus(_logit_of_slope(-gap, theta)))

    @staticmethod
    def _tail_coefficients(theta: float) -> Corners:
        return 0, 2 ** (-1 / theta), 0

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 2 - 2 ** (-1 / theta), 1, 2 + theta
