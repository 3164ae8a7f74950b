"""The equation behind the conditional quantiles of Gumbel, Joe and BB1."""

from bayescop.kernels.elementary import TINY, exprel, log1prel, log_exprel, minimum, newton
from bayescop.kernels.expression import Expr, expm1, log, log1p


def solve_growth(target: Expr, slope: Expr, scale: Expr, damping: Expr) -> Expr:
    """The r > 0 at which ``slope r + log1p(damping scale expm1(r)) / damping`` is `target`.

    With ``damping * scale <= 1`` this is convex in r, so Newton's method falls steadily from an
    upper bound: the root of the tangent at zero, or of the second term alone.
    """

    def residual(r: Expr) -> Expr:
        growth = scale * expm1(r)
        return slope * r + growth * log1prel(damping * growth) - target

    second_alone = log1p(target * exprel(damping * target) / scale)
    return newton(residual, minimum(target / (slope + scale), second_alone), steps=10)


def log_expm1(x: Expr) -> Expr:
    """log(exp(x) - 1) for positive x."""
    return log(x + TINY) + log_exprel(x)
