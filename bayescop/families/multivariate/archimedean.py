"""Archimedean copulas in any dimension: C = psi(s), with s the sum of the generators phi(u_j)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import Interval, Parameter
from bayescop.base.structure import Arguments, Density, Structure, Traits, exact_density, take_rows
from bayescop.compiler.expression import Expr, Real, as_expr
from bayescop.compiler.formula import Formula, MultiFormula, evaluate, evaluate_several
from bayescop.families.links.family import ThetaFamily
from bayescop.families.links.link import Link
from bayescop.families.links.pair import OneFamily
from bayescop.families.multivariate.recurrence import log_sums
from bayescop.quadrature.sobol import sobol_logits, widened

_MOST_TO_ALTERNATE = 12
_LEAST_SHARE = 1e-10
_FRAILTIES = 2**16
_WIDTH = 4.0
#: Added to theta where its logarithm is taken, so that independence keeps its gradient.
NEARLY_ZERO = 1e-150


class Derivatives(NamedTuple):
    """log |psi^(n)| = log_first + (n - 1) log_rate + log R(n), as in `recurrence`."""

    log_first: Expr
    log_rate: Real
    log_x: Real
    a: Real
    b: Real
    c: Real
    e: Real


class ArchimedeanFamily(ThetaFamily):
    """A family whose psi is the Laplace transform of a frailty (Marshall and Olkin, 1988)."""

    #: ``(u, theta)``: log phi, and log |phi'|.
    _log_generator: ClassVar[Formula]
    _log_generator_slope: ClassVar[Formula]
    #: ``(log_s, theta)``: the logit of psi, and its derivatives.
    _inverse_generator: ClassVar[Formula]
    _derivatives: ClassVar[Callable[..., Derivatives]]
    #: ``(first, second, theta)``: the frailty's logarithm, from two uniform variables' logits.
    _log_frailty: ClassVar[Callable[..., Array]]

    @classmethod
    def _parameters_in(cls, dim: int) -> tuple[Parameter, ...]:
        """Beyond two variables, the dependence cannot be negative."""
        (theta,) = cls._parameters
        if dim == 2 or theta.range.low >= 0:
            return (theta,)
        scale = replace(theta.scale, range=_from_zero(theta.scale.range))
        return (Parameter(theta.name, _from_zero(theta.range), scale),)

    @classmethod
    def _structure(cls, link: Link) -> Structure:
        return Archimedean(link, cls)


def _from_zero(whole: Interval) -> Interval:
    return Interval(0, whole.high, (True, whole.closed[1]))


def log_geometric(log_chance: Array, noise: Array) -> Array:
    """The logarithm of the number of trials up to the first success, which may be astronomical."""
    with np.errstate(divide="ignore"):
        log_rate = np.where(log_chance < -30, log_chance, np.log(-np.log1p(-np.exp(log_chance))))
    log_failures = np.log(-log_expit(-noise)) - log_rate
    whole = np.log1p(np.floor(np.exp(np.minimum(log_failures, 30))))
    return np.where(log_failures < 30, whole, log_failures)


class GeneratorSums(NamedTuple):
    """Sums over variables: log s and the sum of log |phi'|. `pullback` differentiates them."""

    log_s: Array
    log_slopes: Array
    shares: Array
    terms: Array

    @classmethod
    def of(
        cls, family: type[ArchimedeanFamily], logits: Array, theta: Array, wrt: tuple[int, ...]
    ) -> "GeneratorSums":
        """With derivatives in `wrt`: 0 for the logits and 1 for theta."""
        terms = evaluate_several(_margins(family), [logits.T, theta.T], wrt)
        top = terms[0, 0].max(axis=0)
        shares = np.exp(terms[0, 0] - top)
        total = shares.sum(axis=0)
        return cls(top + np.log(total), terms[1, 0].sum(axis=0), shares / total, terms)

    def pullback(self, in_log_s: Array) -> list[Array]:
        """Per variable, the derivatives of `log_slopes` + f(log s), from the derivative of f."""
        weights = in_log_s * self.shares
        return [(weights * a + b).T for a, b in zip(*self.terms[:, 1:], strict=True)]


def log_derivatives(
    family: type[ArchimedeanFamily], log_s: Array, theta: Array, first: int, last: int
) -> Array:
    """log |psi^(n)| for a range of n, and its derivatives in log s and theta: (3, rows, orders)."""
    parts = evaluate_several(_outer(family), [log_s, theta[:, 0]], (0, 1))
    sums = log_sums(parts[2, 0], parts[3:, 0], parts[3:, 2], first, last)
    result: Array = parts[0, ..., None] + np.arange(first - 1, last) * parts[1, ..., None]
    result[1:] += sums[1] * parts[2, 1:, :, None]
    result[::2] += sums[::2]
    return result


