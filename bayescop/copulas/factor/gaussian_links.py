"""A factor copula whose links are all Gaussian is a Gaussian copula, with a density in closed form.

A link with correlation rho makes a variable's normal score rho z + sqrt(1 - rho^2) e, where z is
the factor and e is what the next layer receives (Krupskii and Joe, 2013, section 2.2).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.base.cells import taking_cells
from bayescop.base.structure import Arguments, Density, Structure, StructureWrapper
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.copulas.elliptical.structure import EllipticalFactor
from bayescop.copulas.factor.layered import Layered
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.link import Link
from bayescop.quadrature.adaptive import TOLERANCES


def with_closed_form(structure: Structure) -> Structure:
    """The same structure; if its links are all Gaussian, with the density in closed form."""
    if (
        type(structure) not in CLOSED_FORMS
        or structure.traits.why_no_density
        or not is_gaussian(structure)
    ):
        return structure
    own: Any = structure
    return CLOSED_FORMS[type(own)](*(getattr(own, field.name) for field in fields(own)))


class ClosedForm(Structure):
    """The Gaussian density. With cells and one factor, the links' own integral is the exact one."""

    def integrates(self, points: Array) -> bool:
        return points.ndim == 3

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if self.integrates(logits) and self.traits.depth == 1:
            return super().log_density(logits, arguments, wrt)
        return _AsNormal(self, self._normal(logits, arguments)).log_density(logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        if accuracy > 1 and self.traits.depth == 1:
            return super().anchor(logits, arguments, wrt, accuracy)
        loadings = list(normal_loadings(self, arguments).values)
        rule = self._normal(logits, arguments).anchor(logits, loadings, (), 0)[1]
        return self.log_density(logits, arguments, wrt), _AsNormal(self, rule)

    def _normal(self, points: Array, arguments: Arguments) -> Structure:
        factors = len(normal_loadings(self, arguments).values)
        normal = EllipticalFactor(Link(Gaussian, 0, self.dim), False, factors)
        return taking_cells(normal).loosened(self._looseness) if points.ndim == 3 else normal

    @property
    def _looseness(self) -> float:
        tolerance = getattr(self, "tolerance", 0)
        return tolerance if tolerance > TOLERANCES[2] else 0


@dataclass(frozen=True, eq=False)
class _AsNormal(StructureWrapper):
    """The density of Gaussian links, from a `normal` structure that takes their loadings."""

    normal: Structure

    def cost(self, points: Array) -> float:
        return self.normal.cost(points)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        loadings, pullback = normal_loadings(self.whole, arguments)
        numbers = tuple(range(1 + len(loadings))) if wrt else ()
        value, partials, unresolved = self.normal.log_density(logits, list(loadings), numbers)
        if wrt:
            partials = [partials[0], *pullback(np.array(partials[1:]))]
        return Density(value, [partials[number] for number in wrt], unresolved)


class _GaussianOneFactor(ClosedForm, OneFactor):
    pass


class _GaussianLayers(ClosedForm, Layered):
    pass


class _GaussianProduct(ClosedForm, Product):
    pass


#: By a structure's class, the same with the closed form.
CLOSED_FORMS: dict[type, Callable[..., Structure]] = {
    OneFactor: _GaussianOneFactor,
    Layered: _GaussianLayers,
    Product: _GaussianProduct,
}


@singledispatch
def is_gaussian(structure: Structure) -> bool:
    """Whether it has Gaussian links and nothing else."""
    match structure:
        case OneFactor():
            return structure.links.are_gaussian
        case Layered():
            outer = all(layer.links.are_gaussian for layer in structure.layers)
            return outer and is_gaussian(structure.inner)
        case Product():
            return all(is_gaussian(part.structure) for part in structure.parts)
    return False


class NormalLoadings(NamedTuple):
    """On independent normal factors, as (factors, 1 or rows, variables).

    `pullback` takes each row's derivatives in them to those in the structure's arguments.
    """

    values: Array
    pullback: Callable[[Array], list[Array]]


@singledispatch
def normal_loadings(structure: Structure, arguments: Arguments) -> NormalLoadings:
    """Those of a structure whose links are all Gaussian."""
    match structure:
        case OneFactor():
            signs = structure.links.directions
            return NormalLoadings((signs * arguments[0])[None], lambda slopes: [signs * slopes[0]])
        case Product():
            return _of_product(structure, arguments)
    assert isinstance(structure, Layered)
    count = len(structure.layers)
    loadings = normal_loadings(structure.inner, arguments[count:])
    for layer, rho in reversed(list(zip(structure.layers, arguments, strict=False))):
        loadings = behind_layer(loadings, list(layer.on), layer.links.directions, rho)
    return loadings


def behind_layer(
    inner: NormalLoadings, on: list[int], signs: Array, argument: Array
) -> NormalLoadings:
    """The loadings once a layer of links, on some columns, is put around the inner ones."""
    rho = np.zeros((len(argument), inner.values.shape[2]))
    rho[:, on] = signs * argument
    rest = np.sqrt((1 - rho) * (1 + rho))
    scaled = rest * inner.values

    def pullback(slopes: Array) -> list[Array]:
        in_rho = slopes[0] - rho / rest * (slopes[1:] * inner.values).sum(axis=0)
        return [signs * in_rho[:, on], *inner.pullback(rest * slopes[1:])]

    return NormalLoadings(
        np.concatenate([np.broadcast_to(rho, scaled.shape[1:])[None], scaled]), pullback
    )


def _of_product(product: Product, arguments: Arguments) -> NormalLoadings:
    each = [normal_loadings(part.structure, part.own(arguments)) for part in product.parts]
    ends = np.cumsum([0, *(len(own.values) for own in each)])
    places = [np.s_[ends[k] : ends[k + 1], :, p.columns] for k, p in enumerate(product.parts)]
    values = np.zeros((ends[-1], max(map(len, arguments), default=1), product.dim))
    for at, own in zip(places, each, strict=True):
        values[at] = own.values

    def pullback(slopes: Array) -> list[Array]:
        partials = [np.zeros((slopes.shape[1], argument.shape[1])) for argument in arguments]
        for part, at, own in zip(product.parts, places, each, strict=True):
            for source, partial in zip(
                part.argument_indices, own.pullback(slopes[at]), strict=True
            ):
                partials[source.number][source.at] += partial
        return partials

    return NormalLoadings(values, pullback)
