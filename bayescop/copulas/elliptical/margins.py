"""The quantiles of normal, t and skewed t variables, with their log-densities."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_expit

from bayescop.arrays import Array, at_distinct
from bayescop.compiler.elementary import log_cosh
from bayescop.compiler.expression import Expr, exp, log, sqrt
from bayescop.compiler.formula import evaluate_several
from bayescop.compiler.normal import normal_score
from bayescop.compiler.student import log_beta_half, student_angle
from bayescop.copulas.elliptical.mixing import integrate_scale, scale_constant

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
#: A skewed t distribution is tabulated up to logits of this size.
DEPTH = 30
_KNOTS = 500
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def normal_margin(logit: Expr) -> tuple[Expr, Expr]:
    """The variable's value, and its log-density."""
    x = normal_score(logit)
    return x, -x * x / 2 - LOG_ROOT_TWO_PI


def student_margin(logit: Expr, nu: Expr) -> tuple[Expr, Expr]:
    """The same for a t variable."""
    angle = student_angle(logit, nu)
    x = sqrt(nu) * (exp(angle) - exp(-angle)) / 2
    return x, -(nu + 1) * log_cosh(angle) - log_beta_half(nu) - log(nu) / 2


class _SkewedTable:
    """The distribution, integrated between knots that are even in y = asinh((x - skew) / width)."""

    def __init__(self, nu: float, skew: float) -> None:
        self._nu = nu
        self._skew = skew
        self._width = math.sqrt(1 + 2 * skew**2 / nu)
        coarse = np.sinh(np.linspace(-4.6, 4.6, 185))
        with np.errstate(all="ignore"):  # Far out in the light tail, the integral overflows.
            heights = self._log_density(coarse)[0] + np.log(np.cosh(coarse))
        held = np.flatnonzero((heights > -DEPTH - 16) & np.isfinite(heights))
        ends = np.arcsinh(coarse[np.clip([held[0] - 1, held[-1] + 1], 0, len(coarse) - 1)] / 3)
        y = 3 * np.sinh(np.linspace(ends[0], ends[1], _KNOTS))
        halves = np.diff(y)[:, None] / 2
        nodes = y[:-1, None] + halves * (1 + _NODES)
        log_density, _, *slopes = self._log_density(nodes)
        masses = np.exp(log_density) * self._width * np.cosh(nodes) * halves * _WEIGHTS
        masses = (masses * [np.ones_like(masses), *slopes]).sum(axis=2)
        below = np.cumsum(masses, axis=1)[:, :-1]
        above = np.cumsum(masses[:, ::-1], axis=1)[:, -2::-1]
        logits = np.log(below[0] + 1e-300) - np.log(above[0] + 1e-300)
        kept = abs(logits) < DEPTH + 4
        y = y[1:-1][kept]
        log_density, in_x, *slopes = self._log_density(y)
        stretch = self._width * np.cosh(y)
        moves = np.where(logits < 0, -below[1:], above[1:])[:, kept] / np.exp(log_density) / stretch
        values = [y, *moves, log_density, in_x * stretch, *slopes]
        self._by_logit = CubicSpline(logits[kept], values, axis=1)
        self._y = y

    @cached_property
    def _by_y(self) -> CubicSpline:
        return CubicSpline(self._y, self._by_logit.x)

    def _log_density(self, y: Array) -> list[Array]:
        """With its derivatives in x, nu and the skew."""
        x = self._skew + self._width * np.sinh(y)
        scale = integrate_scale(self._nu, 1, 0, 1, x, self._skew)
        constant, its_slope = scale_constant(self._nu)
        return [
            scale.log_integral + constant - LOG_ROOT_TWO_PI,
            self._skew - x * scale.precision,
            its_slope + (scale.log_precision - scale.precision) / 2,
            x - self._skew * scale.variance,
        ]

    def quantiles(self, logits: Array) -> Array:
        logits = logits.clip(-DEPTH, DEPTH)
        y, in_nu, in_skew, log_density, in_y, *direct = self._by_logit(logits)
        stretch = self._width * np.cosh(y)
        in_logit = np.exp(2 * log_expit(logits) - logits - log_density) / stretch
        x = [self._skew + self._width * np.sinh(y), *(stretch * [in_logit, in_nu, in_skew])]
        slopes = [in_y * in_logit, in_y * in_nu + direct[0], in_y * in_skew + direct[1]]
        return np.array([x, [log_density, *slopes]])

    def logit(self, x: Array) -> Array:
        y = np.arcsinh((x - self._skew) / self._width)
        return np.asarray(self._by_y(y.clip(*self._by_y.x[[0, -1]])))


_table = lru_cache(maxsize=256)(_SkewedTable)


def _tables(nu: Array, skew: Array) -> Iterator[tuple[Any, _SkewedTable]]:
    """Each distinct pair of parameters, after the rows that have it."""
    if len(nu) == len(skew) == 1:
        yield slice(None), _table(nu.item(), skew.item())
        return
    pairs = (nu + 1j * skew)[:, 0]
    for pair in np.unique(pairs).tolist():
        yield pairs == pair, _table(pair.real, pair.imag)


def skewed_margin(logits: Array, nu: Array, skew: Array) -> Array:
    """The value and its log-density, each stacked on its slopes in the logit, nu and the skew."""
    found = np.empty((2, 4, *logits.shape))
    for rows, table in _tables(nu, skew):
        found[:, :, rows] = at_distinct(table.quantiles, logits[rows])
    return found


def margins_at(logits: Array, *shape: Array) -> Array:
    """The same for a normal variable, or for a t variable with its nu."""
    formula = student_margin if shape else normal_margin
    wrt = tuple(range(1 + len(shape)))
    return at_distinct(lambda *inputs: evaluate_several(formula, inputs, wrt), logits, *shape)


def skewed_logit(x: Array, nu: Array, skew: Array) -> Array:
    """The logit of a skewed t variable's distribution function."""
    logits = np.empty_like(x)
    for rows, table in _tables(nu, skew):
        logits[rows] = table.logit(x[rows])
    return logits
