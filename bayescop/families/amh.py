"""The Ali-Mikhail-Haq copula, C = u v / (1 - theta (1 - u) (1 - v)) (Nelsen, 2006, 4.2.3)."""

import math

import numpy as np

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import (
    TINY,
    log_softplus,
    logit_of_exp_minus_exp,
    maximum,
    newton,
    sigmoid,
    softplus,
)
from bayescop.compiler.expression import Expr, exp, expm1, log, log1p, stop_gradient, where
from bayescop.compiler.polynomials import polynomial
from bayescop.families.links.formulas import Corners
from bayescop.families.links.inversion import RationalOdds
from bayescop.families.multivariate.archimedean import (
    NEARLY_ZERO,
    ArchimedeanFamily,
    Derivatives,
    log_geometric,
)

_TAU_SERIES = [4 / (3 * k * (k + 1) * (k + 2)) for k in range(1, 15)]
_TAUS = Interval((5 - 8 * math.log(2)) / 3, 1 / 3, (True, False))


def _tau_formula(theta: Expr) -> Expr:
    closed = 1 - (theta + (1 - theta) * (1 - theta) * log1p(-theta)) / (1.5 * theta * theta)
    return where(abs(theta) < 0.1, theta * polynomial(theta, _TAU_SERIES), closed)


def _theta_formula(tau: Expr) -> Expr:
    root = newton(lambda theta: _tau_formula(theta) - tau, 4.5 * tau / (1 + 1.5 * tau), steps=4)
    return root + stop_gradient(maximum(-1 - root, 0))  # Rounding must not leave theta below -1.


def _tau(theta: Value) -> Value:
    return elementwise(_tau_formula, theta)


def _theta(tau: Value) -> Value:
    return elementwise(_theta_formula, tau)


def _odds(v: Expr, theta: Expr) -> RationalOdds:
    spread = 1 - theta * sigmoid(-v)
    slope = (1 + theta) * sigmoid(v) + (1 - theta) * sigmoid(-v)
    return RationalOdds(1 - theta, slope, spread * spread)


class AMH(ArchimedeanFamily):
    """The Ali-Mikhail-Haq copula: weak dependence, with tau between -0.18 and 1 / 3.

    On the unit square::

        C(u, v) = u v / (1 - theta (1 - u) (1 - v))

    See Nelsen (2006), family 4.2.3.

    Parameters
    ----------
    theta
        In [-1, 1); 0 is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.AMH(tau=0.2)
    AMH(theta=0.7135)
    """

    _parameters = (
        Parameter("theta", Interval(-1, 1, (True, False)), Scale("tau", _TAUS, _tau, _theta)),
    )
    _signed = _bounded = True
    _is_candidate = False  # Its dependence is too weak.
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        below = (1 - theta) * (1 - theta * sigmoid(-v))
        above = sigmoid(-u) * below + sigmoid(u) * _odds(v, theta).slope
        return log(above + TINY) - 3 * log1p(-theta * sigmoid(-u) * sigmoid(-v))

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        return _odds(v, theta).forward(u)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        return _odds(v, theta).backward(w)

    @staticmethod
    def _log_generator(u: Expr, theta: Expr) -> Expr:
        return log_softplus(log1p(-theta) - u)

    @staticmethod
    def _log_generator_slope(u: Expr, theta: Expr) -> Expr:
        return log1p(-theta) + softplus(-u) - log1p(-theta * sigmoid(-u))

    @staticmethod
    def _inverse_generator(log_s: Expr, theta: Expr) -> Expr:
        return log1p(-theta) + logit_of_exp_minus_exp(log_s)

    @staticmethod
    def _derivatives(log_s: Expr, theta: Expr) -> Derivatives:
        s = exp(log_s)
        log_rest = log((1 - theta) - theta * expm1(-s))
        log_x = log(theta + NEARLY_ZERO) - s - log_rest
        return Derivatives(log1p(-theta) - s - 2 * log_rest, 0, log_x, 0, 1, 1, 0)

    @staticmethod
    def _log_frailty(first: Array, second: Array, theta: Array) -> Array:
        return log_geometric(np.log1p(-theta), first)

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 2, 3 if theta == -1 else 2, 2
