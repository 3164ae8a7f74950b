"""The equations behind conditional quantiles that several families share."""

from typing import NamedTuple

from bayescop.compiler.elementary import (
    TINY,
    exprel,
    log1prel,
    log_exprel,
    maximum,
    minimum,
    newton,
    sigmoid,
)
from bayescop.compiler.expression import Expr, exp, expm1, log, log1p, sqrt, where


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


class RationalOdds(NamedTuple):
    """A conditional whose odds are o (o + offset) / (slope o + base), for the odds o of u."""

    offset: Expr
    slope: Expr
    base: Expr

    def forward(self, u: Expr) -> Expr:
        """The conditional's logit."""
        below = sigmoid(u)
        above = sigmoid(-u)
        return u + log(below + self.offset * above) - log(self.slope * below + self.base * above)

    def backward(self, w: Expr) -> Expr:
        """The logit of u: a quadratic's root, scaled so that nothing overflows or cancels."""
        small = exp(-abs(w))
        half = where(w < 0, small * self.slope - self.offset, self.slope - small * self.offset) / 2
        size = log(abs(half) + sqrt(half * half + small * self.base))
        return where(half > 0, maximum(w, 0) + size, minimum(w, 0) + log(self.base) - size)
