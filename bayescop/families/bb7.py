"""The BB7 copula (Joe, 2014, section 4.23).

With a = 1 - (1 - u)^theta and b likewise of v, it is C = 1 - (1 - K)^(1 / theta), where K is the
Clayton copula of a and b.
"""

from typing import NamedTuple

from bayescop.base.parameters import Value
from bayescop.compiler.elementary import (
    TINY,
    log_exprel,
    log_log1p_over,
    log_softplus,
    logit_of_exp_minus,
    softplus,
)
from bayescop.compiler.expression import Expr, exp, log
from bayescop.families import clayton, joe
from bayescop.families.links.family import ThetaDeltaFamily, one_tail
from bayescop.families.links.formulas import Corners, archimedean_tau


class _Terms(NamedTuple):
    """What the density and the conditional share."""

    log_k: Expr
    log_one_minus_k: Expr
    minus_log_conditional: Expr


def _terms(u: Expr, v: Expr, theta: Expr, delta: Expr) -> _Terms:
    logit_a = -joe.logit_of_power(u, theta)
    logit_b = -joe.logit_of_power(v, theta)
    log_b = -softplus(-logit_b)
    log_generator = clayton.Clayton._log_generator(logit_a, delta)
    log_drop = log_log1p_over(log_generator + delta * log_b, delta)
    drop = exp(log_drop)  # log(b / K)
    rise = softplus(logit_b + log_drop + log_exprel(-drop))  # log((1 - K) / (1 - b))
    return _Terms(
        log_k=log_b - drop,
        log_one_minus_k=rise - theta * softplus(v),
        minus_log_conditional=(1 + delta) * drop + (1 - 1 / theta) * rise,
    )


def _generator_over_slope(t: Expr, theta: Expr, delta: Expr) -> Expr:
    """phi / |phi'|, for the generator phi = (a^-delta - 1) / delta."""
    logit_rest = joe.logit_of_power(t, theta)
    x = softplus(logit_rest)  # -log a
    log_saturated = log_softplus(logit_rest) + log_exprel(-delta * x)
    return exp(log_saturated - x + (theta - 1) * softplus(t)) / theta


class BB7(ThetaDeltaFamily):
    """The BB7 or Joe-Clayton copula, in which each tail's dependence has a parameter to itself.

    On the unit square, with ``a = 1 - (1 - u)^theta`` and ``b = 1 - (1 - v)^theta``::

        C(u, v) = 1 - (1 - (a^-delta + b^-delta - 1)^(-1 / delta))^(1 / theta)

    See Joe (2014), section 4.23.

    Parameters
    ----------
    theta
        At least 1, which is Clayton's copula. The upper tail coefficient is 2 - 2^(1 / theta).
    delta
        At least 0, which is Joe's copula. The lower tail coefficient is 2^(-1 / delta).
    rotation
        0, 90, 180 or 270 degrees.
    dim
        As a link, the number of variables.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.BB7(theta=2, delta=1).tau.round(3))
    0.5
    """

    _parameters = (one_tail("theta", "upper", joe.THETA), one_tail("delta", "lower", clayton.THETA))

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        terms = _terms(u, v, theta, delta)
        of_u = (1 + delta) * softplus(joe.logit_of_power(u, theta)) - (theta - 1) * softplus(u)
        bracket = (theta - 1) * exp(terms.log_k) + theta * (1 + delta) * exp(terms.log_one_minus_k)
        joint = delta * terms.log_k - terms.log_one_minus_k - terms.minus_log_conditional
        return of_u + joint + log(bracket + TINY)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        return logit_of_exp_minus(_terms(u, v, theta, delta).minus_log_conditional)

    @staticmethod
    def _tau(theta: Value, delta: Value) -> Value:
        return archimedean_tau(_generator_over_slope, theta, delta)

    @staticmethod
    def _tail_coefficients(theta: float, delta: float) -> Corners:
        return clayton.Clayton._tail_coefficients(delta)[0], joe.Joe._tail_coefficients(theta)[1], 0

    @staticmethod
    def _tail_orders(theta: float, delta: float) -> Corners:
        _, upper, discordant = joe.Joe._tail_orders(theta)
        return clayton.Clayton._tail_orders(delta)[0], upper, discordant + delta
