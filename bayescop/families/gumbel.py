"""The Gumbel copula, C = exp(-(x^theta + y^theta)^(1 / theta)) with x = -log u, y = -log v.

See Joe (2014), section 4.8.
"""

import numpy as np
from scipy.special import expit, log_expit, xlogy

from bayescop.arrays import Array
from bayescop.base.parameters import UNIT, Parameter, Scale, Value, at_least
from bayescop.compiler.elementary import (
    log_softplus,
    logit_of_exp_minus,
    logit_of_exp_minus_exp,
    maximum,
    softplus,
)
from bayescop.compiler.expression import ZERO, Expr, exp, expm1, expm1_short, log, log1p_unit, where
from bayescop.families.links.formulas import Corners
from bayescop.families.links.inversion import log_expm1, solve_growth
from bayescop.families.multivariate.archimedean import ArchimedeanFamily, Derivatives


def _tau(theta: Value) -> Value:
    return 1 - 1 / theta


THETA = Parameter("theta", at_least(1), Scale("tau", UNIT, _tau, lambda tau: 1 / (1 - tau)))


def log_norm_over_max(gap: Expr, power: Expr) -> Expr:
    """log((x^power + y^power)^(1 / power) / max(x, y)), from gap = log(x / y)."""
    return log1p_unit(exp(-power * abs(gap))) / power


def _log_norm_over_y(u: Expr, v: Expr, theta: Expr) -> Expr:
    gap = log_softplus(-u) - log_softplus(-v)
    return maximum(gap, 0) + log_norm_over_max(gap, theta)


class Gumbel(ArchimedeanFamily):
    """The Gumbel copula: dependent in the upper tail; with ``rotation=180``, in the lower.

    On the unit cube::

        C(u_1, ..., u_d) = exp(-((-log u_1)^theta + ... + (-log u_d)^theta)^(1 / theta))

    See Joe (2014), section 4.8.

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
    >>> bc.Gumbel(tau=0.5, rotation=180)
    Gumbel(theta=2, rotation=180)
    """

    _parameters = (THETA,)
    _preference = 2
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        """c = C (x y)^(theta - 1) A^(1 - 2 theta) (A + theta - 1) / (u v), with A = -log C.

        Here r = log(A / y). The brackets keep the terms in u alone and in v alone together.
        """
        log_x = log_softplus(-u)
        log_y = log_softplus(-v)
        r = _log_norm_over_y(u, v, theta)
        larger = where(log_x - log_y < 0, softplus(-v), softplus(-u))
        norm = larger + larger * expm1_short(log_norm_over_max(log_x - log_y, theta))
        separable = (softplus(-u) + (theta - 1) * log_x) + (softplus(-v) - theta * log_y)
        return separable - norm + (1 - 2 * theta) * r + log((theta - 1) + norm)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        y = softplus(-v)
        r = _log_norm_over_y(u, v, theta)
        norm_minus_y = where(r < 1, y * expm1(r), exp(log_softplus(-v) + r) - y)
        return logit_of_exp_minus(norm_minus_y + (theta - 1) * r)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        r = solve_growth(softplus(-w), theta - 1, softplus(-v), ZERO)
        return logit_of_exp_minus_exp(log_softplus(-v) + log_expm1(theta * r) / theta)

    @staticmethod
    def _log_generator(u: Expr, theta: Expr) -> Expr:
        return theta * log_softplus(-u)

    @staticmethod
    def _log_generator_slope(u: Expr, theta: Expr) -> Expr:
        return log(theta) + (theta - 1) * log_softplus(-u) + softplus(-u)

    @staticmethod
    def _inverse_generator(log_s: Expr, theta: Expr) -> Expr:
        return logit_of_exp_minus_exp(log_s / theta)

    @staticmethod
    def _derivatives(log_s: Expr, theta: Expr) -> Derivatives:
        log_x = log_s / theta
        log_first = log_x - exp(log_x) - log(theta) - log_s
        return Derivatives(log_first, -log_s, log_x, 1, -1 / theta, 0, 1 / theta)

    @staticmethod
    def _log_frailty(first: Array, second: Array, theta: Array) -> Array:
        """A positive stable variable (Kanter, 1975)."""
        angle = np.pi * expit(first)
        ratio = np.sin((1 - 1 / theta) * angle) / -log_expit(second)
        return np.asarray(
            np.log(np.sin(angle / theta)) - theta * np.log(np.sin(angle)) + xlogy(theta - 1, ratio)
        )

    @staticmethod
    def _tail_coefficients(theta: float) -> Corners:
        return 0, 2 - 2 ** (1 / theta), 0

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 2 ** (1 / theta), 1 if theta > 1 else 2, 1 + theta
