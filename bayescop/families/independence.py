"""The independence copula."""

from bayescop.families.base import Family
from bayescop.families.formulas import Corners
from bayescop.kernels.expression import ZERO, Expr


class Independence(Family):
    """No dependence. As a link, it leaves a variable untouched by the factor.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Independence().cdf([[0.5, 0.2]]).round(12)
    array([0.1])
    """

    _parameters = ()

    def __init__(self, *, rotation: int = 0, dim: int | None = None) -> None:
        super().__init__(rotation=rotation, dim=dim)

    @staticmethod
    def _log_density(u: Expr, v: Expr) -> Expr:
        return ZERO

    @staticmethod
    def _conditional(u: Expr, v: Expr) -> Expr:
        return u

    _inverse_conditional = _conditional

    @staticmethod
    def _tau() -> float:
        return 0.0

    @staticmethod
    def _tail_coefficients() -> Corners:
        return 0, 0, 0

    @staticmethod
    def _tail_orders() -> Corners:
        return 2, 2, 2
