"""Choose the cheapest structure for some layers and an inner copula."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayescop.copulas.layered import Layered, Mapped, Tie
from bayescop.copulas.one_factor import TOLERANCES, OneFactor
from bayescop.copulas.product import Product
from bayescop.core.parts import Part, Pick
from bayescop.core.structure import Structure
from bayescop.kernels import importance


def assemble(
    dim: int, ties: Sequence[Tie], inner: Structure | None, mapped: tuple[Mapped, ...] = ()
) -> Structure:
    """Nest adaptive rules if two will do; otherwise integrate all the factors together."""
    depth = _nest(dim, ties, inner, mapped, 0).depth
    if depth <= 2 or len(ties) == 1:
        return _nest(dim, ties, inner, mapped, TOLERANCES[min(depth, 2)])
    if inner is None and len(_components(dim, ties)) > 1:
        return _split(dim, ties, lambda width, own: assemble(width, own, None))
    return Layered(tuple(ties), inner or Product(dim, ()), mapped, importance.TOLERANCE)


def _nest(
    dim: int,
    ties: Sequence[Tie],
    inner: Structure | None,
    mapped: tuple[Mapped, ...],
    tolerance: float,
) -> Structure:
    """One integral inside another, except that groups which nothing joins are taken apart."""
    if not ties:
        return inner or Product(dim, ())
    if inner is None and _components(dim, ties) != [list(range(dim))]:
        return _split(dim, ties, lambda width, own: _nest(width, own, None, (), tolerance))
    first, *rest = ties
    if not rest and inner is None and first.on == tuple(range(dim)) and not first.links.obstacle:
        return OneFactor(first.links, tolerance)
    within = _nest(dim, rest, inner, mapped, tolerance)
    return Layered((first,), within, () if rest else mapped, tolerance)


def _components(dim: int, ties: Sequence[Tie]) -> list[list[int]]:
    """The sets of columns that chains of ties join."""
    joined = np.zeros((dim, dim), bool)
    for tie in ties:
        joined[tie.on[0], tie.on] = True
    labels = connected_components(joined, directed=False)[1]
    linked = dict.fromkeys(labels[tie.on[0]] for tie in ties)
    return [np.flatnonzero(labels == label).tolist() for label in linked]


def _split(
    dim: int, ties: Sequence[Tie], build: Callable[[int, list[Tie]], Structure]
) -> Structure:
    ends = np.cumsum([tie.links.arity for tie in ties])
    parts = []
    for component in _components(dim, ties):
        chosen = [(tie, end) for tie, end in zip(ties, ends, strict=True) if tie.on[0] in component]
        # In the order of a lone tie's columns, which then needs no rearranging.
        columns = tuple(dict.fromkeys(column for tie, _ in chosen for column in tie.on))
        own = [Tie(tie.links, tuple(map(columns.index, tie.on))) for tie, _ in chosen]
        taken = (Pick(n) for tie, end in chosen for n in range(end - tie.links.arity, end))
        parts.append(Part(build(len(columns), own), columns, tuple(taken)))
    return Product(dim, tuple(parts))
