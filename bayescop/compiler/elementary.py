"""Elementary functions that keep their digits, and their derivatives, at the extremes."""

import math
from collections.abc import Callable

from bayescop.compiler.expression import (
    Expr,
    Real,
    derivative,
    exp,
    expm1,
    log,
    log1p,
    log1p_unit,
    sqrt,
    stop_gradient,
    where,
    with_slope,
)
from bayescop.compiler.lanes import SERIES
from bayescop.compiler.polynomials import polynomial

#: Added to a probability or a rate that may underflow, so that its logarithm stays finite.
TINY = 1e-300


def minimum(a: Expr, b: Real) -> Expr:
    """The smaller of two values."""
    return where(a < b, a, b)


def maximum(a: Expr, b: Real) -> Expr:
    """The larger of two values."""
    return where(a < b, b, a)


def sign(x: Expr) -> Expr:
    """-1 for negative values and 1 for the others, so that ``abs(x) == sign(x) * x``."""
    return where(x < 0, -1, 1)


def sigmoid(x: Expr) -> Expr:
    """The probability whose logit is `x`."""
    small = exp(-abs(x))
    return where(x < 0, small, 1) / (1 + small)


def softplus(x: Expr) -> Expr:
    """log(1 + exp(x)): for the logit x of u, ``-log(1 - u)``; and ``-log(u)`` at -x."""
    return with_slope(
        lambda t: maximum(t, 0) + log1p_unit(exp(-abs(t))), x, sigmoid(stop_gradient(x))
    )


def log_logistic(x: Expr) -> Expr:
    """The log-density of a uniform variable's logit."""
    return -softplus(x) - softplus(-x)


def log_add_exp(a: Expr, b: Expr) -> Expr:
    """log(exp(a) + exp(b))."""
    return maximum(a, b) + log1p_unit(exp(-abs(a - b)))


def log_between(a: Expr, b: Expr) -> Expr:
    """The logarithm of the gap between two probabilities with these logits, in either order."""
    high = maximum(a, b)
    low = minimum(a, b)
    return log(1e-100 - expm1(low - high)) - softplus(-high) - softplus(low)


def log_softplus(x: Expr) -> Expr:
    """log(softplus(x)), also where softplus underflows."""
    return where(x < -40, x, log(softplus(x)))


def exprel(x: Expr) -> Expr:
    """(exp(x) - 1) / x, smooth through zero."""
    series = polynomial(x, [1 / math.factorial(k + 1) for k in range(7)])
    return where(abs(x) < 0.01, series, expm1(x) / x)


def log1prel(x: Expr) -> Expr:
    """log(1 + x) / x, smooth through zero."""
    series = polynomial(x, [(-1) ** k / (k + 1) for k in range(5)])
    return where(abs(x) < 5e-4, series, log1p(x) / x)


def log1prel_unit(x: Expr) -> Expr:
    """`log1prel` for x in [0, 1], at half the cost."""
    share = 1 / (2 + stop_gradient(x))
    series = SERIES[16].atanh_wide
    s = stop_gradient(x) * share
    value = share * polynomial(s * s, series)
    bend = polynomial(s * s, [power * term for power, term in enumerate(series)][1:])
    return with_slope(lambda _: value, x, share * (4 * s * share * share * bend - value))


def log_exprel(x: Expr) -> Expr:
    """log(exprel(x)), without overflow."""
    return maximum(x, 0) + log(exprel(-abs(x)))


def log_log1p_over(log_x: Expr, k: Expr) -> Expr:
    """log(log1p(k x) / k) for k >= 0, from log x, without overflow."""
    small = k * exp(log_x)
    return where(small < 1, log_x + log(log1prel(small)), log(softplus(log(k) + log_x) / k))


def logit_of_exp_minus(rate: Expr) -> Expr:
    """The logit of exp(-rate)."""
    return -rate - log(TINY - expm1(-rate))


def logit_of_exp_minus_exp(log_rate: Expr) -> Expr:
    """The logit of exp(-exp(log_rate)), also where the rate underflows."""
    return -log_rate - log_exprel(exp(log_rate))


def log_cosh(x: Expr) -> Expr:
    """log(cosh(x)), without overflow."""
    return abs(x) + log1p(0.5 * expm1(-2 * abs(x)))


def tanh(x: Expr) -> Expr:
    """The hyperbolic tangent."""
    shrunk = expm1(-2 * abs(x))
    return -sign(x) * shrunk / (2 + shrunk)


def asinh(x: Expr) -> Expr:
    """The inverse hyperbolic sine."""
    return sign(x) * log1p(abs(x) + x * x / (1 + sqrt(1 + x * x)))


def newton(residual: Callable[[Expr], Expr], start: Expr, steps: int) -> Expr:
    """A root of `residual` after a fixed number of steps, since a vector loop cannot stop early.

    Only the last step is differentiated, which gives the implicit function's derivative.
    """
    root = start
    for _ in range(steps):
        root = stop_gradient(root)
        value = residual(root)
        root = root - value / stop_gradient(derivative(value, root))
    return root
