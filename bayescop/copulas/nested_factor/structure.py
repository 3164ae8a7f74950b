"""The structure of a nested factor copula (Krupskii and Joe, 2015).

With a root v0, a factor v_g for each group g, and the variables j of that group,

    c(u) = integral of prod over g of [integral of c_g(v_g, v0) prod c_j(u_j, v_g) dv_g] dv0.

A group's variables do not depend on the root given their own factor. With every factor on one
lattice, the links to the root are therefore a matrix that all rows share, and the double integral
is a matrix product. Rows that the lattice does not resolve move on to a finer, wider one.
Where links are so strong that it would grow large, they take one adaptive rule inside another.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.anchored import FixedRule, choose_nodes
from bayescop.base.conditional import (
    FactorByFactor,
    GivenFactor,
    KnownValues,
)
from bayescop.base.latent_integral import UNSEEN_CURVATURE, integrate_in_chunks
from bayescop.base.parts import anchor_of, density_of
from bayescop.base.points import ends_of, from_ends, inner_ends
from bayescop.base.structure import (
    Arguments,
    Density,
    Noise,
    Part,
    Structure,
    Traits,
    argument_indices,
    as_probabilities,
    take_rows,
)
from bayescop.copulas.building_blocks.groups import group_numbers, groups_among
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.quadrature.adaptive import (
    PROMISED_MULTIPLE,
    TOLERANCES,
    lattice_error,
    safe_step,
    t_at,
    whole_lattice,
)
from bayescop.quadrature.gauss import DiscretePosterior
from bayescop.quadrature.lattice import Lattice
from bayescop.quadrature.lockstep import integrate_together
from bayescop.quadrature.nodes import (
    IntegrandValues,
    Nodes,
    PosteriorRule,
    RowIntegrals,
    join_posterior_rules,
)
from bayescop.threads import chunks, in_threads

_STEPS = 0.08 * 1.5 ** -np.arange(8)
#: How many of those a density tries.
_QUICK_STEPS = 5
_CHUNK = 200_000
_LEAST_ROWS = 16
_DRAWS = 250_000

#: The variables' terms given their factors, as from `Links.log_likelihood_given_factor`.
_Terms = Callable[[Array, Lattice, Arguments, tuple[int, ...]], Array]


@dataclass(frozen=True)
class NestedFactors(FactorByFactor):
    """The arguments are those of the links `between` the groups, then those `within` them."""

    between: Links
    within: Links
    members: tuple[tuple[int, ...], ...]
    tolerance: float = TOLERANCES[2]

    @property
    def dim(self) -> int:
        return len(self.within.each)

    def _traits(self) -> Traits:
        return Traits(
            takes_gaps=True,
            depth=2,
            why_no_density=self.between.why_no_density or self.within.why_no_density,
            takes_cells=True,
        )

    def admissible(self, arguments: Arguments) -> Mask:
        upper, lower = self.split(arguments)
        return self.between.admissible(upper) & self.within.admissible(lower)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._density(logits, arguments, wrt)[0]

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        density, posterior_rule = self._density(logits, arguments, wrt)
        nodes, offsets = choose_nodes(
            density,
            posterior_rule,
            lambda nodes: self._log_integrand(self.groups, nodes, logits, arguments, wrt),
            accuracy,
        )
        inputs = self._at_nodes(nodes, logits, arguments)
        rule = anchor_of(self.groups, *inputs, self._groups_wrt(wrt), accuracy)[1]
        integrand = partial(self._log_integrand, rule, nodes)
        of_columns = np.array(group_numbers(self.members))
        of_links = [np.arange(len(self.members))] * self.between.arity
        of_links += [of_columns] * self.within.arity
        groups = [of_columns, *of_links]
        cost = rule.cost(inputs[0])
        return density, FixedRule(self, integrand, offsets, density.unresolved, groups, cost)

    def factor_posterior(self, logits: Array, arguments: Arguments) -> PosteriorRule:
        """That of the root, in each row."""
        return self._density(logits, arguments, ())[1]

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, tolerance=max(self.tolerance, tolerance))

    @cached_property
    def groups(self) -> Product:
        """Given the root, a group is a one-factor copula that has the root as one more variable."""
        links = Links(self.within.each + tuple(link.transposed for link in self.between.each))
        parts = []
        for root, members in enumerate(self.members, self.dim):
            columns = (*members, root)
            own = links.only(columns)
            parts.append(
                Part(OneFactor(own, self.tolerance), columns, argument_indices(own.arity, columns))
            )
        return Product(len(links.each), tuple(parts))

    def given_root(
        self, points: Array, arguments: Arguments, root: Array
    ) -> tuple[Array, Arguments]:
        """The points and the arguments of `groups`, with a logit of the root for each row."""
        upper, lower = self.split(arguments)
        width = self.groups.dim
        extended = np.full((len(points), width, *points.shape[2:]), np.nan, order="F")
        extended[:, : self.dim] = points
        ends_of(extended)[0][:, self.dim :] = root[:, None]
        rows = max(map(len, arguments), default=1)
        joined = np.zeros((max(len(upper), len(lower)), rows, width))
        for at, own in (np.s_[:, : self.dim], lower), (np.s_[:, self.dim :], upper):
            for whole, argument in zip(joined, own, strict=False):
                whole[at] = argument
        return extended, list(joined)

    def _at_nodes(
        self, nodes: Nodes, points: Array, arguments: Arguments
    ) -> tuple[Array, Arguments]:
        repeated = points.T.take(nodes.rows, axis=-1).T
        return self.given_root(repeated, take_rows(arguments, nodes.rows), nodes.logits[:, 0])

    def _in_groups(self, number: int) -> tuple[int, slice]:
        """Where a derivative is among those of `groups`: its number, and its columns."""
        if 0 < number <= self.between.arity:
            return number, slice(self.dim, None)
        return number and number - self.between.arity, slice(self.dim)

    def _groups_wrt(self, wrt: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({self._in_groups(number)[0] for number in wrt}))

    def _log_integrand(
        self,
        groups: Structure,
        nodes: Nodes,
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
    ) -> IntegrandValues:
        """The log-density given the root at some nodes, by `groups` or a surrogate for it."""
        numbers = self._groups_wrt(wrt)
        density = density_of(groups, *self._at_nodes(nodes, points, arguments), numbers)

        def pullback(weights: Array) -> list[Array]:
            add = nodes.adder(weights, len(points))
            sums = [from_ends([*map(add, ends_of(partials))]) for partials in density.partials]
            return [sums[numbers.index(n)][:, at] for n, at in map(self._in_groups, wrt)]

        return IntegrandValues(density.value, density.unresolved, pullback)

    def margin(self, columns: tuple[int, ...]) -> Part:
        groups, members = groups_among(self.members, columns)
        between = self.between.only(groups)
        within = self.within.only(columns)
        lower = argument_indices(within.arity, columns, self.between.arity)
        if len(groups) == 1 and not within.why_no_density:
            return Part(OneFactor(within, TOLERANCES[2]), columns, lower)
        upper = argument_indices(between.arity, groups)
        return Part(NestedFactors(between, within, members), columns, upper + lower)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        reflected = replace(self, within=self.within.reflected(sides))
        if self.traits.why_no_density:  # No lattice resolves the jumps of singular links.
            rows = (take_rows(arguments, [row]) for row in range(len(logits)))
            samples = (reflected.simulate(np.random.default_rng(0), _DRAWS, own) for own in rows)
            return np.array(
                [(x <= u).all(axis=1).mean() for x, u in zip(samples, logits, strict=True)]
            )
        result = reflected._integrate(reflected._below, logits, arguments, (), _STEPS)[0]
        return as_probabilities(result.value, result.unresolved)

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [tuple(range(self.dim)), *self.members]

    def given_first_factor(self, known: KnownValues, v: Array) -> GivenFactor:
        extended, joined = self.given_root(known.points, known.arguments, v)
        rest = KnownValues(self.groups, joined, extended, known.factors[:, 1:])
        return GivenFactor(np.zeros(len(v)), rest, lambda w: w[:, : self.dim])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        upper, lower = self.split(arguments)
        root = rng.logistic(size=(rows, 1))
        factors = self.between.inverse(rng.logistic(size=(rows, len(self.members))), root, upper)
        noise = rng.logistic(size=(rows, self.dim))
        return self.within.inverse(noise, factors[:, group_numbers(self.members)], lower)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        upper, lower = self.split(arguments)
        numbers = group_numbers(self.members)
        own = self.within.reverse(column, u, noise, lower)
        root = self.between.reverse(numbers[column], own, noise, upper)
        factors = self.between.inverse(next(noise).repeat(len(self.members), axis=1), root, upper)
        factors[:, [numbers[column]]] = own
        others = self.within.inverse(
            next(noise).repeat(self.dim, axis=1), factors[:, numbers], lower
        )
        return np.where(np.arange(self.dim) == column, u, others)

    def split(self, arguments: Arguments) -> tuple[Arguments, Arguments]:
        """Those of the links between the groups, and those within them."""
        return arguments[: self.between.arity], arguments[self.between.arity :]

    def _below(self, logits: Array, at: Lattice, lower: Arguments, wrt: tuple[int, ...]) -> Array:
        terms = self.within.apply(
            "log_conditional_tuple", np.nan_to_num(logits, posinf=0), at, lower, wrt
        )[0]
        return np.where(np.isinf(logits)[at.row_of_each], 0, terms)

    def _density(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> tuple[Density, PosteriorRule]:
        """With the root's posterior."""
        terms = self.within.log_likelihood_given_factor
        density, on_lattice = self._integrate(terms, points, arguments, wrt, _STEPS[:_QUICK_STEPS])
        rows = np.flatnonzero(density.unresolved)
        if not rows.size:
            return density, on_lattice
        integrate = partial(self._adaptively, wrt)
        rest, adaptive = integrate_in_chunks(
            integrate, points[rows], take_rows(arguments, rows), 1, self.tolerance
        )
        density.value[rows] = rest.value
        density.unresolved[rows] = rest.unresolved
        for whole, part in zip(density.partials, rest.partials, strict=True):
            whole[rows] = part
        rules = [(np.s_[:], on_lattice if len(rows) < len(points) else None), (rows, adaptive)]
        return density, join_posterior_rules(len(points), rules)

    def _adaptively(
        self, wrt: tuple[int, ...], points: Array, arguments: Arguments
    ) -> RowIntegrals:
        """The root's integrand is no narrower than the variables would make it as their factor."""

        def integrand(nodes: Nodes, final: bool) -> IntegrandValues:
            return self._log_integrand(self.groups, nodes, points, arguments, wrt if final else ())

        u = inner_ends(points)
        upper, lower = self.split(arguments)
        of_variables = self.within.curvatures(u, lower)[0].sum(axis=1)
        reach = abs(u).max(axis=1)
        of_groups = self.between.curvatures(np.tile(reach[:, None], len(self.members)), upper)[0]
        bend = 2 * np.minimum(of_variables, of_groups.sum(axis=1)) + 20
        sharpest = np.full(len(points), float(UNSEEN_CURVATURE))
        return integrate_together(integrand, reach, bend, sharpest, self.tolerance, True)

    def _integrate(
        self,
        log_likelihood_given_factor: _Terms,
        logits: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        steps: Array,
    ) -> tuple[Density, PosteriorRule]:
        """The integrals on lattices of these steps, and the root's posterior."""
        posterior_rules: list[tuple[Any, PosteriorRule | None]] = []
        value, error = np.full((2, len(logits)), np.nan)
        partials = [np.zeros((len(logits), *[logits, *arguments][n].shape[1:])) for n in wrt]
        u = inner_ends(logits)
        sharpest = self.within.curvatures(u, self.split(arguments)[1])[1].max(axis=1)
        coarsest = safe_step(np.maximum(sharpest, 1), self.tolerance)
        for level, step in enumerate(steps):
            due = ~(error <= self.tolerance) & ((step <= coarsest) | (step == _STEPS[-1]))
            if due.any():
                lattice = whole_lattice(step, (abs(u[due]).max() + 14) * 1.2**level)
                with np.errstate(all="ignore"):  # A row that underflows is left unresolved.
                    each = self._sums(
                        log_likelihood_given_factor, logits, arguments, wrt, due, *lattice
                    )
                for rows, sums in each:
                    value[rows] = sums.value
                    error[rows] = sums.error
                    for whole, part in zip(partials, sums.partials, strict=True):
                        whole[rows] = part
                    posterior_rules.append((rows, sums.posterior_rule))
        density = Density(value, partials, ~(error <= PROMISED_MULTIPLE * self.tolerance))
        return density, join_posterior_rules(len(logits), posterior_rules)

    def _sums(
        self,
        log_likelihood_given_factor: _Terms,
        logits: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        due: Mask,
        nodes: Array,
        masses: Array,
    ) -> list[tuple[Indices, RowIntegrals]]:
        """The integrals of the rows that are `due`, chunk by chunk, on one lattice."""
        upper, lower = self.split(arguments)
        size = len(nodes)
        upper_wrt = tuple(n for n in wrt if 0 < n <= len(upper))
        lower_wrt = tuple(n for n in wrt if n not in upper_wrt)
        numbers = group_numbers(self.members)
        kernel_of = partial(self._kernel, nodes, masses, wrt=upper_wrt)
        shared = kernel_of(upper) if all(len(a) == 1 for a in upper) else None

        def integrate(rows: Indices) -> tuple[Indices, RowIntegrals]:
            kernel = kernel_of(take_rows(upper, rows)) if shared is None else shared
            terms = log_likelihood_given_factor(
                logits[rows],
                Lattice.product(len(rows), nodes),
                take_rows(lower, rows),
                tuple(n and n - len(upper) for n in lower_wrt),
            )
            terms = terms.swapaxes(1, 2).reshape(-1, self.dim, len(rows), size)

            # Arrays from here on are (group, row, node).
            log_integrand = np.array([sum(terms[0, j] for j in group) for group in self.members])
            tops = log_integrand.max(axis=2, keepdims=True)
            likelihoods = np.exp(log_integrand - tops) + 1e-150
            messages = likelihoods @ kernel[0]
            log_roots = np.log(messages).sum(axis=0) + np.log(masses)
            top = log_roots.max(axis=1)
            roots = np.exp(log_roots - top[:, None])
            total = roots.sum(axis=1)
            roots /= total[:, None]
            returns = roots / messages
            backward = returns @ kernel[0].transpose(0, 2, 1)
            posteriors = likelihoods * backward

            found = [((likelihoods @ slope) * returns).sum(axis=2).T for slope in kernel[1:]]
            found += [np.einsum("jrk,jrk->rj", slope, posteriors[numbers]) for slope in terms[1:]]
            by_number = dict(zip(upper_wrt + lower_wrt, found, strict=False))
            if logits.ndim == 3 and 0 in wrt:
                by_number[0] = from_ends([by_number[0], found[-1]])
            # Given the root, a factor's density must sum to 1, and the floors must not matter.
            # That error has one sign in all rows, and so is not let off where the others are.
            error = (roots @ abs(kernel[0].sum(axis=1) - 1).T).sum(axis=1)
            error *= max(self.tolerance / TOLERANCES[2], 1)
            error += (
                1e-150 * (backward.sum(axis=2) + likelihoods.sum(axis=2) * returns.sum(axis=2))
            ).sum(axis=0)
            error += lattice_error(posteriors).sum(axis=0) + lattice_error(roots)
            value = top + np.log(total) + tops.sum(axis=(0, 2))
            posterior = DiscretePosterior(np.tile(t_at(nodes), (len(rows), 1)), roots)
            return rows, RowIntegrals(value, error, [by_number[n] for n in wrt], posterior.rule)

        pending = np.flatnonzero(due)
        at_once = 1 if shared is None else max(_CHUNK / (size * self.dim), _LEAST_ROWS)
        return in_threads(integrate, [pending[at] for at in chunks(len(pending), at_once)])

    def _kernel(self, nodes: Array, masses: Array, upper: Arguments, wrt: tuple[int, ...]) -> Array:
        """The factors' masses given the root, then their derivatives: (..., group, node, root)."""
        size = len(nodes)
        groups = len(self.members)
        u = nodes[:, None].repeat(groups, axis=1)
        terms = self.between.apply("log_density_tuple", u, Lattice.product(size, nodes), upper, wrt)
        terms = terms[0].swapaxes(1, 2).reshape(-1, groups, size, size)
        terms[0] = np.exp(terms[0] + np.log(masses)[:, None]) + 1e-150
        terms[1:] *= terms[0]
        return terms
