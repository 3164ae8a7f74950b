"""The closed form of a nested factor copula whose links are all Gaussian."""

import numpy as np

from bayescop.arrays import Array
from bayescop.base.structure import Arguments, Structure
from bayescop.copulas.building_blocks.groups import group_numbers
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.factor.gaussian_links import (
    CLOSED_FORMS,
    ClosedForm,
    NormalLoadings,
    behind_layer,
    is_gaussian,
    normal_loadings,
    with_closed_form,
)
from bayescop.copulas.nested_factor.structure import NestedFactors


class _GaussianNestedFactors(ClosedForm, NestedFactors):
    pass


CLOSED_FORMS[NestedFactors] = _GaussianNestedFactors


def nested_factors(
    between: Links, within: Links, members: tuple[tuple[int, ...], ...]
) -> Structure:
    """The structure; if its links are all Gaussian, with the density in closed form."""
    return with_closed_form(NestedFactors(between, within, members))


@is_gaussian.register
def _(nested: NestedFactors) -> bool:
    return nested.between.are_gaussian and nested.within.are_gaussian


@normal_loadings.register
def _(nested: NestedFactors, arguments: Arguments) -> NormalLoadings:
    """The groups' factors are a layer around independent normals. The variables load on them."""
    groups = len(nested.members)
    numbers = group_numbers(nested.members)
    independent = NormalLoadings(np.eye(groups)[:, None], lambda _: [])
    upper = behind_layer(independent, [*range(groups)], nested.between.directions, arguments[0])
    signs = nested.within.directions
    rho = signs * arguments[1]
    of_group = upper.values[..., numbers]

    def pullback(slopes: Array) -> list[Array]:
        in_groups = (rho * slopes) @ np.eye(groups)[numbers]
        return [*upper.pullback(in_groups), signs * (slopes * of_group).sum(axis=0)]

    return NormalLoadings(rho * of_group, pullback)
