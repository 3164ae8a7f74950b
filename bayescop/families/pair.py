"""The structure of a bivariate family used on its own."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from bayescop.core.structure import Arguments, Density, Mask, Tails, Weight, report_unresolved
from bayescop.families import conditionals
from bayescop.families.link import Link, Rotated
from bayescop.kernels.elementary import log_logistic, logit_of_exp_minus, maximum, softplus
from bayescop.kernels.expression import ZERO, Expr
from bayescop.kernels.factor_integral import integrate
from bayescop.kernels.formula import Array, evaluate_with_partials
from bayescop.kernels.staging import Term

_CDF_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Pair:
    """A `Structure` of two variables, with one single-column argument per parameter."""

    link: Link
    dim = 2

    def admissible(self, arguments: Arguments) -> Mask:
        return self.link.admits(arguments).reshape(-1)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        inputs: list[ArrayLike] = [logits[:, :1], logits[:, 1:], *self.link.signs, *arguments]
        groups = [(3 + index,) if index else (0, 1) for index in wrt]
        value, *flat = evaluate_with_partials(
            self.link.formulas.log_density, inputs, sum(groups, ())
        )
        partials = [np.hstack([flat.pop(0) for _ in group]) for group in groups]
        return Density(value[:, 0], partials, np.zeros(len(value), bool))

    def cdf(self, logits: Array, arguments: Arguments) -> Array:
        """Integrate the conditional cdf over the smaller variable, so that nothing cancels."""
        swapped = logits[:, :1] < logits[:, 1:]
        high, low = logits.max(axis=1, keepdims=True), logits.min(axis=1, keepdims=True)
        signs = np.where(swapped, self.link.signs[::-1], self.link.signs)
        ends = [np.where(np.isinf(high), 0.0, end) for end in (high, low)]
        inputs = np.array(np.broadcast_arrays(*ends, signs[:, :1], signs[:, 1:], *arguments))
        term = _cdf_term(self.link.formulas)
        # Under negative dependence the conditional has a step at V = 1 - high.
        step = np.minimum(log_expit(-ends[0]) - log_expit(ends[1]), 0)
        mean = integrate([term], step, inputs, (), _CDF_TOLERANCE)
        report_unresolved(mean.beyond(1e-8))
        high, low = high[:, 0], low[:, 0]
        return np.where(
            np.isinf(high), expit(low), np.exp(np.minimum(mean.value, 0) + log_expit(low))
        )

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        w, v = rng.logistic(size=(2, rows, 1))
        return np.hstack([self.link.inverse(w, v, arguments), v])

    def kendall_tau(self, arguments: Arguments) -> Array:
        return _pair_matrix(self.link.tau(_numbers(arguments)))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return Tails(
            *map(_pair_matrix, self.link.tail_coefficients(_numbers(arguments)).diagonal())
        )

    def tail_order(self, arguments: Arguments) -> Tails:
        """The tail orders."""
        orders = self.link.corners(self.link.family._tail_orders(*_numbers(arguments)))
        return Tails(*map(_pair_matrix, orders.diagonal()))

    def tail_correlation(self, arguments: Arguments, weight: Weight, p: float, side: int) -> Array:
        variable = conditionals.Linked(self.link, _numbers(arguments))
        return conditionals.tail_correlation([variable, conditionals.Factor()], weight, p, side)


def _numbers(arguments: Arguments) -> list[float]:
    return [argument.item() for argument in arguments]


def _pair_matrix(value: float) -> Array:
    return conditionals.with_unit_diagonal(np.full((2, 2), value + 0.0))


@cache
def _cdf_term(formulas: Rotated) -> Term:
    """P(U <= high | V = low * t), as a term in t. Its u only says where it has a step."""

    def value(_: Expr, t: Expr, high: Expr, low: Expr, *inputs: Expr) -> Expr:
        v = logit_of_exp_minus(softplus(-low) + softplus(-t))
        return formulas.log_conditional(high, v, *inputs)

    def ridge(step: Expr, high: Expr, _low: Expr, *inputs: Expr) -> Expr:
        sharpest = maximum(*(formulas.ridge(u, *inputs) + log_logistic(u) for u in (high, ZERO)))
        return sharpest - log_logistic(step)

    return Term(value, ridge, 2 + formulas.cdf_term.arity)