@cache
def _margins(family: type[ArchimedeanFamily]) -> MultiFormula:
    return lambda u, theta: (family._log_generator(u, theta), family._log_generator_slope(u, theta))


@cache
def _outer(family: type[ArchimedeanFamily]) -> MultiFormula:
    return lambda log_s, theta: [as_expr(part) for part in family._derivatives(log_s, theta)]


def log_generators(family: type[ArchimedeanFamily], logits: Array, theta: Array) -> Array:
    """log phi, where a logit may be +inf."""
    bounded = np.isfinite(logits)
    terms = evaluate(family._log_generator, np.where(bounded, logits, 0), theta)
    return np.where(bounded, terms, -1e250)


@dataclass(frozen=True)
class Archimedean(OneFamily):
    """Three or more variables, with theta as the one argument."""

    family: type[ArchimedeanFamily]

    def _traits(self) -> Traits:
        return replace(super()._traits(), quick_cdf=not self.link.rotation)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        (theta,) = arguments
        sign = self.link.signs[0]
        pooled = GeneratorSums.of(self.family, sign * logits, theta, (0, 1) if wrt else ())
        outer = log_derivatives(self.family, pooled.log_s, theta, self.dim, self.dim)[..., 0]
        partials = []
        if wrt:
            in_logits, in_theta = pooled.pullback(outer[1])
            partials = [sign * in_logits, (in_theta.sum(axis=1) + outer[2])[:, None]]
        return exact_density(pooled.log_slopes + outer[0], partials, wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        if (sides == self.link.signs[0]).all():
            return expit(self._logit_of_psi(self.log_total(logits, arguments), arguments[0]))[:, 0]
        above = (sides != self.link.signs[0]) & np.isfinite(logits)
        rows = enumerate(np.where(above, -logits, logits))
        return np.array([self._mixed(u, take_rows(arguments, [i]), above[i]) for i, u in rows])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        log_frailties = self.log_frailties(rng, rng.logistic(size=(2, rows, 1)), arguments)
        log_s = np.log(rng.exponential(size=(rows, self.dim))) - log_frailties
        return self.link.signs[0] * self._logit_of_psi(log_s, self.thetas(arguments))

    def thetas(self, arguments: Arguments) -> Array:
        """The parameter of each variable's generator."""
        return arguments[0]

    def log_total(self, logits: Array, arguments: Arguments) -> Array:
        """log s, as a column."""
        terms = log_generators(self.family, logits, arguments[0])
        return np.asarray(np.logaddexp.reduce(terms, axis=1, keepdims=True))

    def log_frailties(self, rng: np.random.Generator, noise: Array, arguments: Arguments) -> Array:
        """The frailty behind each variable, from two columns of uniform variables' logits."""
        return self.family._log_frailty(*noise, arguments[0])

    def _logit_of_psi(self, log_s: Array, theta: Array) -> Array:
        empty = log_s < -1e200
        return np.where(empty, np.inf, evaluate(self.family._inverse_generator, log_s, theta))

    def _mixed(self, logits: Array, arguments: Arguments, above: Mask) -> float:
        """The chance that the unrotated variables are at most these logits, or `above` them.

        By inclusion and exclusion while that keeps its digits; else averaged over frailties.
        """
        if above.sum() <= _MOST_TO_ALTERNATE:
            subsets = np.arange(2 ** above.sum())[:, None] >> (np.cumsum(above) - above) & above
            log_s = self.log_total(np.where(above & (subsets == 0), np.inf, logits), arguments)
            at_most = self._logit_of_psi(log_s, arguments[0])[:, 0]
            # The signs sum to zero, so complements serve as well, and near 1 they keep more digits.
            complement = above.any() and at_most.mean() > 0
            terms = (-expit(-at_most) if complement else expit(at_most)) * (-1) ** subsets.sum(1)
            if terms.sum() >= _LEAST_SHARE * abs(terms).sum():
                return float(terms.sum())
        noise, log_weights = widened(sobol_logits(_FRAILTIES, 2).T[..., None], _WIDTH)
        log_rates = self.log_frailties(np.random.default_rng(0), noise.clip(-30, 30), arguments)
        log_rates = log_rates + log_generators(self.family, logits, self.thetas(arguments))
        rates = np.exp(log_rates.clip(max=9))
        chances = np.where(above, -np.expm1(-rates), np.exp(-rates)).prod(axis=1)
        return float(chances @ np.exp(log_weights.sum(axis=0))[:, 0] / _FRAILTIES)
