"""The BB8 copula (Joe, 2014, section 4.24).

With A = (1 - delta u)^theta, B likewise of v, and eta = 1 - (1 - delta)^theta, it is
C = (1 - P^(1 / theta)) / delta, where P = 1 - a (1 - B) and a = (1 - A) / eta.
"""

from dataclasses import replace

from bayescop.base.parameters import Interval, Parameter, Value
from bayescop.compiler.elementary import (
    TINY,
    log_softplus,
    logit_of_exp_minus,
    logit_of_exp_minus_exp,
    softplus,
)
from bayescop.compiler.expression import Expr, exp, expm1, log, log1p
from bayescop.families import joe
from bayescop.families.links.family import ThetaDeltaFamily
from bayescop.families.links.formulas import Corners, archimedean_tau

#: Theta is estimated as the tau that the copula would have at delta = 1.
_THETA = replace(
    joe.THETA, scale=replace(joe.THETA.scale, name="joe_tau", start=lambda tau: 0.2 + 0.8 * tau)
)
_DELTA = Parameter.plain("delta", Interval(0, 1, (False, True)), lambda tau: 0 * tau + 0.8)


def _logit_of_power(u: Expr, theta: Expr, delta: Expr) -> Expr:
    """The logit of A."""
    logit_delta_u = log(delta) + u - log1p((1 - delta) * exp(u))
    return joe.logit_of_power(logit_delta_u, theta)


def _logit_a(u: Expr, theta: Expr, delta: Expr) -> Expr:
    """log(1 - A) - log(A - (1 - delta)^theta), without the cancellation near u = 1."""
    log_rate = log(theta) + log_softplus(log(delta) - log(1 - delta + TINY) - softplus(u))
    return softplus(logit_of_exp_minus_exp(log_rate)) - _logit_of_power(u, theta, delta)


def _log_p_over_b(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
    return softplus(-softplus(_logit_a(u, theta, delta)) - _logit_of_power(v, theta, delta))


def _generator_over_slope(t: Expr, theta: Expr, delta: Expr) -> Expr:
    """phi / |phi'|, for the generator phi = -log a."""
    logit_power = _logit_of_power(t, theta, delta)
    log_generator = log_softplus(-_logit_a(t, theta, delta))
    return exp(log_generator - logit_power - softplus(-logit_power) / theta) / (theta * delta)


class BB8(ThetaDeltaFamily):
    """The BB8 or Joe-Frank copula: stronger in the upper tail, but not dependent in the limit.

    On the unit square, with ``eta = 1 - (1 - delta)^theta``::

        P = 1 - (1 - (1 - delta u)^theta) (1 - (1 - delta v)^theta) / eta
        C(u, v) = (1 - P^(1 / theta)) / delta

    See Joe (2014), section 4.24.

    Parameters
    ----------
    theta
        At least 1, which is independence.
    delta
        In (0, 1]. At 1 it is Joe's copula; near 0 it is Frank's, with the parameter theta delta.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        As a link, the number of variables.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.BB8(theta=2.856, delta=1).tau.round(3))
    0.5
    """

    _parameters = (_THETA, _DELTA)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        log_power_u = -softplus(-_logit_of_power(u, theta, delta))
        log_power_v = -softplus(-_logit_of_power(v, theta, delta))
        log_p = log_power_v + _log_p_over_b(u, v, theta, delta)
        eta = -expm1(theta * log(1 - delta + TINY))
        margins = log(delta / eta) + (1 - 1 / theta) * (log_power_u + log_power_v)
        return margins + (1 / theta - 2) * log_p + log((theta - 1) + exp(log_p))

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        minus_log_a = softplus(-_logit_a(u, theta, delta))
        return logit_of_exp_minus(minus_log_a + (1 - 1 / theta) * _log_p_over_b(u, v, theta, delta))

    @staticmethod
    def _tau(theta: Value, delta: Value) -> Value:
        return archimedean_tau(_generator_over_slope, theta, delta)

    @staticmethod
    def _tail_coefficients(theta: float, delta: float) -> Corners:
        return joe.Joe._tail_coefficients(theta) if delta == 1 else (0, 0, 0)

    @staticmethod
    def _tail_orders(theta: float, delta: float) -> Corners:
        return joe.Joe._tail_orders(theta) if delta == 1 else (2, 2, 2)
