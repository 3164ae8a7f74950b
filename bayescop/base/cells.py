"""Cells under a copula whose own density takes only points.

A row's likelihood is that density, integrated over each cell. If the cells are (a_j, b_j), it is

    prod (b_j - a_j) * mean of c(u) over uniform t, where u_j = a_j + t_j (b_j - a_j).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.base.complement import ByComplement, are_likely
from bayescop.base.latent_integral import CellIntegral, LatentIntegral
from bayescop.base.parts import anchor_of, density_of, sum_of_parts
from bayescop.base.points import cell_masses, cells_of, distinct_share, from_ends, row_keys
from bayescop.base.structure import (
    Arguments,
    Density,
    Part,
    Structure,
    StructureWrapper,
    Traits,
    take_rows,
)
from bayescop.compiler.elementary import log_add_exp, softplus
from bayescop.compiler.expression import Expr
from bayescop.compiler.formula import evaluate_with_partials
from bayescop.quadrature.importance import MOST_FACTORS
from bayescop.quadrature.nodes import IntegrandValues, Nodes

#: By how many steps of accuracy a rule may grow, if it stands for many equal rows.
_MOST_GROWTH = 4
#: Rows with so many copies get a rule of their own, which the others need not pay for.
_MANY_COPIES = 16
_VERY_MANY_COPIES = 200
#: Up to this share of distinct rows, it pays to find them.
_MOST_DISTINCT = 0.6


def within(t: Expr, low: Expr, high: Expr) -> Expr:
    """The point that lies the share t of the way through a cell. All four are logits."""

    def log_probability(side: int) -> Expr:
        return log_add_exp(
            -softplus(-side * low) - softplus(t), -softplus(-side * high) - softplus(-t)
        )

    return log_probability(1) - log_probability(-1)


@dataclass(frozen=True)
class _OverCells(LatentIntegral):
    """The integral above, for rows that have as many cells as it has latent variables."""

    def log_integrand(
        self, points: Array, arguments: Arguments, wrt: tuple[int, ...], nodes: Nodes
    ) -> IntegrandValues:
        logits, slopes = _at_nodes(points, nodes, 0 in wrt)
        density = density_of(self.whole, logits, take_rows(arguments, nodes.rows), wrt)
        masses, in_masses = cell_masses(points)

        def pullback(weights: Array) -> list[Array]:
            add = nodes.adder(weights, len(points))
            partials = list(map(add, density.partials))
            if 0 in wrt:
                in_logits = density.partials[wrt.index(0)]
                shares = np.bincount(nodes.rows, weights, len(points))[:, None, None]
                through_density = from_ends([add(in_logits * slope) for slope in slopes])
                partials[wrt.index(0)] = through_density + shares * in_masses
            return partials

        value = density.value + masses.sum(axis=1)[nodes.rows]
        return IntegrandValues(value, density.unresolved, pullback)

    def within_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, nodes: Nodes
    ) -> Array:
        return _at_nodes(points, nodes, False)[0]


def _at_nodes(points: Array, nodes: Nodes, with_slopes: bool) -> tuple[Array, list[Array]]:
    """Each node's logits; and if asked, their slopes in each of the two ends."""
    columns = np.nonzero(cells_of(points))[1].reshape(len(points), -1)[nodes.rows]
    ends = points[nodes.rows[:, None], columns]
    inputs = nodes.logits, ends[..., 0], ends[..., 1]
    found = evaluate_with_partials(within, inputs, (1, 2) if with_slopes else ())
    logits = points[nodes.rows, :, 0]
    slopes = [np.ones_like(logits), np.zeros_like(logits)] if with_slopes else []
    for matrix, values in zip([logits, *slopes], found, strict=True):
        np.put_along_axis(matrix, columns, values, axis=1)
    return logits, slopes


@singledispatch
def cell_integral(structure: Structure, cells: int) -> CellIntegral | None:
    """The integral for rows with so many cells; None if it would take too long."""
    if structure.traits.kinked or structure.traits.why_no_density or structure.traits.depth > 1:
        return None
    most = MOST_FACTORS
    if (
        structure.traits.depth
    ):  # Each node is an integral itself. A pair's rows of cells are mostly equal.
        most = 2 if structure.dim == 2 else 1
    return _OverCells(structure, cells) if cells <= most else None


def can_take(structure: Structure, cells: int) -> bool:
    """Whether `taking_cells` gives a density for rows with so many cells."""
    return not cells or structure.traits.takes_cells or cell_integral(structure, cells) is not None


def why_no_cells(structure: Structure, cells: int) -> str:
    """The words for a structure that cannot."""
    most = max(count for count in range(cells) if can_take(structure, count))
    return (
        f"Values that are ordinal, censored or on an atom are cells of probability. A row has up "
        f"to {cells}, but this copula can integrate over {f'only {most}' if most else 'none'}. Any "
        "number is taken by a FactorCopula without an inner copula, a BiFactorCopula, a "
        "NestedFactorCopula, and by Gaussian, t and skewed t copulas."
    )


def taking_cells(structure: Structure, points: Array | None = None) -> Structure:
    """The same structure, for any `base.points`. If many of these are equal, it takes each once."""
    if structure.traits.takes_cells and (
        points is None or structure.traits.is_serial or distinct_share(points) >= _MOST_DISTINCT
    ):
        return structure
    return _WithCells(structure)


