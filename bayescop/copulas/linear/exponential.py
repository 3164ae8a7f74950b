"""The structure of W = alpha E0 + E with exponential terms, whose density is in closed form.

With t = w / alpha, the value of the factor at which a variable's own term would vanish, the
log-density is g(min t, sum(alpha) - 1) less each variable's g(t, alpha - 1), for g `log_integral`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from bayescop.arrays import Array
from bayescop.base.pair_cells import PairFormulas, sum_over_pairs_of_cells
from bayescop.base.pairwise import sum_over_pairs
from bayescop.base.structure import (
    Arguments,
    Corner,
    Density,
    Smoothable,
    Traits,
    Weight,
    exact_density,
    take_rows,
)
from bayescop.compiler.elementary import minimum
from bayescop.compiler.expression import Expr, exp, expm1
from bayescop.compiler.formula import evaluate, evaluate_several, evaluate_with_partials
from bayescop.copulas.building_blocks.exponentials import log_integral, margin_logit, quantile
from bayescop.copulas.linear.sums import LinearSums
from bayescop.families.links import measures as conditionals
from bayescop.quadrature.piecewise import unit_nodes

#: Added to alpha, so that zero needs no formulas of its own.
_LEAST = 1e-30


def _reach(u: Expr, alpha: Expr) -> tuple[Expr, Expr]:
    t = quantile(u, alpha) / alpha
    return t, log_integral(t, alpha - 1)


def _pair(t: Expr, alpha: Expr, other_t: Expr, other_alpha: Expr) -> Expr:
    return log_integral(minimum(t, other_t), alpha + other_alpha - 1)


def _pair_density(t: Expr, alpha: Expr, other_t: Expr, other_alpha: Expr) -> Expr:
    margins = log_integral(t, alpha - 1) + log_integral(other_t, other_alpha - 1)
    return _pair(t, alpha, other_t, other_alpha) - margins


def _pair_conditional(t: Expr, alpha: Expr, other_t: Expr, other_alpha: Expr) -> Expr:
    margin = log_integral(t, alpha - 1)
    overtaken = _pair(t, alpha, other_t, other_alpha) - other_alpha * other_t
    return exp(log_integral(minimum(t, other_t), alpha - 1) - margin) - exp(overtaken - margin)


def _pair_cdf(t: Expr, alpha: Expr, other_t: Expr, other_alpha: Expr) -> Expr:
    """Over the factor, the product of the two own terms' distribution functions, multiplied out."""
    least = minimum(t, other_t)
    first, second = (
        exp(log_integral(least, a - 1) - a * x) for x, a in ((t, alpha), (other_t, other_alpha))
    )
    both = exp(_pair(t, alpha, other_t, other_alpha) - alpha * t - other_alpha * other_t)
    return both - first - second - expm1(-least)


_PAIR = PairFormulas(_pair_density, _pair_conditional, _pair_cdf)


class _GivenFactor(NamedTuple):
    """A `Conditional`."""

    alpha: float

    def cdf(self, u: ArrayLike, v: Array) -> Array:
        own = evaluate(quantile, u, self.alpha) + self.alpha * log_expit(-v)
        return own + np.log(-np.expm1(-np.maximum(own, 1e-300)))

    def ppf(self, w: Array, v: Array) -> Array:
        return evaluate(margin_logit, -self.alpha * log_expit(-v) - log_expit(-w), self.alpha)


@dataclass(frozen=True)
class OneExponential(LinearSums, Smoothable):
    """The one argument is alpha."""

    smoothing: float = 0

    def _traits(self) -> Traits:
        return replace(super()._traits(), takes_cells=self.dim == 2)

    def smoothed(self, width: float) -> "OneExponential":
        return replace(self, smoothing=width)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if logits.ndim == 3:
            return self.pair_sum(logits, arguments, wrt)
        alpha = arguments[0] + _LEAST
        t, margins = evaluate_several(_reach, [logits, alpha], (0, 1))
        least, shares = _soft_minimum(t[0], self.smoothing)
        joint, in_t, in_sum = evaluate_with_partials(
            log_integral, [least, alpha.sum(axis=1, keepdims=True) - 1], (0, 1)
        )
        in_logits, in_alpha = in_t * shares * t[1:] - margins[1:]
        value = joint[:, 0] - margins[0].sum(axis=1)
        return exact_density(value, [in_logits, in_alpha + in_sum], wrt)

    def pair_sum(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        alpha = arguments[0] + _LEAST
        if logits.ndim == 3:
            t = evaluate_several(_reach, [np.nan_to_num(logits), alpha[..., None]], (0, 1))[0]
            value, in_t, (in_alpha,) = sum_over_pairs_of_cells(_PAIR, t[0] + 0 * logits, [alpha])
            return exact_density(value, [in_t * t[1], in_alpha + (in_t * t[2]).sum(axis=2)], wrt)
        t, margins = evaluate_several(_reach, [logits, alpha], (0, 1))
        joint, (in_t, in_sum) = sum_over_pairs(_pair, [t[0], alpha])
        in_logits, in_alpha = in_t * t[1:] - (self.dim - 1) * margins[1:]
        value = joint - (self.dim - 1) * margins[0].sum(axis=1)
        return exact_density(value, [in_logits, in_alpha + in_sum], wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        rows = enumerate(logits)
        return np.array([_orthant(u, take_rows(arguments, [i])[0][0], sides) for i, u in rows])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        alpha = arguments[0] + _LEAST
        noise = rng.exponential(size=(rows, 1 + self.dim))
        return evaluate(margin_logit, alpha * noise[:, :1] + noise[:, 1:], alpha)

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.simulate(rng, rows, arguments)

    def _logit(self, w: Array, loadings: Array) -> Array:
        return evaluate(margin_logit, w, loadings + _LEAST)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return conditionals.kendall_tau([*map(_GivenFactor, arguments[0][0] + _LEAST)])

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        variables = [*map(_GivenFactor, arguments[0][0] + _LEAST)]
        return conditionals.tail_correlation(variables, weight, p, corner)


def _soft_minimum(t: Array, width: float) -> tuple[Array, Array]:
    """Each row's norm of order -1 / width, which at zero is its minimum; and the derivatives."""
    least = t.min(axis=1, keepdims=True)
    shares = np.exp(np.maximum(np.log(least / t) / width, -100)) if width else 1.0 * (t == least)
    total = shares.sum(axis=1, keepdims=True)
    least = least * total**-width
    return least, shares * (least / total) / t


def _orthant(logits: Array, alpha: Array, sides: Array) -> float:
    """Integrate over the factor, in pieces cut where it alone takes a variable to its limit."""
    bounded = np.isfinite(logits)
    alpha = alpha[bounded] + _LEAST
    below = sides[bounded] > 0
    w = evaluate(quantile, (sides * logits)[bounded], alpha)
    # Beyond the end the integrand is zero, or far below what it was before.
    end = min((w / alpha)[below].min(initial=np.inf), 40 + (w / np.maximum(alpha, 1)).sum(), 750)
    doubling = 2.0 ** np.arange(2, 10)
    cuts = np.unique(np.minimum(np.r_[0, w / alpha, doubling, end], end))
    nodes, masses = unit_nodes(0.1)
    factor = (cuts[:-1, None] + np.diff(cuts)[:, None] * expit(nodes)).ravel()
    own = np.maximum(w[:, None] - alpha[:, None] * factor, 0)
    heights = np.exp(-factor - own[~below].sum(axis=0)) * (-np.expm1(-own[below])).prod(axis=0)
    return min(float(heights @ np.outer(np.diff(cuts), masses).ravel()), 1)
