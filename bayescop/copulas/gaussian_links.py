"""A factor copula whose links are all Gaussian is a Gaussian copula, with a density in closed form.

A link with correlation rho makes a variable's normal score rho z + sqrt(1 - rho^2) e, where z is
the factor and e is what the next layer receives (Krupskii and Joe, 2013, section 2.2).
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from bayescop.copulas.columns import group_numbers
from bayescop.copulas.elliptical.structure import EllipticalFactor
from bayescop.copulas.layered import Layered
from bayescop.copulas.links import Links
from bayescop.copulas.one_factor import OneFactor
from bayescop.copulas.product import Product
from bayescop.copulas.two_levels import TwoLevels
from bayescop.core.structure import Arguments, Density, Structure, exact_density
from bayescop.families.gaussian import Gaussian
from bayescop.families.link import Link
from bayescop.kernels.formula import Array


def with_closed_form(structure: Structure) -> Structure:
    """The same structure; if its links are all Gaussian, with the density in closed form."""
    if type(structure) not in _GAUSSIAN or structure.obstacle or not _is_gaussian(structure):
        return structure
    own: Any = structure
    return _GAUSSIAN[type(own)](*(getattr(own, field.name) for field in fields(own)))


class _ClosedForm(Structure):
    """The cells of ordinal values have none, and are still integrated."""

    def integrates(self, points: Array) -> bool:
        return points.ndim == 3

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if self.integrates(logits):
            return super().log_density(logits, arguments, wrt)
        loadings, pull = _loadings(self, arguments)
        normal = EllipticalFactor(Link(Gaussian, 0, self.dim), False, len(loadings))
        numbers = tuple(range(1 + len(loadings))) if wrt else ()
        value, partials, _ = normal.log_density(logits, list(loadings), numbers)
        if wrt:
            partials = [partials[0], *pull(np.array(partials[1:]))]
        return exact_density(value, partials, wrt)


class _GaussianOneFactor(_ClosedForm, OneFactor):
    pass


class _GaussianLayers(_ClosedForm, Layered):
    pass


class _GaussianTwoLevels(_ClosedForm, TwoLevels):
    pass


class _GaussianProduct(_ClosedForm, Product):
    pass


_GAUSSIAN: dict[type, Callable[..., Structure]] = {
    OneFactor: _GaussianOneFactor,
    Layered: _GaussianLayers,
    TwoLevels: _GaussianTwoLevels,
    Product: _GaussianProduct,
}


def _is_gaussian(structure: Structure) -> bool:
    def gaussian(*each: Links) -> bool:
        return all(link.family is Gaussian for links in each for link in links.groups)

    match structure:
        case OneFactor():
            return gaussian(structure.links)
        case TwoLevels():
            return gaussian(structure.between, structure.within)
        case Layered():
            return gaussian(*(tie.links for tie in structure.ties)) and _is_gaussian(
                structure.inner
            )
        case Product():
            return all(_is_gaussian(part.structure) for part in structure.parts)
    return False


class _Loadings(NamedTuple):
    """On independent normal factors, as (factors, 1 or rows, variables).

    `pull` takes each row's derivatives in them to those in the structure's arguments.
    """

    values: Array
    pull: Callable[[Array], list[Array]]


def _loadings(structure: Structure, arguments: Arguments) -> _Loadings:
    match structure:
        case OneFactor():
            signs = _directions(structure.links)
            return _Loadings((signs * arguments[0])[None], lambda slopes: [signs * slopes[0]])
        case TwoLevels():
            return _of_two_levels(structure, arguments)
        case Product():
            return _of_product(structure, arguments)
    assert isinstance(structure, Layered)
    count = len(structure.ties)
    loadings = _loadings(structure.inner, arguments[count:])
    for tie, rho in reversed(list(zip(structure.ties, arguments, strict=False))):
        loadings = _behind_layer(loadings, list(tie.on), _directions(tie.links), rho)
    return loadings


def _directions(links: Links) -> Array:
    return np.asarray(links.signs.prod(axis=0))


def _behind_layer(inner: _Loadings, on: list[int], signs: Array, argument: Array) -> _Loadings:
    rho = np.zeros((len(argument), inner.values.shape[2]))
    rho[:, on] = signs * argument
    rest = np.sqrt((1 - rho) * (1 + rho))
    scaled = rest * inner.values

    def pull(slopes: Array) -> list[Array]:
        in_rho = slopes[0] - rho / rest * (slopes[1:] * inner.values).sum(axis=0)
        return [signs * in_rho[:, on], *inner.pull(rest * slopes[1:])]

    return _Loadings(np.concatenate([np.broadcast_to(rho, scaled.shape[1:])[None], scaled]), pull)


def _of_product(product: Product, arguments: Arguments) -> _Loadings:
    each = [_loadings(part.structure, part.own(arguments)) for part in product.parts]
    ends = np.cumsum([0, *(len(own.values) for own in each)])
    places = [np.s_[ends[k] : ends[k + 1], :, p.columns] for k, p in enumerate(product.parts)]
    values = np.zeros((ends[-1], max(map(len, arguments), default=1), product.dim))
    for at, own in zip(places, each, strict=True):
        values[at] = own.values

    def pull(slopes: Array) -> list[Array]:
        partials = [np.zeros((slopes.shape[1], argument.shape[1])) for argument in arguments]
        for part, at, own in zip(product.parts, places, each, strict=True):
            for pick, partial in zip(part.picks, own.pull(slopes[at]), strict=True):
                partials[pick.number][pick.at] += partial
        return partials

    return _Loadings(values, pull)


def _of_two_levels(nested: TwoLevels, arguments: Arguments) -> _Loadings:
    """The groups' factors are a layer around independent normals. The variables load on them."""
    groups, numbers = len(nested.members), group_numbers(nested.members)
    independent = _Loadings(np.eye(groups)[:, None], lambda _: [])
    upper = _behind_layer(independent, [*range(groups)], _directions(nested.between), arguments[0])
    signs = _directions(nested.within)
    rho, of_group = signs * arguments[1], upper.values[..., numbers]

    def pull(slopes: Array) -> list[Array]:
        in_groups = (rho * slopes) @ np.eye(groups)[numbers]
        return [*upper.pull(in_groups), signs * (slopes * of_group).sum(axis=0)]

    return _Loadings(rho * of_group, pull)