class _Rows(NamedTuple):
    """Rows with one integral; the distinct ones among them, and which of those each row equals."""

    structure: Structure
    rows: Indices
    distinct: Indices
    equals: Indices


def _group_rows(
    structure: Structure, points: Array, arguments: Arguments, tolerance: float = 0
) -> list[_Rows]:
    counts = cells_of(points).sum(axis=1)
    by_integral: dict[Structure, list[int]] = {}
    for count in np.unique(counts).tolist():
        integral = (
            structure
            if structure.traits.takes_cells or not count
            else cell_integral(structure, count)
        )
        if integral is None:
            raise ValueError(why_no_cells(structure, int(counts.max())))
        by_integral.setdefault(integral.loosened(tolerance) if tolerance else integral, []).append(
            count
        )
    varying = [argument for argument in arguments if len(argument) > 1]
    keys = row_keys(points, *varying)
    groups = []
    for integral, own_counts in by_integral.items():
        rows = np.flatnonzero(np.isin(counts, own_counts))
        _, equals, copies = np.unique(keys[rows], return_inverse=True, return_counts=True)
        is_common = copies[equals] >= _MANY_COPIES
        is_likely = (copies[equals] >= _VERY_MANY_COPIES) & are_likely(points[rows])
        for kind in filter(np.any, (is_likely, is_common & ~is_likely, ~is_common)):
            own = rows[kind]
            _, first, equals = np.unique(keys[own], return_index=True, return_inverse=True)
            # In the rows' own order, so that each keeps its quasi-random points as its values move.
            first, equals = np.unique(first[equals], return_inverse=True)
            usual_copies = np.bincount(equals)[equals].mean()
            suited = integral
            if isinstance(integral, CellIntegral):
                suit = integral.for_likely_copies if kind is is_likely else integral.for_copies
                suited = suit(usual_copies)
            groups.append(_Rows(suited, own, own[first], equals))
    return groups


def _join_rows(
    groups: Sequence[_Rows],
    density: Callable[[_Rows, Array, Arguments], Density],
    points: Array,
    arguments: Arguments,
    wrt: tuple[int, ...],
) -> Density:
    whole = sum_of_parts((), points, arguments, wrt)
    for group in groups:
        own = density(group, points[group.distinct], take_rows(arguments, group.distinct))
        whole.put(group.rows, own, group.equals)
    return whole


@dataclass(frozen=True, eq=False)
class _Grouped(StructureWrapper):
    """The density of the rows that were put in these groups."""

    groups: list[_Rows]

    def cost(self, points: Array) -> float:
        return sum(group.structure.cost(points[group.distinct]) for group in self.groups)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        def density(group: _Rows, points: Array, own: Arguments) -> Density:
            return density_of(group.structure, points, own, wrt)

        return _join_rows(self.groups, density, logits, arguments, wrt)


@dataclass(frozen=True)
class _WithCells(StructureWrapper):
    """Each row by its `cell_integral`, which may be loosened to a `tolerance`."""

    tolerance: float = 0

    def _traits(self) -> Traits:
        whole = self.whole.traits
        return replace(
            super()._traits(), takes_cells=True, depth=whole.depth + (0 if whole.takes_cells else 2)
        )

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, tolerance=max(self.tolerance, tolerance))

    def likelihoods(self, points: Array, arity: int) -> Sequence[Part]:
        if self.traits.times_counted > 1:
            return self.whole.likelihoods(points, arity)
        return super().likelihoods(points, arity)

    def integrates(self, points: Array) -> bool:
        return (points.ndim == 3 and not self.whole.traits.takes_cells) or self.whole.integrates(
            points
        )

    def cost(self, points: Array) -> float:
        if points.ndim == 2:
            return self.whole.cost(points)
        return _Grouped(self, _group_rows(self.whole, points, ())).cost(points)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if logits.ndim == 2:
            return density_of(self.whole, logits, arguments, wrt)
        grouped = _Grouped(self, _group_rows(self.whole, logits, arguments, self.tolerance))
        return grouped.log_density(logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        if logits.ndim == 2:
            return anchor_of(self.whole, logits, arguments, wrt, accuracy)
        anchored = []

        def density(group: _Rows, points: Array, own: Arguments) -> Density:
            # Equal rows have equal errors, which do not cancel.
            growth = min(int(np.log2(len(group.rows) / len(group.distinct))), _MOST_GROWTH)
            found, rule = anchor_of(group.structure, points, own, wrt, accuracy + growth)
            anchored.append(group._replace(structure=rule))
            return found

        groups = _group_rows(self.whole, logits, arguments, self.tolerance)
        return _join_rows(groups, density, logits, arguments, wrt), _Grouped(self, anchored)


def draw_cells(
    structure: Structure, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
) -> Array:
    """For each row so many rows of logits, with a point drawn in each cell given the rest."""
    logits = np.repeat(points[:, None, :, 0], copies, axis=1)
    for suited, rows, *_ in _group_rows(structure, points, arguments):
        integral = suited.direct if isinstance(suited, ByComplement) else suited
        if isinstance(integral, CellIntegral):
            drawn = integral.draw_cells(rng, points[rows], take_rows(arguments, rows), copies)
            logits[rows] = drawn.reshape(len(rows), copies, -1)
    return logits.reshape(-1, structure.dim)
