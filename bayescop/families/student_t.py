"""Student's t copula. Its formulas use the angles of `bayescop.compiler.student`."""

import math
from typing import Any

from scipy.special import stdtr

from bayescop.base.parameters import Interval, Parameter, Scale, Value
from bayescop.compiler.elementary import asinh, log_cosh, minimum, sign, tanh
from bayescop.compiler.expression import Expr, exp, log, log1p
from bayescop.compiler.student import log_beta_half, student_angle, student_logit
from bayescop.families.gaussian import residual_scale
from bayescop.families.links.formulas import Corners
from bayescop.families.multivariate.elliptical import RHO, EllipticalFamily


def _reciprocal(x: Value) -> Value:
    return 1 / x


NU = Parameter(
    "nu",
    Interval(0),
    Scale("inverse_nu", Interval(0, 1), _reciprocal, _reciprocal, lambda tau: 0 * tau + 0.15),
    moves_tau=False,
)


def _split(log_size: Expr) -> tuple[Expr, Expr]:
    """A size as a factor whose square cannot overflow, and the logarithm of the rest."""
    capped = minimum(log_size, 300)
    return exp(capped), log_size - capped


def _residual(u: Expr, v: Expr, rho: Expr, nu: Expr) -> tuple[Expr, Expr]:
    """The sinh of U's angle given V, which has nu + 1 degrees of freedom, as in `_split`."""
    x = student_angle(u, nu)
    y = student_angle(v, nu)
    scale = residual_scale(rho)
    ratio, excess = _split(log_cosh(x) - log_cosh(y))
    return tanh(x) / scale * ratio - rho * tanh(y) / scale, excess


class StudentT(EllipticalFamily):
    """Student's t copula: symmetric, of either sign, with dependence in all four corners.

    On the unit cube, for a multivariate t vector T whose margins have the quantile function q::

        C(u_1, ..., u_d) = P(T_1 <= q(u_1), ..., T_d <= q(u_d))

    See Joe (2014), section 4.13.

    Parameters
    ----------
    rho
        The correlation, in (-1, 1).
    nu
        The degrees of freedom, above 0. MPL keeps its estimate above 1.
    tau
        Kendall's tau, in place of `rho`.
    corr
        A whole correlation matrix in place of `rho`, or ``"estimate"``. Without it, all pairs of
        variables have the same correlation.
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.StudentT(tau=0.5, nu=4).tail_dependence().lower[0, 1].round(3))
    0.397
    """

    _parameters = (RHO, NU)
    _preference = 4

    def __init__(
        self,
        rho: Any = None,
        nu: Any = None,
        *,
        tau: Any = None,
        corr: Any = None,
        rotation: int = 0,
        dim: int | None = None,
    ) -> None:
        super().__init__(rho, nu, tau=tau, corr=corr, rotation=rotation, dim=dim)

    @staticmethod
    def _log_density(u: Expr, v: Expr, rho: Expr, nu: Expr) -> Expr:
        sinh, excess = _residual(u, v, rho, nu)
        constant = log_beta_half(nu) - log_beta_half(nu + 1) - log(residual_scale(rho))
        margins = (constant + (nu + 1) * log_cosh(student_angle(u, nu))) - log_cosh(
            student_angle(v, nu)
        )
        return margins - (nu + 2) * (0.5 * log1p(sinh * sinh) + excess)

    @staticmethod
    def _conditional(u: Expr, v: Expr, rho: Expr, nu: Expr) -> Expr:
        sinh, excess = _residual(u, v, rho, nu)
        return student_logit(asinh(sinh) + sign(sinh) * excess, nu + 1)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, rho: Expr, nu: Expr) -> Expr:
        residual = student_angle(w, nu + 1)
        y = student_angle(v, nu)
        direction = rho * tanh(y) * exp(-log_cosh(residual)) + residual_scale(rho) * tanh(residual)
        size, excess = _split(log_cosh(y) + log_cosh(residual))
        return student_logit(asinh(direction * size) + sign(direction) * excess, nu)

    @staticmethod
    def _tail_coefficients(rho: float, nu: float) -> Corners:
        same, opposite = (
            2 * stdtr(nu + 1, -math.sqrt((nu + 1) * (1 - r) / (1 + r))) for r in (rho, -rho)
        )
        return same, same, opposite

    @staticmethod
    def _tail_orders(rho: float, nu: float) -> Corners:
        return 1, 1, 1
