"""The Clayton copula, C = (u^-theta + v^-theta - 1)^(-1 / theta) (Joe, 2014, section 4.6)."""

import numpy as np
from scipy.special import expit, gammaincinv, log_expit

from bayescop.arrays import Array
from bayescop.base.parameters import UNIT, Parameter, Scale, Value, at_least
from bayescop.compiler.elementary import (
    exprel,
    log1prel_unit,
    log_exprel,
    log_log1p_over,
    log_softplus,
    logit_of_exp_minus,
    logit_of_exp_minus_exp,
    maximum,
    softplus,
)
from bayescop.compiler.expression import Expr, exp, log1p, where
from bayescop.families.links.formulas import Corners
from bayescop.families.multivariate.archimedean import ArchimedeanFamily, Derivatives


def _tau(theta: Value) -> Value:
    return theta / (theta + 2)


THETA = Parameter("theta", at_least(0), Scale("tau", UNIT, _tau, lambda tau: 2 * tau / (1 - tau)))


def saturated(x: Expr, theta: Expr) -> Expr:
    """(1 - exp(-theta x)) / theta, which is x at theta = 0."""
    return x * exprel(-theta * x)


def _log_v_over_cdf(x: Expr, y: Expr, theta: Expr) -> Expr:
    """log(v / C), from x = -log u and y = -log v."""
    gap = x - y
    share = exp(-theta * abs(gap)) * where(gap < 0, saturated(x, theta), saturated(y, theta))
    return maximum(gap, 0) + share * log1prel_unit(theta * share)


class Clayton(ArchimedeanFamily):
    """The Clayton copula: dependent in the lower tail only.

    On the unit cube::

        C(u_1, ..., u_d) = (u_1^-theta + ... + u_d^-theta - d + 1)^(-1 / theta)

    See Joe (2014), section 4.6.

    Parameters
    ----------
    theta
        At least 0, which is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Clayton(tau=-0.5, rotation=90)
    Clayton(theta=2, rotation=90)
    """

    _parameters = (THETA,)
    _preference = 6
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        x = softplus(-u)
        y = softplus(-v)
        margins = (log1p(theta) + (1 + theta) * x) - theta * y
        return margins - (1 + 2 * theta) * _log_v_over_cdf(x, y, theta)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        return logit_of_exp_minus((1 + theta) * _log_v_over_cdf(softplus(-u), softplus(-v), theta))

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        log_rate = log_softplus(-w) - log1p(theta)
        log_generator = theta * softplus(-v) + log_rate + log_exprel(theta * exp(log_rate))
        return Clayton._inverse_generator(log_generator, theta)

    @staticmethod
    def _log_generator(u: Expr, theta: Expr) -> Expr:
        """log((u^-theta - 1) / theta)."""
        return log_softplus(-u) + log_exprel(theta * softplus(-u))

    @staticmethod
    def _log_generator_slope(u: Expr, theta: Expr) -> Expr:
        return (1 + theta) * softplus(-u)

    @staticmethod
    def _inverse_generator(log_s: Expr, theta: Expr) -> Expr:
        return logit_of_exp_minus_exp(log_log1p_over(log_s, theta))

    @staticmethod
    def _derivatives(log_s: Expr, theta: Expr) -> Derivatives:
        log_cdf = -exp(log_log1p_over(log_s, theta))
        return Derivatives((1 + theta) * log_cdf, theta * log_cdf, -np.inf, theta, 1, 0, 0)

    @staticmethod
    def _log_frailty(first: Array, second: Array, theta: Array) -> Array:
        """A gamma variable of shape 1 / theta, through one of a larger shape lest it underflow."""
        theta = np.maximum(theta, 1e-12)
        larger = gammaincinv(1 / theta + 1, expit(first))
        return np.asarray(np.log(theta * larger) + theta * log_expit(second))

    @staticmethod
    def _tail_coefficients(theta: float) -> Corners:
        return 2 ** (-1 / theta) if theta else 0, 0, 0

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 1 if theta else 2, 2, 2 + theta
