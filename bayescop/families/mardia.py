"""Mardia's copula, a mixture of the two Frechet bounds and independence (Nelsen, 2006, 2.4)."""

import math

import numpy as np

from bayescop.arrays import Array
from bayescop.base.parameters import Interval, Parameter, Scale, Value, namespace
from bayescop.compiler.elementary import TINY, sigmoid
from bayescop.compiler.expression import Expr, log, where
from bayescop.families.links.family import ThetaFamily
from bayescop.families.links.formulas import Corners

_RANGE = Interval(-1, 1, (True, True))


def _tau(theta: Value) -> Value:
    return theta**3 * (theta**2 + 2) / 3


def _theta(tau: Value) -> Value:
    theta = 1.0
    for _ in range(25):  # Each step cuts the error to at most 2 / 9.
        theta = (3 * abs(tau) / (2 + theta**2)) ** (1 / 3)
    return namespace(tau).sign(tau) * theta


def _weights(theta: Value) -> tuple[Value, Value, Value]:
    """Those of the diagonal, of independence and of the other diagonal."""
    square = theta * theta
    return square * (1 + theta) / 2, 1 - square, square * (1 - theta) / 2


class Mardia(ThetaFamily):
    """Mardia's copula, which has mass on both diagonals and so no density.

    On the unit square::

        C(u, v) = theta^2 (1 + theta) / 2 min(u, v) + (1 - theta^2) u v
                  + theta^2 (1 - theta) / 2 max(u + v - 1, 0)

    See Nelsen (2006), exercise 2.4.

    Parameters
    ----------
    theta
        In [-1, 1]; 0 is independence, and the ends are perfect dependence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Mardia(0.5).cdf([[0.5, 0.5]])
    array([0.28125])
    """

    _parameters = (Parameter("theta", _RANGE, Scale("tau", _RANGE, _tau, _theta)),)
    _signed = True
    _tau = staticmethod(_tau)

    @staticmethod
    def _singular_cdf(u: Array, v: Array, theta: Array) -> Array:
        together, apart, opposed = _weights(theta)
        return together * np.minimum(u, v) + apart * u * v + opposed * np.maximum(u + v - 1, 0)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        together, apart, opposed = _weights(theta)
        below = where(u < v, 0, together) + apart * sigmoid(u) + where(u < -v, 0, opposed)
        above = where(u < v, together, 0) + apart * sigmoid(-u) + where(u < -v, opposed, 0)
        return log(below + TINY) - log(above + TINY)

    @staticmethod
    def _tail_coefficients(theta: float) -> Corners:
        together, _, opposed = _weights(theta)
        return together, together, opposed

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        together, apart, opposed = _weights(theta)
        same, other = (1 if mass else 2 if apart else math.inf for mass in (together, opposed))
        return same, same, other
