"""The standard normal distribution, with probabilities on the logit scale."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from bayescop.compiler.elementary import logit_of_exp_minus, newton, sign, softplus
from bayescop.compiler.expression import Expr, exp, log, sqrt, stop_gradient, with_slope
from bayescop.compiler.polynomials import polynomial

_CENTRE = 5.0


def _fit_scaled_tail() -> list[float]:
    """Approximate (1 + x) exp(x^2 / 2) P(Z > x), which is bounded, in (x - 5) / (x + 5)."""

    def scaled_tail(t: np.ndarray) -> np.ndarray:
        x = _CENTRE * (1 + t) / (1 - t)
        return np.asarray((1 + x) * erfcx(x / math.sqrt(2)) / 2)

    return [float(c) for c in Chebyshev.interpolate(scaled_tail, 23).convert(kind=Polynomial).coef]


_SCALED_TAIL = _fit_scaled_tail()


def normal_logit(x: Expr) -> Expr:
    """The logit of P(Z <= x)."""
    size = abs(stop_gradient(x))
    scaled = polynomial((size - _CENTRE) / (size + _CENTRE), _SCALED_TAIL) / (1 + size)
    rate = 0.5 * size * size - log(scaled)
    slope = 1 / (math.sqrt(2 * math.pi) * scaled * (1 - exp(-rate)))
    return with_slope(lambda t: -sign(t) * logit_of_exp_minus(rate), x, slope)


def rough_normal_score(logit: Expr) -> Expr:
    """The size of the normal quantile to within 0.2% (after Winitzki, 2008)."""
    rate = abs(softplus(logit) + softplus(-logit) - math.log(4))
    middle = 2 / (math.pi * 0.147) - rate / 2
    return sqrt(2 * abs(sqrt(middle * middle + rate / 0.147) - middle))


def normal_score(logit: Expr) -> Expr:
    """The normal quantile of the probability with this logit."""
    start = sign(logit) * rough_normal_score(logit)
    return newton(lambda x: normal_logit(x) - logit, start, steps=3)
