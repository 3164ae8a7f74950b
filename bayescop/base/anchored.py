"""A density for rows that stay the same while the arguments move a little, as they do in a fit.

The factors are integrated out exactly once, at arguments a0 called the *anchor*. That gives each
row's posterior of its factors z. A few nodes z_k with weights w_k then stand for that posterior:

    L(a) = L(a0) * sum over k of w_k f(z_k; a) / f(z_k; a0),

where f is the joint density of the row and its factors. What is summed is a ratio near 1, whatever
the posterior's skew or number of peaks. One more term makes the derivatives exact at the anchor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescop.arrays import Array, Indices, Mask, keep_freed_memory
from bayescop.base.parts import anchor_of, density_of
from bayescop.base.points import distinct_share
from bayescop.base.structure import (
    CELL_COST,
    Arguments,
    CrossDerivatives,
    Density,
    Part,
    Structure,
    StructureWrapper,
    join_densities,
    take_rows,
)
from bayescop.quadrature.nodes import IntegrandValues, Nodes, PosteriorRule
from bayescop.threads import chunks, in_threads

#: ``log f`` at fixed nodes, from the points, the arguments and the derivatives wanted.
FixedIntegrand = Callable[[Array, Arguments, tuple[int, ...]], IntegrandValues]

#: The numbers of nodes to try for one factor, and for several at once.
_ORDERS = (3, 4, 5, 6, 8, 12, 16)
_POINTS = 48
#: The relative error in the rows' derivatives that a rule of accuracy 0 may have. The
#: log-likelihood then errs by about 30 times as much across the posterior.
_TOLERANCE = 1e-3
#: The error that a row's integral may aim at. That of 764 rows' total then varies by up to 0.02.
_LOOSEST = 1e-3
#: The same for a total that only ranks models.
ROUGH = 5e-3
#: How many nodes cost next to nothing.
_FEW_NODES = 100_000
#: About how many entries of the table are worked on together, and the fewest rows.
_CHUNK = 30_000
_LEAST_ROWS = 160
#: `cross_derivatives` save time from so many columns, and so many times the largest group's.
_MANY_COLUMNS = 10
_MANY_GROUPS = 2.5


def is_worth_anchoring(structure: Structure, points: Array) -> bool:
    """Whether the exact density is slow enough for fixed nodes to save time."""
    return structure.integrates(points) and structure.cost(points) >= _FEW_NODES


def for_a_total(structure: Structure, rows: int, rough: bool = False) -> Structure:
    """Rows' errors mostly cancel, so for their total a double integral needs half the nodes.

    A `rough` total, which may be off by about 1, serves to rank models.
    """
    is_double = structure.traits.depth in (0, 2)  # Cells under a closed form count as one.
    tolerance = ROUGH if rough else min(_LOOSEST, 1 / rows)
    return structure.loosened(tolerance) if is_double else structure


def choose_nodes(
    exact: Density,
    posterior_rule: PosteriorRule,
    integrand_at: Callable[[Nodes], IntegrandValues],
    accuracy: int,
) -> tuple[Nodes, Array]:
    """The fewest nodes of a Gauss rule that nearly give the exact derivatives, and their offsets.

    Each step in `accuracy` starts from more nodes, and from the second on lowers the tolerance.
    """
    for order in _ORDERS[min(accuracy, len(_ORDERS) - 1) :]:
        logits, weights = posterior_rule(order)
        nodes = Nodes.of_fixed(logits)
        log_integrand = integrand_at(nodes)
        pairs = zip(log_integrand.pullback(weights.ravel()), exact.partials, strict=True)
        if all(_relative_error(*pair) <= _TOLERANCE / max(accuracy, 1) ** 4 for pair in pairs):
            break
    return nodes, _offsets(exact, weights, log_integrand)


def resample_nodes(
    exact: Density,
    posterior_rule: PosteriorRule,
    integrand_at: Callable[[Nodes], IntegrandValues],
    accuracy: int,
) -> tuple[Nodes, Array]:
    """The same for several factors at once. These nodes are random, so rows' errors cancel."""
    logits, weights = posterior_rule(_POINTS * 2**accuracy)
    nodes = Nodes.of_fixed(logits)
    return nodes, _offsets(exact, weights, integrand_at(nodes))


def _relative_error(found: Array, exact: Array) -> float:
    """In each row's sum of derivatives, which for a mapping's table is all that can agree."""
    found, exact = (x.reshape(len(x), -1).sum(axis=1) for x in (found, exact))
    return float(np.linalg.norm(found - exact) / (np.linalg.norm(exact) + 1e-6))


def _offsets(exact: Density, weights: Array, log_integrand: IntegrandValues) -> Array:
    return np.asarray(
        exact.value + np.log(weights + 1e-300) - log_integrand.value.reshape(weights.shape)
    )


