"""Layers of links around an inner copula (Uyttendaele and Mazo, 2016, equations 2.11 and 3.11).

Given its factor, a layer multiplies the density by its links' and passes the variables' conditional
probabilities on: to the next layer, and in the end to the inner copula. With one layer,

    c(u) = integral from 0 to 1 of c_inner(C_1(u_1 | v), ..., C_d(u_d | v); v) prod c_j(u_j, v) dv.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array, Indices, Mask, row_sums
from bayescop.base.anchored import FixedRule, choose_nodes, resample_nodes
from bayescop.base.conditional import (
    FactorByFactor,
    GivenFactor,
    KnownValues,
)
from bayescop.base.latent_integral import UNSEEN_CURVATURE, integrate_in_chunks
from bayescop.base.parts import anchor_of, density_of, locate
from bayescop.base.points import cells_of, ends_of, fill_gaps, from_ends, inner_ends
from bayescop.base.structure import (
    ArgumentIndex,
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
from bayescop.copulas.building_blocks.links import LayerLinks, Links
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.families.independence import Independence
from bayescop.quadrature import importance
from bayescop.quadrature.interpolation import Stencil
from bayescop.quadrature.lockstep import integrate_together
from bayescop.quadrature.nodes import (
    IntegrandValues,
    Nodes,
    PosteriorRule,
    RowIntegrals,
)
from bayescop.quadrature.piecewise import integrate_pieces


class _Step(NamedTuple):
    """A layer's `Links.apply`, and the numbers of the derivatives in it."""

    layer: LayerLinks
    numbers: list[int]
    terms: Array


class Mapped(NamedTuple):
    """Entries of one of the inner copula's arguments that follow a table, within bounds."""

    number: int
    entries: tuple[int, ...]
    bounds: tuple[float, float]


