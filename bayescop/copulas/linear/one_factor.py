"""The density of W = alpha E0 + E with Pareto or Weibull terms, by an integral over the factor.

The factor lies below T = min(w / alpha), where some variable's own term vanishes. With the terms'
density f, the density of W is the integral of f(T t) prod f(w_j - alpha_j T t) T over t in (0, 1).
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayescop.arrays import Array
from bayescop.base.latent_integral import LatentIntegral
from bayescop.base.points import fill_gaps
from bayescop.base.structure import Arguments, Density, Structure, Traits
from bayescop.compiler.elementary import sigmoid, softplus
from bayescop.compiler.expression import Expr, exp, expm1, log
from bayescop.compiler.formula import Formula, evaluate_with_partials
from bayescop.copulas.building_blocks.quantile_table import Quantiles, QuantileTable
from bayescop.copulas.linear.sums import LinearSums
from bayescop.copulas.linear.terms import PARETO, SumMargin, Terms
from bayescop.quadrature.nodes import IntegrandValues, Nodes

#: The table's log alpha. They crowd where the factor and the own term vie for the tail.
_LOG_ALPHA = 0.7 * np.sinh(np.linspace(-3.7, 3.2, 101))


@cache
def _table(terms: Terms) -> QuantileTable:
    """Of log W, by log alpha."""

    def quantiles(logits: Array, log_alpha: float) -> Array:
        return SumMargin(terms, (np.exp(log_alpha),)).log_quantile(logits)

    return QuantileTable(quantiles, _LOG_ALPHA)


def _log_alpha(alpha: Array) -> Array:
    return np.asarray(np.log(np.maximum(alpha, np.exp(_LOG_ALPHA[0] + 1e-9))))


@cache
def _formulas(kind: str) -> tuple[Formula, Formula]:
    """The integrand's terms: the factor's, and each variable's with its Jacobian to log w."""

    def log_density(log_x: Expr, shape: Expr) -> Expr:
        if kind == PARETO:
            return log(shape) - (shape + 1) * softplus(log_x)
        return log(shape) + (shape - 1) * log_x - exp(shape * log_x)

    def factor(log_limit: Expr, t: Expr, shape: Expr) -> Expr:
        return log_limit + log_density(log_limit - softplus(-t), shape)

    def variable(log_w: Expr, log_share: Expr, t: Expr, shape: Expr) -> Expr:
        """The factor takes this share of w at its limit."""
        left = exp(log_share) * sigmoid(-t) - expm1(log_share)
        return log_w + log_density(log_w + log(left), shape)

    return factor, variable


@dataclass(frozen=True)
class _OverFactor(LatentIntegral):
    whole: "OneFactorSum"

    def _quantiles(self, points: Array, arguments: Arguments) -> Quantiles:
        return _table(self.whole.terms).at(fill_gaps(points)[0], _log_alpha(arguments[0]))

    def reach(self, points: Array, arguments: Arguments) -> Array:
        """The factor's mass lies near T times 1 / T, and a term's near 1 / w of its own."""
        log_w = self._quantiles(points, arguments).z[0]
        log_limit = (log_w - _log_alpha(arguments[0])).min(axis=1)
        return np.asarray(np.maximum(log_limit, log_w.max(axis=1)).clip(0) + 3)

    def log_integrand(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], nodes: Nodes
    ) -> IntegrandValues:
        terms = self.whole.terms
        present = ~np.isnan(points)
        log_w, margins, beyond = self._quantiles(points, arguments)
        log_alpha = _log_alpha(arguments[0])
        # A gap sets no limit, but for one that the factor all but never reaches.
        limits = np.where(present, log_w[0] - log_alpha, np.log(terms.at_hazard(np.array(45.0))))
        log_limit = limits.min(axis=1, keepdims=True)
        is_binding = np.arange(self.dim) == limits.argmin(axis=1, keepdims=True)
        factor, variable = _formulas(terms.kind)
        rows = nodes.rows
        own = evaluate_with_partials(
            factor, [log_limit[rows], nodes.logits, terms.shape], (0,) if wrt else ()
        )
        inputs = [log_w[0][rows], (log_limit - limits)[rows], nodes.logits, terms.shape]
        each = evaluate_with_partials(variable, inputs, (0, 1) if wrt else ()) * present[rows]
        value = own[0, :, 0] + each[0].sum(axis=1) - (margins[0] * present).sum(axis=1)[rows]

        def pullback(weights: Array) -> list[Array]:
            if not wrt:
                return []
            add = nodes.adder(weights, len(points))
            in_share = add(each[2] * ~is_binding[rows])
            in_limits = is_binding * (add(own[1]) + in_share.sum(1, keepdims=True)) - in_share
            total = np.bincount(rows, weights, len(points))[:, None]
            in_logits, in_log_alpha = (add(each[1]) + in_limits) * log_w[1:] - total * margins[1:]
            in_alpha = (in_log_alpha - in_limits) / np.exp(log_alpha)
            return [(in_alpha if n else in_logits) * present for n in wrt]

        return IntegrandValues(value, beyond[rows], pullback)


@dataclass(frozen=True)
class OneFactorSum(LinearSums):
    """The one argument is alpha."""

    def _traits(self) -> Traits:
        return replace(super()._traits(), takes_gaps=True, depth=1)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return _OverFactor(self, 1).log_density(logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        return _OverFactor(self, 1).anchor(logits, arguments, wrt, accuracy)

    def _logit(self, w: Array, loadings: Array) -> Array:
        log_alpha = _log_alpha(loadings).item()
        if log_alpha > _LOG_ALPHA[-1]:
            return super()._logit(w, loadings)
        return _table(self.terms).logit(np.log(w), log_alpha)