@dataclass(frozen=True, eq=False)
class FixedRule(StructureWrapper):
    """The sum above. `offsets` holds log(L(a0) w_k / f(z_k; a0)) as (nodes, rows)."""

    integrand: FixedIntegrand
    offsets: Array
    #: Where the exact integral fell short at the anchor.
    unresolved: Mask
    #: For the logits and each argument, the entries' groups, which are independent given a node.
    groups: list[Indices] | None = None
    #: The work of any integrals inside the integrand, at all nodes.
    inner_cost: float = 0

    def cost(self, points: Array) -> float:
        of_cells = CELL_COST if points.ndim == 3 else 1
        return 2 * of_cells * self.offsets.size * self.dim + self.inner_cost

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        log_integrand = self.integrand(logits, arguments, wrt)
        value, shares = self._sum(log_integrand)
        return Density(
            value, log_integrand.pullback(shares.ravel()) if wrt else [], self.unresolved
        )

    def cross_derivatives(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> CrossDerivatives | None:
        """They are the covariances, over the nodes, of the first derivatives (Louis, 1982)."""
        if self.groups is None or logits.ndim == 3:
            return None
        if self.dim < max(_MANY_COLUMNS, _MANY_GROUPS * np.bincount(self.groups[0]).max()):
            return None
        log_integrand = self.integrand(logits, arguments, wrt)
        shares = self._sum(log_integrand)[1]
        # Helmert's contrasts: each node against the mean of those before it.
        before = np.cumsum(shares, axis=0) + 1e-300
        contrasts = []
        for node in range(1, len(shares)):
            weights = np.zeros_like(shares)
            weights[:node] = -shares[:node] / before[node - 1]
            weights[node] = 1
            weights *= np.sqrt(shares[node] * before[node - 1] / before[node])
            contrasts.append(log_integrand.pullback(weights.ravel()))
        factors: list[Any] = [np.array(own, np.float32) for own in zip(*contrasts, strict=True)]
        return CrossDerivatives(factors, [self.groups[number] for number in wrt])

    def _sum(self, log_integrand: IntegrandValues) -> tuple[Array, Array]:
        """The logarithm of each row's sum, and the nodes' shares of it."""
        terms = log_integrand.value.reshape(self.offsets.shape) + self.offsets
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total


@dataclass(frozen=True, eq=False)
class _GradientCorrected(StructureWrapper):
    """A rule plus the nearly linear function that makes its derivatives exact at the anchor.

    Its `origin` and `slopes` are by the numbers of the derivatives.
    """

    rule: Structure
    origin: dict[int, Array]
    slopes: dict[int, Array]

    def cost(self, points: Array) -> float:
        return self.rule.cost(points)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        value, partials, unresolved = density_of(self.rule, logits, arguments, wrt)
        for number, slopes in self.slopes.items():
            move = [logits, *arguments][number] - self.origin[number]
            move[np.isnan(move)] = 0  # A gap, or the place of a mapping.
            if len(move) == 1 and number:
                # It levels off, since a parameter can grow without end while the density settles.
                scale = 1 + abs(np.nan_to_num(self.origin[number][0]))
                share = np.tanh(move[0] / scale)
                value += slopes @ (scale * share)
                derivatives = slopes * (1 - share**2)
            else:
                value += (slopes * move).reshape(len(value), -1).sum(axis=1)
                derivatives = slopes
            if number in wrt:
                partials[wrt.index(number)] += derivatives
        return Density(value, partials, unresolved)

    def cross_derivatives(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> CrossDerivatives | None:
        return self.rule.cross_derivatives(logits, arguments, wrt)


@dataclass(frozen=True, eq=False)
class Anchored(StructureWrapper):
    """A structure's density for the rows that it was anchored with, and for no others."""

    parts: list[slice]
    rules: list[Structure]

    @classmethod
    def at(
        cls,
        exact: Structure,
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
        accuracy: int,
    ) -> Structure:
        """With the exact value at these arguments, and the exact derivatives in `wrt`.

        If no fixed nodes would do, it is the `exact` structure itself.
        """

        def build(rows: slice) -> Structure:
            inputs = [points[rows], *take_rows(arguments, rows)]
            with np.errstate(all="ignore"):
                density, rule = anchor_of(exact, inputs[0], inputs[1:], wrt, accuracy)
                if rule is exact:
                    return exact
                own = density_of(rule, inputs[0], inputs[1:], wrt).partials
            slopes = {  # In the memory order of what they will be added to.
                n: np.subtract(wanted, found, out=np.empty_like(found))
                for n, wanted, found in zip(wrt, density.partials, own, strict=True)
            }
            return _GradientCorrected(exact, rule, {n: inputs[n].copy() for n in wrt}, slopes)

        keep_freed_memory()
        size = max(_CHUNK / exact.dim, _LEAST_ROWS)
        # Equal rows of cells are worked on once, but only within a chunk.
        parts = chunks(len(points), size / (distinct_share(points) if points.ndim == 3 else 1))
        rules = in_threads(build, parts)
        return exact if all(rule is exact for rule in rules) else cls(exact, parts, rules)

    def likelihoods(self, points: Array, arity: int) -> Sequence[Part]:
        return self.whole.likelihoods(points, arity)

    def cost(self, points: Array) -> float:
        pairs = zip(self.parts, self.rules, strict=True)
        return sum(rule.cost(points[rows]) for rows, rule in pairs)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if len(self.rules) == 1:
            return self.rules[0].log_density(logits, arguments, wrt)

        def part(number: int) -> Density:
            rows = self.parts[number]
            return self.rules[number].log_density(logits[rows], take_rows(arguments, rows), wrt)

        return join_densities(in_threads(part, range(len(self.parts))))

    def cross_derivatives(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> CrossDerivatives | None:
        each = []
        for rows, rule in zip(self.parts, self.rules, strict=True):
            own = rule.cross_derivatives(logits[rows], take_rows(arguments, rows), wrt)
            if own is None:
                return None
            each.append(own)
        rank = max(len(own.factors[0]) for own in each)
        groups = each[0].groups
        factors: list[Any] = [np.zeros((rank, len(logits), len(x)), np.float32) for x in groups]
        for rows, own in zip(self.parts, each, strict=True):
            for whole, part in zip(factors, own.factors, strict=True):
                whole[: len(part), rows] = part
        return CrossDerivatives(factors, groups)
