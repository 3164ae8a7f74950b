"""The structure of W = Z + E / rate, with correlated normals Z and one factor E.

Given W, the likelihood of the factor's term is a normal curve, with the mean of the variables by
generalised least squares. So the density is one integral of that curve over the factor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_expit, ndtr

from bayescop.arrays import Array, Mask, from_pairs, row_sums
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
)
from bayescop.base.parameters import (
    Interval,
    Parameter,
    Scale,
)
from bayescop.base.structure import (
    ArgumentIndex,
    Arguments,
    Density,
    Noise,
    Part,
    Tails,
    Traits,
    take_rows,
)
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_score
from bayescop.copulas.linear.terms import Terms
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.link import Link
from bayescop.families.multivariate import correlation, orthant
from bayescop.families.multivariate.correlation import CorrelationSolution
from bayescop.families.multivariate.elliptical import Elliptical, correlated_normals
from bayescop.quadrature.sobol import sobol_logits, widened

#: The rate is estimated as an exponential factor's share of the variance of W.
RATE = Parameter(
    "rate",
    Interval(0),
    Scale(
        "factor_share", Interval(0, 1), lambda rate: 1 / (1 + rate**2), lambda x: (1 / x - 1) ** 0.5
    ),
)


class GivenNormal(NamedTuple):
    """The term X = E / rate, given that X plus a normal error has some value.

    Attributes
    ----------
    log_density
        That of the value, less the logarithm of the error's normalising constant.
    shift, square
        The means of X less the value, and of the square of that.
    in_rate
        The derivative of `log_density`.
    """

    log_density: Array
    shift: Array
    square: Array
    in_rate: Array


class Factor(Protocol):
    """What depends on the factor's distribution."""

    @property
    def terms(self) -> Terms:
        """The distribution."""

    def quantiles(self, logits: Array, rate: Array) -> tuple[Array, Array, Mask]:
        """w and its log-density, each stacked on two derivatives; and the rows that fail."""

    def logit(self, w: Array, rate: Array) -> Array:
        """The logit of the distribution function of W."""

    def given_normal(self, value: Array, sd: Array, rate: Array) -> GivenNormal:
        """For columns of values, and of the error's standard deviation."""

    def draw_given(self, value: Array, sd: Array, rate: Array, noise: Array) -> Array:
        """The term given such a value, from uniform variables' logits."""


@dataclass(frozen=True)
class Spatial(DrawsGivenAny):
    """The arguments are the correlations, as in `multivariate.correlation`, and the rate."""

    width: int
    factor: Factor

    @property
    def dim(self) -> int:
        return self.width

    def _traits(self) -> Traits:
        return Traits(entry_cost=0 if self.factor.terms.is_exponential else 200)

    def admissible(self, arguments: Arguments) -> Mask:
        rho, rate = arguments
        return correlation.positive_definite(rho, self.dim) & RATE.range.contains(rate[:, 0])

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        rho, rate = arguments
        (w, w_in_u, w_in_rate), margins, unresolved = self.factor.quantiles(logits, rate)
        ones = CorrelationSolution.of(rho, np.ones((len(rho), self.dim)))
        variance = 1 / row_sums(ones.y)
        mean = variance * row_sums(w * ones.y)
        rest = CorrelationSolution.of(rho, w - mean)
        term = self.factor.given_normal(mean, np.sqrt(variance), rate)
        value = term.log_density - (rest.log_det + row_sums((w - mean) * rest.y)) / 2
        value -= self.dim * math.log(2 * math.pi) / 2 + row_sums(margins[0])

        in_w = term.shift * ones.y - rest.y
        in_rho = term.shift * rest.form_slopes(ones.y) - term.square / 2 * ones.form_slopes(ones.y)
        in_rho += rest.slopes(1)[0]
        in_rate = row_sums(in_w * w_in_rate - margins[2]) + term.in_rate
        partials = [in_w * w_in_u - margins[1], in_rho, in_rate]
        return Density(value[:, 0], [partials[number] for number in wrt], unresolved)

    def margin(self, columns: tuple[int, ...]) -> Part:
        rho = ArgumentIndex(0, correlation.entries_of(columns, self.dim))
        return Part(Spatial(len(columns), self.factor), columns, (rho, ArgumentIndex(1)))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        result = np.empty(len(logits))
        for row, u in enumerate(logits):
            rho, rate = take_rows(arguments, [row])
            bounded = np.isfinite(u)
            at = sides * np.where(bounded, u, 0)
            w = self.factor.quantiles(at[None], rate)[0][0]
            # High values come from a high factor, so the points must reach as far out as they do.
            points = sobol_logits(orthant.POINTS, 1 + bounded.sum())[:, 0]
            t, log_weights = widened(points, 1 + max(0, np.max(at * (sides < 0))) / 2)
            term = self.factor.terms.at_hazard(-log_expit(-t[:, None].clip(max=150))) / rate
            limits = np.where(bounded, sides * (w - term), np.inf)
            matrix = from_pairs(rho, self.dim)[0] * np.outer(sides, sides)
            result[row] = orthant.orthant(limits, matrix, log_weights=log_weights)
        return result

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        rho, rate = arguments
        normals = correlated_normals(rng, rows, rho, self.dim)
        term = self.factor.terms.at_hazard(rng.exponential(size=(rows, 1))) / rate
        return self.factor.logit(normals + term, rate)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        rho, rate = arguments
        w = self.factor.quantiles(u, rate)[0][0]
        term = self.factor.draw_given(w, np.ones(1), rate, next(noise))
        r = from_pairs(rho, self.dim)[:, column]
        others = r * (w - term) + np.sqrt(1 - r * r) * evaluate(normal_score, next(noise)) + term
        return np.where(np.arange(self.dim) == column, u, self.factor.logit(others, rate))

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        """Draw the gaps given the rest: first the factor, and then the normals."""
        _, (rho, rate), logits, no_factors = known.repeated(copies)
        w = self.factor.quantiles(np.nan_to_num(logits), rate)[0][0] + 0 * logits
        normal = Elliptical(Link(Gaussian, 0, self.dim), exchangeable=False)
        weights = normal.solve_present(1 + 0 * w, [rho])
        is_empty = np.isnan(w).all(axis=1, keepdims=True)
        variance = 1 / (row_sums(weights) + is_empty)
        mean = variance * np.nansum(weights * w, axis=1, keepdims=True)
        noise = rng.logistic(size=mean.shape)
        term = self.factor.draw_given(mean, np.sqrt(variance), rate, noise)
        term = np.where(is_empty, self.factor.terms.at_hazard(-log_expit(noise)) / rate, term)
        drawn = normal.complete_normal(rng, w - term, [rho]) + term
        return Completed(self.factor.logit(drawn, rate), no_factors)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        rho, rate = arguments
        terms = self.factor.terms
        unit = np.eye(self.dim)
        if not terms.is_exponential:
            return Tails(unit, np.maximum(unit, terms.is_heavy))
        distance = np.sqrt((1 - from_pairs(rho, self.dim)[0]) / 2)
        return Tails(unit, 2 * ndtr(-rate * distance))
