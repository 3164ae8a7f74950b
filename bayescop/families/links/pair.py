"""A family on its own: two variables, or more of which every pair follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from bayescop.arrays import Array, Mask
from bayescop.base.structure import (
    Arguments,
    Corner,
    Density,
    Noise,
    Part,
    Structure,
    Tails,
    Traits,
    Weight,
    argument_indices,
    report_unresolved,
    take_rows,
)
from bayescop.compiler.elementary import log_logistic, logit_of_exp_minus, maximum, softplus
from bayescop.compiler.expression import ZERO, Expr
from bayescop.compiler.formula import evaluate_with_partials
from bayescop.families.links import measures as conditionals
from bayescop.families.links.link import Link, RotatedFormulas
from bayescop.quadrature.factor_integral import integrate
from bayescop.quadrature.staging import Term


@dataclass(frozen=True)
class OneFamily(Structure):
    """Its measures are those of the bivariate link. By default all pairs have the same values."""

    link: Link

    @property
    def dim(self) -> int:
        return self.link.dim

    def _traits(self) -> Traits:
        return Traits(why_no_density=self.link.why_no_density)

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        """The link's parameters for the pairs of this column with each of the others."""
        return arguments

    def admissible(self, arguments: Arguments) -> Mask:
        return self.link.admits(arguments).reshape(-1)

    def margin(self, columns: tuple[int, ...]) -> Part:
        structure = replace(self, link=self.link.in_dimension(len(columns)))
        return Part(structure, columns, argument_indices(len(self.link.parameters)))

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        link = self.link if column else self.link.transposed
        others = link.inverse(next(noise), u, self.pair_values(column, arguments))
        return np.where(np.arange(self.dim) == column, u, others)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return self._each_pair(self.link.tau, arguments)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return Tails(
            *self._each_pair(lambda v: self.link.tail_coefficients(v).diagonal(), arguments)
        )

    def tail_order(self, arguments: Arguments) -> Tails:
        """The tail orders."""
        return Tails(*self._each_pair(lambda v: self.link.tail_orders(v).diagonal(), arguments))

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        if self.link.why_no_density:  # Quadrature would stumble on the jumps of a singular copula.
            return super().tail_correlation(arguments, weight, p, corner)

        def measure(values: Sequence[float]) -> Array:
            pair: list[Any] = [conditionals.Linked(self.link, values), conditionals.Factor()]
            return conditionals.tail_correlation(pair, weight, p, corner)

        of_pairs = self._each_pair(measure, arguments)
        return np.asarray(np.triu(of_pairs[0, 1]) + np.tril(of_pairs[1, 0], -1))

    def _each_pair(self, measure: Callable[[Sequence[float]], Any], arguments: Arguments) -> Array:
        """A measure of one pair's values, as an array of shape (..., dim, dim)."""
        once = cache(measure)
        found = {}
        for i in range(self.dim):
            values = [np.broadcast_to(v[0], self.dim) for v in self.pair_values(i, arguments)]
            for j in range(i):
                found[i, j] = found[j, i] = once(tuple(float(value[j]) for value in values))
        result = np.ones((*np.shape(found[0, 1]), self.dim, self.dim))
        for (i, j), value in found.items():
            result[..., i, j] = value + 0.0  # Never minus zero.
        return result


_CDF_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Pair(OneFamily):
    """Two variables, with one single-column argument per parameter."""

    def _traits(self) -> Traits:
        return replace(super()._traits(), quick_cdf=True)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        inputs: list[ArrayLike] = [logits[:, :1], logits[:, 1:], *self.link.signs, *arguments]
        groups = [(3 + index,) if index else (0, 1) for index in wrt]
        value, *flat = evaluate_with_partials(
            self.link.formulas.log_density, inputs, sum(groups, ())
        )
        partials = [np.hstack([flat.pop(0) for _ in group]) for group in groups]
        return Density(value[:, 0], partials, np.zeros(len(value), bool))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        """Integrate the conditional cdf over the smaller variable, so that nothing cancels."""
        if (sides < 0).any():
            return Pair(self.link.reflected(*sides)).cdf(logits, arguments, abs(sides))
        if self.traits.why_no_density:
            return self._singular_cdf(expit(logits), arguments)
        high = logits.max(axis=1)
        low = logits.min(axis=1)
        log_mean = np.zeros(len(logits))
        unresolved = np.zeros(len(logits), bool)
        for link, first in (
            (self.link, logits[:, 0] == high),
            (self.link.transposed, logits[:, 0] < high),
        ):
            rows = first & np.isfinite(high)
            if rows.any():
                ends = high[rows, None], low[rows, None]
                inputs = np.array(
                    np.broadcast_arrays(*ends, *link.signs, *take_rows(arguments, rows))
                )
                # Under negative dependence the conditional has a step at V = 1 - high.
                step = np.minimum(log_expit(-ends[0]) - log_expit(ends[1]), 0)
                mean = integrate([_cdf_term(link.formulas)], step, inputs, (), _CDF_TOLERANCE)
                log_mean[rows] = mean.value
                unresolved[rows] = mean.beyond(1e-8)
        report_unresolved(unresolved)
        return np.asarray(np.exp(np.minimum(log_mean, 0)) * expit(low))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        w, v = rng.logistic(size=(2, rows, 1))
        return np.hstack([self.link.inverse(w, v, arguments), v])

    def _singular_cdf(self, points: Array, arguments: Arguments) -> Array:
        u, v = points.T
        u_sign, v_sign = self.link.signs
        x = u if u_sign > 0 else 1 - u
        y = v if v_sign > 0 else 1 - v
        cdf = self.link.family._singular_cdf(x, y, *(argument[:, 0] for argument in arguments))
        cdf = cdf if u_sign > 0 else y - cdf
        return np.maximum(cdf if v_sign > 0 else u - cdf, 0)


@cache
def _cdf_term(formulas: RotatedFormulas) -> Term:
    """P(U <= high | V = low * t), as a term in t. Its u only says where it has a step."""

    def value(_: Expr, t: Expr, high: Expr, low: Expr, *inputs: Expr) -> Expr:
        v = logit_of_exp_minus(softplus(-low) + softplus(-t))
        return formulas.log_conditional(high, v, *inputs)

    def ridge(step: Expr, high: Expr, _low: Expr, *inputs: Expr) -> Expr:
        sharpest = maximum(*(formulas.ridge(u, *inputs) + log_logistic(u) for u in (high, ZERO)))
        return sharpest - log_logistic(step)

    return Term(value, ridge, 2 + formulas.cdf_term.arity)
