"""Formulas for sums of independent standard exponential variables, smooth where scales meet."""

import math

from bayescop.compiler.elementary import exprel, log_add_exp, maximum, minimum, newton, softplus
from bayescop.compiler.expression import ONE, Expr, exp, expm1, log, log1p, sqrt, where


def log_integral(t: Expr, k: Expr) -> Expr:
    """The logarithm of the integral of exp(k s) over s from 0 to t."""
    x = k * t
    return maximum(x, 0) + log(where(abs(x) < 1, t * exprel(-abs(x)), -expm1(-abs(x)) / abs(k)))


def _sum_logit(near: Expr, far: Expr) -> Expr:
    """The logit of P(E / near + E' / far <= 1), for near <= far."""
    extra = near * exprel(near - far)
    series = 0.5 * ONE
    power = ONE
    term = ONE
    for order in range(1, 10):  # Near zero the closed form cancels.
        power = power * far
        term = near * term + power
        series += (-1) ** order / math.factorial(order + 2) * term
    below = where(far < 0.1, near * far * series, -expm1(-near) - exp(-near) * extra)
    return log(below) + near - log1p(extra)


def margin_logit(w: Expr, alpha: Expr) -> Expr:
    """The logit of P(alpha E0 + E <= w)."""
    return _sum_logit(w / maximum(alpha, 1), w / minimum(alpha, 1))


def quantile(u: Expr, alpha: Expr) -> Expr:
    """The inverse of `margin_logit`."""
    large = maximum(alpha, 1)
    rate = softplus(u)
    ratio = minimum(alpha, 1) / large
    bound = rate + sqrt(2 * ratio * rate)
    start = rate + log1p(bound * exprel(bound - bound / ratio))
    log_near = newton(lambda z: _sum_logit(exp(z), exp(z) / ratio) - u, log(start), steps=4)
    return large * exp(log_near)


def race(t: Expr, up: Expr, more: Expr | None, down: Expr) -> tuple[Expr, Expr, Expr]:
    """For X = up E + more E' - down E'': log P(X > t), log P(X <= t) and the log-density at t."""
    first = up / (up + down)
    second = down / (up + down)
    log_first = log(first) - t / up
    if more is None:
        log_below = log(second)
        log_above = log_first
        log_density = log_first - log(up)
    else:
        log_below = log(second * down / (more + down))
        log_density = log_add_exp(
            log_first + log_integral(t, 1 / up - 1 / more) - log(up * more),
            log_below - log(down) - t / more,
        )
        log_above = log_add_exp(log_first, log(more) + log_density)
    log_below += t / down
    log_rest = log(-expm1(where(t > 0, log_above, log_below)))
    return (
        where(t > 0, log_above, log_rest),
        where(t > 0, log_rest, log_below),
        where(t > 0, log_density, log_below - log(down)),
    )
