"""The Plackett copula, whose four quadrants always have the odds ratio theta (Plackett, 1965).

Its conditional's logit w satisfies sinh(w / 2) = k sinh((u + shift) / 2), for the logit u.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import SIGNED_UNIT, Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import asinh, minimum, newton, sigmoid, sign
from bayescop.compiler.expression import Expr, expm1, log, sqrt
from bayescop.compiler.polynomials import polynomial
from bayescop.families.links import measures as conditionals
from bayescop.families.links.family import ThetaFamily
from bayescop.families.links.link import Link


@cache
def _tau_series() -> list[float]:
    """tau has no closed form. In Yule's y, interpolate (tau - y) / (y - y^3) from quadrature."""

    def excess(squares: Array) -> Array:
        y = np.sqrt(squares)
        links = [conditionals.Linked(Link(Plackett, 0), [t]) for t in ((1 + y) / (1 - y)) ** 2]
        taus = conditionals.kendall_tau([conditionals.Factor(), *links])[0, 1:]
        return (taus - y) / (y - y**3)

    series = Chebyshev.interpolate(excess, 13, domain=[0, 1]).convert(kind=Polynomial)
    return [float(c) for c in series.coef]


def _tau_of_yule(y: Expr) -> Expr:
    return y + y * (1 - y * y) * polynomial(y * y, _tau_series())


def _tau_formula(theta: Expr) -> Expr:
    return _tau_of_yule((sqrt(theta) - 1) / (sqrt(theta) + 1))


def _theta_formula(tau: Expr) -> Expr:
    y = newton(lambda y: _tau_of_yule(y) - tau, tau, steps=4)
    return (1 + y) * (1 + y) / ((1 - y) * (1 - y))


def _tau(theta: Value) -> Value:
    return elementwise(_tau_formula, theta)


def _theta(tau: Value) -> Value:
    return elementwise(_theta_formula, tau)


def _ends(v: Expr, theta: Expr) -> tuple[Expr, Expr]:
    return theta * sigmoid(-v) + sigmoid(v), theta * sigmoid(v) + sigmoid(-v)


def _stretch(x: Expr, k: Expr) -> Expr:
    """2 asinh(k sinh(x / 2)), which is linear long before it would overflow."""
    size = minimum(abs(x), 300)
    return sign(x) * (2 * asinh(k * (expm1(size / 2) - expm1(-size / 2)) / 2) + (abs(x) - size))


class Plackett(ThetaFamily):
    """The Plackett copula: symmetric, of either sign, without tail dependence.

    On the unit square, with ``s = 1 + (theta - 1) (u + v)``::

        C(u, v) = (s - sqrt(s^2 - 4 theta (theta - 1) u v)) / (2 (theta - 1))

    See Plackett (1965).

    Parameters
    ----------
    theta
        The odds ratio, above 0; 1 is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Plackett(tau=0.5)
    Plackett(theta=11.4)
    """

    _parameters = (Parameter("theta", Interval(0), Scale("tau", SIGNED_UNIT, _tau, _theta)),)
    _signed = _bounded = True
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        a, b = _ends(v, theta)
        below = sigmoid(u)
        above = sigmoid(-u)
        gap = below * a - above * b
        return log(theta * (below * a + above * b)) - 1.5 * log(
            gap * gap + 4 * theta * below * above
        )

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        a, b = _ends(v, theta)
        return _stretch(u + log(a / b), sqrt(a * b / theta))

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        a, b = _ends(v, theta)
        return _stretch(w, sqrt(theta / (a * b))) - log(a / b)
