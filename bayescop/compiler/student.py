"""Student's t distribution, with probabilities on the logit scale.

A value x is held as its *angle* asinh(x / sqrt(nu)), which cannot overflow however heavy the
tail. Then 1 + x^2 / nu is cosh(angle)^2, and the angle's density is cosh(angle)^-nu over a
beta function.
"""

import math

from bayescop.compiler.elementary import (
    asinh,
    exprel,
    log_cosh,
    logit_of_exp_minus,
    minimum,
    newton,
    sign,
    tanh,
)
from bayescop.compiler.expression import (
    ONE,
    Expr,
    Less,
    Real,
    exp,
    expm1,
    log,
    log1p,
    sqrt,
    stop_gradient,
    where,
    with_slope,
)
from bayescop.compiler.normal import rough_normal_score
from bayescop.compiler.polynomials import polynomial

_FRACTION_TERMS = 28
_GAMMA_SHIFT = 10


def log_beta_half(nu: Expr) -> Expr:
    """log B(nu / 2, 1 / 2), from the asymptotic series of a ratio of gamma functions."""
    a = nu / 2
    ratio = math.prod(((a + (k + 0.5)) / (a + k) for k in range(_GAMMA_SHIFT)), start=ONE)
    inverse = 1 / (a + _GAMMA_SHIFT)
    series = [1 / 8, -1 / 192, 1 / 640, -17 / 14336, 31 / 18432, -691 / 180224]
    return log(ratio * sqrt(math.pi * inverse)) + inverse * polynomial(inverse * inverse, series)


def _numerator(term: int, a: Real, b: Real) -> Real:
    m = term // 2
    above = -(a + m) * (a + b + m) if term % 2 else m * (b - m)
    return above / ((a + (term - 1)) * (a + term))


def _over_beta_fraction(central: Less, nu: Expr, x: Expr) -> Expr:
    """1 over the continued fraction of I(1 / 2, nu / 2), or else of I(nu / 2, 1 / 2).

    That is DLMF 8.17.22, kept as a ratio so that no step has to wait for a division.
    """
    above = below = ONE
    for term in range(_FRACTION_TERMS, 0, -1):
        numerator = where(central, _numerator(term, 0.5, nu / 2), _numerator(term, nu / 2, 0.5))
        above, below = above + numerator * x * below, above
    return below / above


def student_logit(angle: Expr, nu: Expr) -> Expr:
    """The logit of the distribution function at an angle."""
    size = abs(stop_gradient(angle))
    sine = tanh(size)
    log_secant = -log_cosh(size)
    log_density = nu * log_secant - log_beta_half(nu)
    # Each side of this boundary has its own fraction: for the mass within, or the mass beyond.
    central = sine * sine < 10 / (nu + 20)
    x = where(central, sine * sine, exp(2 * log_secant))
    mass_per_density = where(central, sine, sine / nu) * _over_beta_fraction(central, nu, x)
    rate = where(
        central,
        -log(0.5 - exp(log_density) * mass_per_density),
        -log_density - log(mass_per_density),
    )
    slope = where(central, exp(log_density + rate), 1 / mass_per_density) / (1 - exp(-rate))
    return with_slope(lambda t: -sign(t) * logit_of_exp_minus(rate), angle, slope)


def student_logit_at(x: Expr, nu: Expr) -> Expr:
    """The logit of the distribution function at a value."""
    return student_logit(asinh(x / sqrt(nu)), nu)


def student_angle(logit: Expr, nu: Expr) -> Expr:
    """The angle at which the distribution function has this logit."""
    score = rough_normal_score(logit)
    # nu log(1 + x^2 / nu) is nearly the square of the normal score; the logarithm mends the rest.
    first = score * score / nu
    spread = first - log(exprel(-first)) * minimum(1 / nu, 2)
    start = sign(logit) * (spread / 2 + log1p(sqrt(-expm1(-spread))))
    return newton(lambda angle: student_logit(angle, nu) - logit, start, steps=3)
