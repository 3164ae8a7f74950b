"""Choose the cheapest structure for some layers and an inner copula."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import lil_array
from scipy.sparse.csgraph import connected_components

from bayescop.base.structure import ArgumentIndex, Part, Structure
from bayescop.copulas.building_blocks.links import LayerLinks
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.copulas.factor.layered import Layered, Mapped
from bayescop.quadrature import importance
from bayescop.quadrature.adaptive import TOLERANCES


def assemble(
    dim: int, layers: Sequence[LayerLinks], inner: Structure | None, mapped: tuple[Mapped, ...] = ()
) -> Structure:
    """Nest adaptive rules if two will do; otherwise integrate all the factors together."""
    depth = _nest(dim, layers, inner, mapped, 0).traits.depth
    if depth <= 2 or len(layers) == 1:
        return _nest(dim, layers, inner, mapped, TOLERANCES[min(depth, 2)])
    if inner is None and len(_components(dim, layers)) > 1:
        return _split(dim, layers, lambda width, own: assemble(width, own, None))
    return Layered(tuple(layers), inner or Product(dim, ()), mapped, importance.TOLERANCE)


def _nest(
    dim: int,
    layers: Sequence[LayerLinks],
    inner: Structure | None,
    mapped: tuple[Mapped, ...],
    tolerance: float,
) -> Structure:
    """One integral inside another, except that groups which nothing joins are taken apart."""
    if not layers:
        return inner or Product(dim, ())
    if inner is None and _components(dim, layers) != [list(range(dim))]:
        return _split(dim, layers, lambda width, own: _nest(width, own, None, (), tolerance))
    first, *rest = layers
    if (
        not rest
        and inner is None
        and first.on == tuple(range(dim))
        and not first.links.why_no_density
    ):
        return OneFactor(first.links, tolerance)
    within = _nest(dim, rest, inner, mapped, tolerance)
    return Layered((first,), within, () if rest else mapped, tolerance)


def _components(dim: int, layers: Sequence[LayerLinks]) -> list[list[int]]:
    """The sets of columns that chains of layers join."""
    joined = lil_array((dim, dim), dtype=bool)
    for layer in layers:
        joined[layer.on[0], list(layer.on)] = True
    labels = connected_components(joined, directed=False)[1]
    linked = dict.fromkeys(labels[layer.on[0]] for layer in layers)
    return [np.flatnonzero(labels == label).tolist() for label in linked]


def _split(
    dim: int, layers: Sequence[LayerLinks], build: Callable[[int, list[LayerLinks]], Structure]
) -> Structure:
    ends = np.cumsum([layer.links.arity for layer in layers])
    parts = []
    for component in _components(dim, layers):
        chosen = [
            (layer, end)
            for layer, end in zip(layers, ends, strict=True)
            if layer.on[0] in component
        ]
        # In the order of a lone layer's columns, which then needs no rearranging.
        columns = tuple(dict.fromkeys(column for layer, _ in chosen for column in layer.on))
        own = [LayerLinks(layer.links, tuple(map(columns.index, layer.on))) for layer, _ in chosen]
        taken = (
            ArgumentIndex(n) for layer, end in chosen for n in range(end - layer.links.arity, end)
        )
        parts.append(Part(build(len(columns), own), columns, tuple(taken)))
    return Product(dim, tuple(parts))
