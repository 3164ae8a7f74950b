"""The Joe copula (Joe, 2014, section 4.7).

C = 1 - (a + b - a b)^(1 / theta), with a = (1 - u)^theta and b = (1 - v)^theta.
"""

import numpy as np
from scipy.special import betaincinv, expit, log_expit

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import UNIT, Parameter, Scale, Value, at_least
from bayescop.compiler.elementary import (
    log1prel,
    log_exprel,
    log_softplus,
    logit_of_exp_minus,
    logit_of_exp_minus_exp,
    maximum,
    newton,
    softplus,
)
from bayescop.compiler.expression import (
    ONE,
    ZERO,
    Expr,
    exp,
    expm1,
    log,
    log1p,
    stop_gradient,
    where,
)
from bayescop.families.gumbel import Gumbel
from bayescop.families.links.formulas import Corners
from bayescop.families.links.inversion import log_expm1, solve_growth
from bayescop.families.multivariate.archimedean import ArchimedeanFamily, Derivatives, log_geometric

_TERMS = 60


def _tau_formula(theta: Expr) -> Expr:
    """1 - a sum 1 / ((k + 1) (k + a)) over k >= 1, with a = 2 / theta.

    The end of the sum is its integral with Euler and Maclaurin's first two corrections.
    """
    a = 2 / theta
    head = sum((1 / ((k + a) * (k + 1)) for k in range(1, _TERMS)), start=ZERO)
    near = _TERMS + 0.5
    far = _TERMS - 0.5 + a
    integral = log1prel((a - 1) / near) / near
    first = (near + far) / (far * far * near**2)
    second = near**2 + far * far
    return 1 - a * (head + integral - first / 24 + first * second * 7 / (960 * near**2 * far * far))


def _theta_formula(tau: Expr) -> Expr:
    root = newton(lambda theta: _tau_formula(theta) - tau, (1 + tau) / (1 - tau), steps=4)
    # At tau = 0, rounding must not leave theta below 1.
    return root + stop_gradient(where(tau < 0, 0, maximum(1 - root, 0)))


def _tau(theta: Value) -> Value:
    return elementwise(_tau_formula, theta)


def _theta(tau: Value) -> Value:
    return elementwise(_theta_formula, tau)


THETA = Parameter("theta", at_least(1), Scale("tau", UNIT, _tau, _theta))


def logit_of_power(u: Expr, theta: Expr) -> Expr:
    """The logit of a = (1 - u)^theta."""
    return -(log(theta) + log_softplus(u) + log_exprel(theta * softplus(u)))


class Joe(ArchimedeanFamily):
    """The Joe copula: dependent in the upper tail only, and more lopsided than Gumbel's.

    On the unit square, with ``a = (1 - u)^theta`` and ``b = (1 - v)^theta``::

        C(u, v) = 1 - (a + b - a b)^(1 / theta)

    See Joe (2014), section 4.7.

    Parameters
    ----------
    theta
        At least 1, which is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Joe(tau=0.5)
    Joe(theta=2.856)
    """

    _parameters = (THETA,)
    _tau = staticmethod(_tau)
    _tail_coefficients = staticmethod(Gumbel._tail_coefficients)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        x = theta * softplus(u)
        y = theta * softplus(v)
        gap = x - y
        rest = -exp(-abs(gap)) * where(gap < 0, expm1(-x), expm1(-y))
        log_sum = log1p(rest) - where(gap < 0, x, y)
        total = where(gap < 0, exp(-x), exp(-y)) * (1 + rest)
        return (1 / theta - 2) * log_sum + (1 / theta - 1) * (x + y) + log((theta - 1) + total)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        logit_a = logit_of_power(u, theta)
        r = softplus(logit_a + theta * softplus(v))
        return logit_of_exp_minus((softplus(logit_a) + (theta - 1) * r) / theta)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        y = theta * softplus(v)
        r = solve_growth(theta * softplus(-w), theta - 1, exp(-y), ONE)
        return -logit_of_exp_minus_exp(log_softplus(y - log_expm1(r)) - log(theta))

    @staticmethod
    def _log_generator(u: Expr, theta: Expr) -> Expr:
        return log_softplus(logit_of_power(u, theta))

    @staticmethod
    def _log_generator_slope(u: Expr, theta: Expr) -> Expr:
        return log(theta) - (theta - 1) * softplus(u) + softplus(logit_of_power(u, theta))

    @staticmethod
    def _inverse_generator(log_s: Expr, theta: Expr) -> Expr:
        return -logit_of_exp_minus_exp(log_softplus(logit_of_exp_minus_exp(log_s)) - log(theta))

    @staticmethod
    def _derivatives(log_s: Expr, theta: Expr) -> Derivatives:
        log_x = logit_of_exp_minus_exp(log_s)
        log_first = log_x - softplus(log_x) / theta - log(theta)
        return Derivatives(log_first, 0, log_x, 0, 1, 1, -1 - 1 / theta)

    @staticmethod
    def _log_frailty(first: Array, second: Array, theta: Array) -> Array:
        """A Sibuya variable: geometric, with a chance that is Beta(1 / theta, 1 - 1 / theta)."""
        alpha = np.minimum(1 / theta, 1 - 1e-12)
        log_tiny = (log_expit(first) - np.log(np.sinc(alpha))) / alpha
        chance = np.maximum(betaincinv(alpha, 1 - alpha, expit(first)), 1e-300)
        return log_geometric(np.where(log_tiny < -30, log_tiny, np.log(chance)), second)

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 2, *Gumbel._tail_orders(theta)[1:]