@dataclass(frozen=True)
class Layered(FactorByFactor):
    """The arguments are those of each layer, then the inner copula's, then a table per mapping.

    One layer is integrated by the adaptive rule, and several together by importance sampling.
    """

    layers: tuple[LayerLinks, ...]
    inner: Structure
    mapped: tuple[Mapped, ...]
    tolerance: float

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def _why_no_density(self) -> str | None:
        reasons = [
            *(layer.links.why_no_density for layer in self.layers),
            self.inner.traits.why_no_density,
            self._too_deep,
        ]
        return next(filter(None, reasons), None)

    def _traits(self) -> Traits:
        return Traits(
            takes_gaps=True,
            depth=len(self.layers) + self.inner.traits.depth,
            why_no_density=self._why_no_density,
            takes_cells=self.inner.traits.takes_cells,
        )

    @property
    def _too_deep(self) -> str | None:
        count = len(self.layers) + 2 * self.inner.traits.depth
        most = importance.MOST_FACTORS
        if count <= most:
            return None
        twice = " (counting the inner copula's twice)" if self.inner.traits.depth else ""
        return (
            f"This copula is too deep to integrate: {count} factors are entangled{twice}, and the "
            f"limit is {most}. It can be simulated. For many groups, use a BiFactorCopula or a "
            "NestedFactorCopula on its own."
        )

    def admissible(self, arguments: Arguments) -> Mask:
        valid = np.ones(1, bool)
        for layer, own, _ in self._each_layer(arguments):
            valid = valid & layer.links.admissible(own)
        tables = self._tables(arguments)
        if not tables:
            return valid & self.inner.admissible(self._inner_arguments(arguments, []))
        # Ranges are intervals, so the places of the tables' extremes decide.
        places = [find(x, axis=1, keepdims=True) for x in tables for find in (np.argmin, np.argmax)]
        for place in {own.tobytes(): own for own in places}.values():
            values = [np.take_along_axis(table, place, axis=1)[:, 0] for table in tables]
            valid = valid & self.inner.admissible(self._inner_arguments(arguments, values))
        return valid

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._integrate(self._density_integrand, logits, arguments, wrt)[0]

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        log_integrand = partial(self._density_integrand, logits, arguments, wrt, final=True)
        density, posterior_rule = self._integrate(
            self._density_integrand, logits, arguments, wrt, True
        )
        choose = choose_nodes if len(self.layers) == 1 else resample_nodes
        nodes, offsets = choose(density, posterior_rule, log_integrand, accuracy)
        _, w, inner = self.given(logits, arguments, nodes)
        rule = anchor_of(self.inner, w, inner, self._inner_wrt(wrt, len(inner)), accuracy)[1]
        integrand = partial(replace(self, inner=rule)._density_integrand, nodes=nodes, final=True)
        groups = self._independent_groups(inner)
        cost = rule.cost(w) + 4 * w.size * len(self.layers)
        return density, FixedRule(self, integrand, offsets, density.unresolved, groups, cost)

    def _independent_groups(self, inner_arguments: Arguments) -> list[Indices] | None:
        """Those of a `FixedRule`, if the inner copula falls into parts."""
        if self.mapped or not isinstance(self.inner, Product):
            return None
        of_columns, *of_inner = self.inner.part_numbers(inner_arguments)
        of_links = [of_columns[list(on)] for links, on in self.layers for _ in range(links.arity)]
        return [of_columns, *of_links, *of_inner]

    def factor_posterior(self, logits: Array, arguments: Arguments) -> PosteriorRule:
        """That of the layers' factors, in each row."""
        return self._integrate(self._density_integrand, logits, arguments, (), True)[1]

    def loosened(self, tolerance: float) -> Structure:
        inner = self.inner.loosened(tolerance)
        return replace(self, inner=inner, tolerance=max(self.tolerance, tolerance))

    def margin(self, columns: tuple[int, ...]) -> Part | None:
        inner = self.inner.margin(columns)
        if inner is None:
            return None
        layers = []
        taken = list[ArgumentIndex]()
        for layer, _, before in self._each_layer(()):
            positions, on = locate(layer.on, columns)
            if on:
                layers.append(LayerLinks(layer.links.only(positions), on))
                taken += argument_indices(layers[-1].links.arity, positions, before)
            elif self.mapped and layer is self.layers[-1]:  # The mappings still need their factor.
                layers.append(LayerLinks(Links((Independence()._link,)), (0,)))
        shifts = {True: -len(self.mapped), False: self._outer_arity}
        taken += [
            ArgumentIndex(number + shifts[number < 0], entries)
            for number, entries in inner.argument_indices
        ]
        mapped = []
        for table, whole in enumerate(self.mapped, -len(self.mapped)):
            for number, source in enumerate(inner.argument_indices):
                entries = (
                    locate(source.entries, whole.entries)[0] if source.entries else whole.entries
                )
                if source.number == whole.number and entries:
                    mapped.append(Mapped(number, entries, whole.bounds))
                    taken.append(ArgumentIndex(table))
        structure = Layered(tuple(layers), inner.structure, tuple(mapped), self.tolerance)
        return Part(structure._simplified, columns, tuple(taken))

    @property
    def _simplified(self) -> Structure:
        """A quicker structure with the same arguments, if there is one."""
        if not self.layers:
            return self.inner
        (links, on), *others = self.layers
        alone = not others and self.inner == Product(self.dim, ()) and not links.why_no_density
        return OneFactor(links, self.tolerance) if alone and on == tuple(range(self.dim)) else self

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        if self._too_deep:
            raise ValueError(self._too_deep)
        limits = np.where(np.isinf(logits), np.inf, sides * logits)
        result = self._integrate(partial(self._cdf_integrand, sides), limits, arguments, ())[0]
        return as_probabilities(result.value, result.unresolved)

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [layer.on for layer in self.layers] + self.inner.factor_columns

    def given_first_factor(self, known: KnownValues, v: Array) -> GivenFactor:
        _, arguments, points, factors = known
        column = v[:, None]
        first, *others = self.layers
        outer = self
        if others:
            outer = Layered((first,), replace(self, layers=tuple(others)), (), self.tolerance)
        value, w, inner = outer.given(points, arguments, Nodes(np.arange(len(v)), column))
        rest = KnownValues(outer.inner, inner, w, factors[:, 1:])
        return GivenFactor(value, rest, lambda w: outer.undo(w, [column], arguments))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        factors = list(rng.logistic(size=(len(self.layers), rows, 1)))
        inner = self._given_factor(arguments, np.arange(rows), factors[-1][:, 0])[0]
        return self.undo(self.inner.simulate(rng, rows, inner), factors, arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        w = u
        factors = []
        for layer, own, _ in self._each_layer(arguments):
            if column in layer.on:
                factors.append(layer.links.reverse(layer.on.index(column), w, noise, own))
                w = layer.links.residual(layer.on.index(column), w, factors[-1], noise, own)
            else:
                factors.append(next(noise))
        inner = self._given_factor(arguments, np.arange(len(u)), factors[-1][:, 0])[0]
        others = self.undo(self.inner.partners(column, w, noise, inner), factors, arguments)
        return np.where(np.arange(self.dim) == column, u, others)

    def undo(self, w: Array, factors: list[Array], arguments: Arguments) -> Array:
        """The variables, from the inner copula's and the factors (their Algorithm 2)."""
        for (layer, own, _), v in reversed(
            list(zip(self._each_layer(arguments), factors, strict=True))
        ):
            w[layer.at] = layer.links.inverse(w[layer.at], v, own)
        return w

    def _each_layer(self, arguments: Arguments) -> Iterator[tuple[LayerLinks, Arguments, int]]:
        """Each layer with its arguments, and how many arguments come before those."""
        before = 0
        for layer in self.layers:
            yield layer, arguments[before : before + layer.links.arity], before
            before += layer.links.arity

    @property
    def _outer_arity(self) -> int:
        return sum(layer.links.arity for layer in self.layers)

    def _tables(self, arguments: Arguments) -> Arguments:
        return arguments[len(arguments) - len(self.mapped) :]

    def _inner_arguments(self, arguments: Arguments, values: list[Array]) -> list[Array]:
        """The inner copula's arguments, with each mapping's value per row filled in."""
        inner = list(arguments[self._outer_arity : len(arguments) - len(self.mapped)])
        for (number, entries, _), value in zip(self.mapped, values, strict=True):
            chosen = np.isin(np.arange(inner[number].shape[1]), entries)
            inner[number] = np.where(chosen, value[:, None], inner[number])
        return inner

    def _given_factor(
        self, arguments: Arguments, rows: Any, factor: Array
    ) -> tuple[list[Array], Stencil | None]:
        """The inner copula's arguments for some rows, each with a value of the last factor."""
        stencil = Stencil(rows, factor) if self.mapped else None
        # Interpolation may overshoot where a mapping jumps.
        values = [
            np.clip(stencil.read(table), *mapped.bounds)
            for mapped, table in zip(self.mapped, self._tables(arguments), strict=True)
            if stencil
        ]
        constant = take_rows(arguments[: len(arguments) - len(self.mapped)], rows)
        return self._inner_arguments([*constant, *self._tables(arguments)], values), stencil

    def _integrate(
        self,
        log_integrand: Callable[..., IntegrandValues],
        logits: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        with_posterior: bool = False,
    ) -> tuple[Density, PosteriorRule]:
        """The integrals; and if they are to be `with_posterior`, the factors' posterior."""

        def integrate(u: Array, own: Arguments) -> RowIntegrals:
            if not len(u):
                return RowIntegrals(np.zeros(0), np.zeros(0), [[u, *own][i][:0] for i in wrt])
            return self._run_rule(partial(log_integrand, u, own, wrt), u, own, with_posterior)

        return integrate_in_chunks(integrate, logits, arguments, len(self.layers), self.tolerance)

    def _run_rule(
        self, integrand: Any, logits: Array, arguments: Arguments, with_posterior: bool
    ) -> RowIntegrals:
        factors = len(self.layers)
        if factors > 1:
            return importance.integrate(
                integrand, len(logits), factors, self.tolerance, with_posterior
            )
        ((layer, own, _),) = self._each_layer(arguments)
        u = inner_ends(logits[layer.at])
        if layer.links.why_no_density:
            return integrate_pieces(integrand, np.hstack([u, -u]))
        peaks, features = layer.links.curvatures(u, own)
        # The inner copula's share of the curvature is not known; allow for as much again.
        bend = 2 * peaks.sum(axis=1) + 20
        sharpest = 2 * features.max(axis=1)
        if self.mapped:
            sharpest = np.maximum(sharpest, UNSEEN_CURVATURE)
        reach = abs(u).max(axis=1)
        return integrate_together(integrand, reach, bend, sharpest, self.tolerance, with_posterior)

    def _pass_through(
        self,
        name: str,
        logits: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        nodes: Nodes,
        cells: Mask | None = None,
    ) -> tuple[Array, list[_Step]]:
        """What reaches the inner copula, and each layer's step. Cells add no density."""
        logits, present = fill_gaps(logits)
        gaps = None if present.all() else ~present[nodes.rows]
        w = logits.T.take(nodes.rows, axis=1).T
        steps = []
        for index, (layer, own, before) in enumerate(self._each_layer(arguments)):
            # An earlier layer's parameters act through this layer's variable.
            numbers = [0] if any(n <= before for n in wrt) else []
            numbers += [n for n in wrt if before < n <= before + len(own)]
            local = tuple(n and n - before for n in numbers)
            v = nodes.fixed[index] if nodes.fixed else nodes.lattice or nodes.logits[:, [index]]
            if index == 0 and not isinstance(v, np.ndarray):
                step = layer.links.apply(name, logits[layer.at], v, own, local)
            else:
                step = layer.links.apply(name, w[layer.at], v, take_rows(own, nodes.rows), local)
            w[layer.at] = step[1, 0].clip(-690, 690)
            if gaps is not None:
                np.copyto(step, 0, where=gaps[layer.at])
            if cells is not None:
                np.copyto(step[0], 0, where=cells[nodes.rows][layer.at])
            steps.append(_Step(layer, numbers, step))
        return w if gaps is None else np.where(gaps, np.nan, w), steps

    def _pass_ends(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], nodes: Nodes
    ) -> tuple[Array, Array, list[list[_Step]]]:
        """The links' log-density, the inner copula's points, and the steps of each end."""
        first, *second = ends_of(points)
        cells = cells_of(points) if second else None
        passes = [self._pass_through("density_step", first, arguments, wrt, nodes, cells)]
        passes += [self._pass_through("cdf_step", end, arguments, wrt, nodes) for end in second]
        value = np.sum([row_sums(step.terms[0, 0])[:, 0] for step in passes[0][1]], axis=0)
        return value, from_ends([w for w, _ in passes]), [steps for _, steps in passes]

    def given(
        self, points: Array, arguments: Arguments, nodes: Nodes
    ) -> tuple[Array, Array, Arguments]:
        """At values of the factors: the links' log-density, and the inner points and arguments."""
        value, w, _ = self._pass_ends(points, arguments, (), nodes)
        return value, w, self._given_factor(arguments, nodes.rows, nodes.logits[:, -1])[0]

    def _cdf_integrand(
        self, sides: Array, logits: Array, arguments: Arguments, wrt: Any, nodes: Nodes, final: bool
    ) -> IntegrandValues:
        w, _ = self._pass_through("cdf_step", np.nan_to_num(logits, posinf=0), arguments, (), nodes)
        w *= sides
        w[np.isinf(logits)[nodes.rows] | (w > 40)] = np.inf
        inner = self._given_factor(arguments, nodes.rows, nodes.logits[:, -1])[0]
        value = np.log(self.inner.cdf(w, inner, sides) + 1e-300)
        return IntegrandValues(value, np.zeros(len(w), bool), lambda weights: [])

    def _inner_wrt(self, wrt: tuple[int, ...], inner_arity: int) -> tuple[int, ...]:
        """The inner copula's derivatives that those in `wrt` need."""
        outer = [0] * (1 + self._outer_arity)
        direct = range(1, 1 + inner_arity)
        needed = [*outer, *direct, *(1 + mapped.number for mapped in self.mapped)]
        return tuple(sorted({needed[number] for number in wrt}))

    def _density_integrand(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], nodes: Nodes, final: bool
    ) -> IntegrandValues:
        wrt = wrt if final else ()
        value, w, passes = self._pass_ends(logits, arguments, wrt, nodes)
        inner, stencil = self._given_factor(arguments, nodes.rows, nodes.logits[:, -1])
        first_table = self._outer_arity + len(inner) + 1
        tables = {n: self.mapped[n - first_table] for n in wrt if n >= first_table}
        direct = {n: n - self._outer_arity for n in wrt if self._outer_arity < n < first_table}
        inner_wrt = self._inner_wrt(wrt, len(inner))
        density = density_of(self.inner, w, inner, inner_wrt)
        in_inner = dict(zip(inner_wrt, density.partials, strict=True))

        def pullback(weights: Array) -> list[Array]:
            add = nodes.adder(weights, len(logits))
            found = {n: add(in_inner[number]) for n, number in direct.items()}
            for n, (number, entries, _) in tables.items():
                slopes = np.where(weights > 0, in_inner[1 + number][:, entries].sum(axis=1), 0)
                assert stencil
                found[n] = stencil.spread(weights * slopes, len(logits))
            in_ends = ends_of(np.copy(in_inner[0])) if 0 in in_inner else []
            for in_w, steps in zip(in_ends, passes, strict=False):
                for layer, numbers, step in reversed(steps):
                    totals = step[0, 1:] + step[1, 1:] * in_w[layer.at] if numbers else []
                    for n, total in zip(numbers, totals, strict=True):
                        if n:
                            found[n] = found.get(n, 0) + add(total)
                        else:
                            in_w[layer.at] = total
            return [found[n] if n else from_ends([add(in_w) for in_w in in_ends]) for n in wrt]

        return IntegrandValues(value + density.value, density.unresolved, pullback)
