"""The Farlie-Gumbel-Morgenstern copula, C = u v (1 + theta (1 - u) (1 - v))."""

from bayescop.base.parameters import Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import TINY, sigmoid
from bayescop.compiler.expression import ONE, Expr, log
from bayescop.families.links.family import ThetaFamily
from bayescop.families.links.formulas import Corners
from bayescop.families.links.inversion import RationalOdds


def _tau(theta: Value) -> Value:
    return theta / 4.5


def _odds(v: Expr, theta: Expr) -> RationalOdds:
    """Its offset and slope are the density at u = 0 and at u = 1."""
    low, high = (
        (1 + theta) * sigmoid(side * v) + (1 - theta) * sigmoid(-side * v) for side in (-1, 1)
    )
    return RationalOdds(low, high, ONE)


class FGM(ThetaFamily):
    """The Farlie-Gumbel-Morgenstern copula: weak dependence, with tau at most 2 / 9 in size.

    On the unit square::

        C(u, v) = u v (1 + theta (1 - u) (1 - v))

    See Nelsen (2006), section 3.2.5.

    Parameters
    ----------
    theta
        In [-1, 1]; 0 is independence.
    tau
        Kendall's tau, in place of `theta`.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.FGM(tau=0.2)
    FGM(theta=0.9)
    """

    _parameters = (
        Parameter(
            "theta",
            Interval(-1, 1, (True, True)),
            Scale("tau", Interval(-2 / 9, 2 / 9, (True, True)), _tau, lambda tau: 4.5 * tau),
        ),
    )
    _reflects = _signed = _bounded = True
    _is_candidate = False  # Its dependence is too weak.
    _tau = staticmethod(_tau)

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr) -> Expr:
        odds = _odds(v, theta)
        return log(sigmoid(-u) * odds.offset + sigmoid(u) * odds.slope + TINY)

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr) -> Expr:
        return _odds(v, theta).forward(u)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr) -> Expr:
        return _odds(v, theta).backward(w)

    @staticmethod
    def _tail_orders(theta: float) -> Corners:
        return 2 + (theta == -1), 2 + (theta == -1), 2 + (theta == 1)
