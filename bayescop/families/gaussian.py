"""The Gaussian copula."""

from typing import Any

from bayescop.compiler.expression import Expr, log, sqrt
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.families.links.formulas import Corners
from bayescop.families.multivariate.elliptical import RHO, EllipticalFamily


def residual_scale(rho: Expr) -> Expr:
    """sqrt(1 - rho^2), accurate near perfect dependence."""
    return sqrt((1 - rho) * (1 + rho))


def _residual(u: Expr, v: Expr, rho: Expr) -> Expr:
    scale = residual_scale(rho)
    return normal_score(u) / scale - rho * normal_score(v) / scale


class Gaussian(EllipticalFamily):
    """The Gaussian copula: symmetric, of either sign, without tail dependence.

    On the unit cube, for correlated standard normals Z with the quantile function q::

        C(u_1, ..., u_d) = P(Z_1 <= q(u_1), ..., Z_d <= q(u_d))

    See Joe (2014), section 4.3.

    Parameters
    ----------
    rho
        The correlation, in (-1, 1).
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
    >>> bc.Gaussian(tau=0.5)
    Gaussian(rho=0.7071)
    """

    _parameters = (RHO,)
    _preference = 1

    def __init__(
        self,
        rho: Any = None,
        *,
        tau: Any = None,
        corr: Any = None,
        rotation: int = 0,
        dim: int | None = None,
    ) -> None:
        super().__init__(rho, tau=tau, corr=corr, rotation=rotation, dim=dim)

    @staticmethod
    def _log_density(u: Expr, v: Expr, rho: Expr) -> Expr:
        x = normal_score(u)
        residual = _residual(u, v, rho)
        return (0.5 * x * x - log(residual_scale(rho))) - 0.5 * residual * residual

    @staticmethod
    def _conditional(u: Expr, v: Expr, rho: Expr) -> Expr:
        return normal_logit(_residual(u, v, rho))

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, rho: Expr) -> Expr:
        return normal_logit(rho * normal_score(v) + residual_scale(rho) * normal_score(w))

    @staticmethod
    def _tail_orders(rho: float) -> Corners:
        return 2 / (1 + rho), 2 / (1 + rho), 2 / (1 - rho)
