"""The structure of a bivariate family used on its own."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from bayescop.core.structure import Arguments, Density, report_unresolved, take_rows
from bayescop.families.link import Rotated
from bayescop.families.pairwise import Pairwise
from bayescop.kernels.elementary import log_logistic, logit_of_exp_minus, maximum, softplus
from bayescop.kernels.expression import ZERO, Expr
from bayescop.kernels.factor_integral import integrate
from bayescop.kernels.formula import Array, evaluate_with_partials
from bayescop.kernels.staging import Term

_CDF_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Pair(Pairwise):
    """Two variables, with one single-column argument per parameter."""

    @property
    def quick_cdf(self) -> bool:
        return True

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
        if self.obstacle:
            return self._singular_cdf(expit(logits), arguments)
        high, low = logits.max(axis=1), logits.min(axis=1)
        log_mean, unresolved = np.zeros(len(logits)), np.zeros(len(logits), bool)
        for link, first in (
            (self.link, logits[:, 0] == high),
            (self.link.transposed, logits[:, 0] < high),
        ):
            if (rows := first & np.isfinite(high)).any():
                ends = high[rows, None], low[rows, None]
                inputs = np.array(
                    np.broadcast_arrays(*ends, *link.signs, *take_rows(arguments, rows))
                )
                # Under negative dependence the conditional has a step at V = 1 - high.
                step = np.minimum(log_expit(-ends[0]) - log_expit(ends[1]), 0)
                mean = integrate([_cdf_term(link.formulas)], step, inputs, (), _CDF_TOLERANCE)
                log_mean[rows], unresolved[rows] = mean.value, mean.beyond(1e-8)
        report_unresolved(unresolved)
        return np.asarray(np.exp(np.minimum(log_mean, 0)) * expit(low))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        w, v = rng.logistic(size=(2, rows, 1))
        return np.hstack([self.link.inverse(w, v, arguments), v])

    def _singular_cdf(self, points: Array, arguments: Arguments) -> Array:
        (u, v), (u_sign, v_sign) = points.T, self.link.signs
        x, y = (u if u_sign > 0 else 1 - u), (v if v_sign > 0 else 1 - v)
        cdf = self.link.family._singular_cdf(x, y, *(argument[:, 0] for argument in arguments))
        cdf = cdf if u_sign > 0 else y - cdf
        return np.maximum(cdf if v_sign > 0 else u - cdf, 0)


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
