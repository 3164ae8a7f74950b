"""A density that is an integral over a few latent variables, each of which is uniform."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescop.arrays import Array
from bayescop.base.anchored import FixedRule, choose_nodes, resample_nodes
from bayescop.base.points import inner_ends
from bayescop.base.structure import (
    Arguments,
    Density,
    Structure,
    StructureWrapper,
    join_densities,
    take_rows,
)
from bayescop.quadrature import importance
from bayescop.quadrature.adaptive import PROMISED_MULTIPLE, TOLERANCES
from bayescop.quadrature.lockstep import integrate_together
from bayescop.quadrature.nodes import (
    Integrand,
    IntegrandValues,
    Nodes,
    PosteriorRule,
    RowIntegrals,
    join_posterior_rules,
)
from bayescop.threads import chunks, in_threads

#: About how many numbers each array of a chunk of rows may hold.
_CHUNK = 150_000
#: About how many nodes one latent variable takes.
_NODES = 35
#: The work of a value at a node, in evaluations of a link.
_NODE_COST = 20
#: With fewer rows, a chunk's time would go to Python.
_LEAST_ROWS = 40
#: The curvature that the adaptive rule resolves in any case, where it cannot see the formula.
UNSEEN_CURVATURE = 130


def integrate_in_chunks(
    integrate: Callable[[Array, Arguments], RowIntegrals],
    points: Array,
    arguments: Arguments,
    latents: int,
    tolerance: float,
) -> tuple[Density, PosteriorRule]:
    """Integrals over so many latent variables, a few rows at a time; and their posterior."""

    def part(rows: slice) -> RowIntegrals:
        with np.errstate(all="ignore"):  # Far nodes may overflow, but have no weight.
            return integrate(points[rows], take_rows(arguments, rows))

    parts = _chunks(points, latents)
    each = in_threads(part, parts)
    most = PROMISED_MULTIPLE * tolerance
    density = join_densities([Density(x.value, x.partials, ~(x.error <= most)) for x in each])
    posterior_rules = [(rows, own.posterior_rule) for rows, own in zip(parts, each, strict=True)]
    return density, join_posterior_rules(len(points), posterior_rules)


def _chunks(points: Array, latents: int) -> list[slice]:
    if latents == 1:
        return chunks(len(points), max(_CHUNK / (_NODES * points.shape[1]), _LEAST_ROWS))
    return chunks(len(points), _CHUNK / (importance.usual_points(latents) * points.shape[1]))


@dataclass(frozen=True)
class CellIntegral(StructureWrapper):
    """The `whole` structure's density at rows with cells."""

    def for_copies(self, copies: float) -> Structure:
        """The same for rows that each stand for so many, whose errors then add up."""
        return self

    def for_likely_copies(self, copies: float) -> Structure:
        """The same if those rows also `base.complement.are_likely`."""
        return self.for_copies(copies)

    @abstractmethod
    def draw_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
    ) -> Array:
        """For each row so many rows of logits, with the cells drawn given all that is known."""


@dataclass(frozen=True)
class LatentIntegral(CellIntegral):
    """The same, or at any rows, as an integral over some `latents`."""

    latents: int

    @abstractmethod
    def log_integrand(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], nodes: Nodes
    ) -> IntegrandValues:
        """The joint log-density of the rows and the latent variables."""

    def within_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, nodes: Nodes
    ) -> Array:
        """Logits for each node, with a draw given the latent variables in place of each cell."""
        raise NotImplementedError

    def reach(self, points: Array, arguments: Arguments) -> Array:
        """How far out one latent variable's logit may have its mass, in each row."""
        return np.asarray(abs(inner_ends(points)).max(axis=1))

    def integrates(self, points: Array) -> bool:
        return True

    def cost(self, points: Array) -> float:
        nodes = _NODES if self.latents == 1 else importance.usual_points(self.latents)
        return len(points) * self.dim * nodes * _NODE_COST

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._integrate(logits, arguments, wrt, with_posterior=False)[0]

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        density, posterior_rule = self._integrate(logits, arguments, wrt, with_posterior=True)
        choose = choose_nodes if self.latents == 1 else resample_nodes
        integrand_at = partial(self.log_integrand, logits, arguments, wrt)
        nodes, offsets = choose(density, posterior_rule, integrand_at, accuracy)
        integrand = partial(self.log_integrand, nodes=nodes)
        cost = offsets.size * self.dim * _NODE_COST
        return density, FixedRule(self, integrand, offsets, density.unresolved, None, cost)

    def draw_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
    ) -> Array:
        drawn = []
        for rows in _chunks(points, max(self.latents, 2)):
            own = take_rows(arguments, rows)
            integrand = self._integrand(points[rows], own, ())
            with np.errstate(all="ignore"):
                nodes = importance.draw(integrand, len(points[rows]), self.latents, rng, copies)
            drawn.append(self.within_cells(rng, points[rows], own, nodes))
        return np.vstack(drawn)

    def _integrand(self, points: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Integrand:
        return lambda nodes, final: self.log_integrand(
            points, arguments, wrt if final else (), nodes
        )

    def _integrate(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], with_posterior: bool
    ) -> tuple[Density, PosteriorRule]:
        tolerance = TOLERANCES[2] if self.latents == 1 else importance.TOLERANCE

        def integrate(own_points: Array, own_arguments: Arguments) -> RowIntegrals:
            integrand = self._integrand(own_points, own_arguments, wrt)
            count = len(own_points)
            if self.latents > 1:
                return importance.integrate(
                    integrand, count, self.latents, tolerance, with_posterior
                )
            reach = self.reach(own_points, own_arguments)
            curvature = np.full(count, float(UNSEEN_CURVATURE))
            return integrate_together(
                integrand, reach, curvature, curvature, tolerance, with_posterior
            )

        return integrate_in_chunks(integrate, points, arguments, self.latents, tolerance)
