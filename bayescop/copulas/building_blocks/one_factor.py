"""Variables that are independent given one factor V (Krupskii and Joe, 2013, equations 1 and 2).

If the link of variable j has the density c_j and the conditional distribution C_j(u | v), then

    c(u_1, ..., u_d) = integral from 0 to 1 of c_1(u_1, v) ... c_d(u_d, v) dv,
    C(u_1, ..., u_d) = integral from 0 to 1 of C_1(u_1 | v) ... C_d(u_d | v) dv.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.base.anchored import FixedRule, choose_nodes
from bayescop.base.conditional import (
    FactorByFactor,
    GivenFactor,
    KnownValues,
)
from bayescop.base.points import cells_of, ends_of, from_ends, gaps_of, inner_ends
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
    as_probabilities,
)
from bayescop.copulas.building_blocks.links import Links, kernel_numbers
from bayescop.copulas.building_blocks.product import Product
from bayescop.families.links import measures as conditionals
from bayescop.quadrature.adaptive import PROMISED_MULTIPLE
from bayescop.quadrature.factor_integral import Integrals, integrate
from bayescop.quadrature.gauss import DiscretePosterior
from bayescop.quadrature.nodes import IntegrandValues, Nodes, PosteriorRule
from bayescop.quadrature.staging import Term

_CDF_TOLERANCE = 1e-10
#: A cell that reaches beyond this logit on both sides tells nothing.
_SURE = 18
#: A link with this share of the factor's precision may near tau = 1 at little cost in likelihood.
#: The factor's peak then shrinks between any fixed nodes, so only the least accurate rule has them.
#: The most accurate one is wary of weaker links too.
_DOMINANT = 0.3
#: That of a uniform factor, in t.
_PRIOR_PRECISION = 4.0


@dataclass(frozen=True)
class OneFactor(FactorByFactor):
    """The density is the integral over v of the product of c_j(u_j, v)."""

    links: Links
    tolerance: float
    #: How many times as many nodes its cells take as usual, if a link is known to be so strong.
    sharpness: float = 1

    @property
    def dim(self) -> int:
        return len(self.links.each)

    def _traits(self) -> Traits:
        return Traits(takes_gaps=True, depth=1, quick_cdf=True, takes_cells=True)

    def admissible(self, arguments: Arguments) -> Mask:
        return self.links.admissible(arguments)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._integrate(logits, arguments, wrt, with_posterior=False)[0]

    def cost(self, points: Array) -> float:
        if not self.integrates(points):
            return super().cost(points)
        usual = len(points) * (300 + 30 * self.dim) + 400 * float(cells_of(points).sum())
        return self.sharpness * usual

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        density, posterior = self._integrate(logits, arguments, wrt, with_posterior=True)
        if accuracy and self._largest_share(logits, arguments) > _DOMINANT / accuracy**2:
            return density, self._with_sharpness(logits, arguments)
        uniform = all(link.family._bounded for link in self.links.groups)
        nodes, offsets = choose_nodes(
            density,
            partial(posterior.gauss_rule, uniform=uniform),
            lambda nodes: self._log_integrand(nodes, logits, arguments, wrt),
            accuracy,
        )
        integrand = partial(self._log_integrand, nodes)
        groups = [np.arange(self.dim)] * (1 + len(arguments))
        return density, FixedRule(self, integrand, offsets, density.unresolved, groups)

    def factor_posterior(self, logits: Array, arguments: Arguments) -> PosteriorRule:
        """That of the factor, in each row."""
        return self._integrate(logits, arguments, (), with_posterior=True)[1].rule

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, tolerance=max(self.tolerance, tolerance))

    def _with_sharpness(self, points: Array, arguments: Arguments) -> "OneFactor":
        """A cell's edge is a step in the factor, which the strongest link makes steep."""
        curvatures = self.links.curvatures(inner_ends(points), arguments)[0]
        sharpness = float(np.sqrt(curvatures.mean(axis=0).max())) / 2
        return replace(self, sharpness=sharpness) if points.ndim == 3 and sharpness > 3 else self

    def _largest_share(self, points: Array, arguments: Arguments) -> float:
        """About how much of the factor's precision, given a row, is due to the strongest link."""
        precisions = self.links.curvatures(inner_ends(points), arguments)[0]
        precisions[gaps_of(points)] = 0
        shares = precisions / (_PRIOR_PRECISION + precisions.sum(axis=1, keepdims=True))
        return float(shares.mean(axis=0).max())

    def _log_integrand(
        self, nodes: Nodes, points: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> IntegrandValues:
        """The sum of the links' log-densities at fixed nodes."""
        value, *slopes = self.links.log_likelihood_given_factor(
            points, nodes.fixed[0], arguments, wrt
        )

        def pullback(weights: Array) -> list[Array]:
            partials = list(map(nodes.adder(weights, len(points)), slopes))
            if points.ndim == 3 and 0 in wrt:
                partials[wrt.index(0)] = from_ends([partials[wrt.index(0)], partials[-1]])
            return partials[: len(wrt)]

        return IntegrandValues(value.sum(axis=1), np.zeros(len(value), bool), pullback)

    def _integrate(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], with_posterior: bool
    ) -> tuple[Density, DiscretePosterior]:
        if points.ndim == 3:
            cells = cells_of(points)
            is_mixed = np.asarray(cells.any(axis=0) & (~cells & ~gaps_of(points)).any(axis=0))
            if is_mixed.any():
                return self._with_mixed(is_mixed, points, arguments, wrt, with_posterior)
            result, partials = self._with_cells(points, arguments, wrt, with_posterior)
        else:
            terms = [link.formulas.density_term for link in self.links.each]
            inputs = self.links.inputs(arguments)
            numbers = kernel_numbers(wrt)
            result = integrate(terms, points, inputs, numbers, self.tolerance, with_posterior)
            partials = list(result.partials)
        unresolved = result.beyond(PROMISED_MULTIPLE * self.tolerance)
        return Density(result.value, partials, unresolved), result.posterior

    def _with_mixed(
        self,
        is_mixed: Mask,
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        with_posterior: bool,
    ) -> tuple[Density, DiscretePosterior]:
        """A column with both points and cells hands its cells to a copy, and has gaps for them."""
        columns = np.r_[np.arange(self.dim), np.flatnonzero(is_mixed)]
        cells = cells_of(points)
        is_gap = np.hstack([cells & is_mixed, ~cells[:, is_mixed]])
        wider = OneFactor(self.links.only(columns), self.tolerance)
        wider_points = np.where(is_gap[..., None], np.nan, points[:, columns])
        wider_arguments = [argument[:, columns] for argument in arguments]
        density, posterior = wider._integrate(wider_points, wider_arguments, wrt, with_posterior)
        for own in density.partials:
            own[:, : self.dim][:, is_mixed] += own[:, self.dim :]
        return density._replace(partials=[x[:, : self.dim] for x in density.partials]), posterior

    def _with_cells(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], with_posterior: bool
    ) -> tuple[Integrals, list[Array]]:
        """The rule looks for features at a cell's inner end, so the outer one is the last input."""
        cells = cells_of(points)
        first, second = ends_of(points)
        count = self.links.arity
        terms = [
            Term(own.log_cell, own.ridge, count + 3) if ordinal else own.density_term
            for own, ordinal in zip(
                (x.formulas for x in self.links.each), map(np.any, cells.T), strict=True
            )
        ]
        swapped = abs(second) < abs(first)
        certain = (first < -_SURE) & (second > _SURE)
        inner = np.where(certain, np.nan, np.where(swapped, second, first))
        inputs = self.links.inputs([*arguments[:count], np.where(swapped, first, second)])
        numbers = kernel_numbers((*wrt, count + 1) if 0 in wrt else wrt)
        result = integrate(terms, inner, inputs, numbers, self.tolerance, with_posterior)
        partials = list(result.partials[: len(wrt)])
        if 0 in wrt:
            both = from_ends([partials[wrt.index(0)], result.partials[-1]])
            partials[wrt.index(0)] = np.where(swapped[..., None], both[..., ::-1], both)
        return result, partials

    def margin(self, columns: tuple[int, ...]) -> Part:
        links = self.links.only(columns)
        return Part(
            OneFactor(links, self.tolerance), columns, argument_indices(links.arity, columns)
        )

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        terms = [link.formulas.cdf_term for link in self.links.each]
        inputs = self.links.reflected(sides).inputs(arguments)
        bounded = np.isfinite(logits)
        if not bounded.all():
            inputs = np.array(np.broadcast_arrays(inputs[0] * bounded, *inputs[1:]))
        result = integrate(terms, np.where(bounded, logits, 0), inputs, (), _CDF_TOLERANCE)
        return as_probabilities(result.value, result.beyond(PROMISED_MULTIPLE * self.tolerance))

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [tuple(range(self.dim))]

    def given_first_factor(self, known: KnownValues, v: Array) -> GivenFactor:
        _, arguments, points, factors = known
        column = v[:, None]
        gaps = np.full(points.shape[:2], np.nan)
        rest = KnownValues(Product(self.dim, ()), [], gaps, factors[:, 1:])
        value = self.links.log_likelihood_given_factor(points, column, arguments, ())[0].sum(axis=1)
        return GivenFactor(value, rest, lambda w: self.links.inverse(w, column, arguments))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        noise = rng.logistic(size=(rows, 1 + self.dim))
        return self.links.inverse(noise[:, 1:], noise[:, :1], arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        v = self.links.reverse(column, u, noise, arguments)
        others = self.links.inverse(np.repeat(next(noise), self.dim, axis=1), v, arguments)
        return np.where(np.arange(self.dim) == column, u, others)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return conditionals.kendall_tau(self.links.conditionals(arguments))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return conditionals.tail_dependence(self.links.conditionals(arguments))

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        return conditionals.tail_correlation(self.links.conditionals(arguments), weight, p, corner)
