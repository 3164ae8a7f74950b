"""The Frank copula (Joe, 2014, section 4.5), whose conditional is logistic in theta v."""

import math

from scipy.special import expit, zeta

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import SIGNED_UNIT, Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import (
    log_add_exp,
    log_exprel,
    log_log1p_over,
    log_softplus,
    logit_of_exp_minus_exp,
    newton,
    sigmoid,
    sign,
    softplus,
)
from bayescop.compiler.expression import ZERO, Expr, exp, log, log1p_unit, where
from bayescop.compiler.polynomials import polynomial
from bayescop.families.multivariate.archimedean import (
    NEARLY_ZERO,
    ArchimedeanFamily,
    Derivatives,
    log_geometric,
)

_TAU_SERIES = [
    8 * (-1) ** (k + 1) * float(zeta(2 * k)) / ((2 * k + 1) * (2 * math.pi) ** (2 * k))
    for k in range(1, 17)
]


def _tau_formula(theta: Expr) -> Expr:
    """1 - 4 (1 - D(theta)) / theta, by the two series of the Debye function D."""
    size = abs(theta)
    beyond = sum((exp(-k * size) * (size / k + 1 / k**2) for k in range(1, 19)), start=ZERO)
    large = 1 - 4 / size * (1 - (math.pi**2 / 6 - beyond) / size)
    return where(size < 2, theta * polynomial(theta * theta, _TAU_SERIES), sign(theta) * large)


def _theta_formula(tau: Expr) -> Expr:
    start = tau * (9 - 5 * abs(tau)) / (1 - abs(tau))
    return newton(lambda theta: _tau_formula(theta) - tau, start, steps=5)


def _tau(theta: Value) -> Value:
    return elementwise(_tau_formula, theta)


def _theta(tau: Value) -> Value:
    return elementwise(_theta_formula, tau)


def _log_spread(u: Expr, theta: Expr) -> Expr:
    """log((1 - exp(-theta U)) / theta), for the U whose logit is `u`."""
    return log_exprel(-theta * sigmoid(u)) - softplus(-u)


def _logit_at_zero(u: Expr, theta: Expr) -> Expr:
    """The conditional's logit at v = 0, which is also the logit of exp(-generator)."""
    return theta * sigmoid(u) + _log_spread(u, theta) - _log_spread(-u, theta)


class Frank(ArchimedeanFamily):
    """The Frank copula: symmetric, of either sign, with the lightest tails.

    On the unit square::

        C(u, v) = -log(1 + (exp(-theta u) - 1) (exp(-theta v) - 1) / (exp(-theta) - 1)) / theta

    See Joe (2014), section 4.5.

    Parameters
    ----------
    theta
        Any number; 0 is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Frank(tau=0.5)
    Frank(theta=5.736)
    """

    _parameters = (Parameter("theta", Interval(), Scale("tau", SIGNED_UNIT, _tau, _theta)),)
    _preference = 5
    _reflects = _signed = _bounded = True
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        distance = abs(Frank._conditional(u, v, theta))
        log_slope = log_exprel(-theta) - _log_spread(u, theta) - _log_spread(-u, theta)
        return log_slope - distance - 2 * log1p_unit(exp(-distance))

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        return _logit_at_zero(u, theta) - theta * sigmoid(v)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        size = abs(theta)
        v = sign(theta) * v

        def log_quantile(w: Expr, v: Expr) -> Expr:
            return log_log1p_over(log_exprel(size) - softplus(size * sigmoid(-v) - w), size)

        return log_quantile(w, v) - log_quantile(-w, -v)

    @staticmethod
    def _log_generator(u: Expr, theta: Expr) -> Expr:
        return log_softplus(-_logit_at_zero(u, theta))

    @staticmethod
    def _log_generator_slope(u: Expr, theta: Expr) -> Expr:
        return -theta * sigmoid(u) - _log_spread(u, theta)

    @staticmethod
    def _inverse_generator(log_s: Expr, theta: Expr) -> Expr:
        return Frank._inverse_conditional(logit_of_exp_minus_exp(log_s), ZERO - 700, theta)

    @staticmethod
    def _derivatives(log_s: Expr, theta: Expr) -> Derivatives:
        s = exp(log_s)
        log_first = log_exprel(-theta) - s - log_add_exp(log_s + log_exprel(-s), -theta - s)
        return Derivatives(log_first, 0, log_first + log(theta + NEARLY_ZERO), 0, 1, 1, -1)

    @staticmethod
    def _log_frailty(first: Array, second: Array, theta: Array) -> Array:
        """A logarithmic variable, as a mixture of geometric ones (Kemp, 1981)."""
        return log_geometric(-theta * expit(first), second)
