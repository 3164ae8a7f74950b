"""The built-in families that `select` tries and a tail check may advise. None is listed by name."""

import math

from bayescop.base.copula import built_in_classes
from bayescop.base.parameters import Interval
from bayescop.families.links.family import Family
from bayescop.families.links.link import Link


def candidate_families() -> list[type[Family]]:
    """Those with a density and a parameter, in their order of preference."""
    found = [
        family
        for family in built_in_classes(Family).values()
        if family._is_candidate and family._parameters and not Link(family, 0).why_no_density
    ]
    return sorted(found, key=lambda family: (family._preference, family.__name__))


def is_customary(family: type[Family]) -> bool:
    """Whether it has a place in the order of preference."""
    return math.isfinite(family._preference)


def rotations_of(family: type[Family]) -> list[int]:
    """Those that give different copulas."""
    if family._reflects or not family._parameters:
        return [0]
    return [0, 180, 90, 270]


def links_with_tails(lower: bool, upper: bool) -> list[Link]:
    """Links that are dependent in just these tails, or in both with a strength for each.

    They come in order of preference, with the second rotations of families at the end.
    """
    first = list[Link]()
    later = list[Link]()
    for family in candidate_families():
        values = [_inner_point(parameter.range) for parameter in family._parameters]
        suitable = []
        for rotation in rotations_of(family)[:2]:
            link = Link(family, rotation)
            has_tails = link.tail_coefficients(values).diagonal() > 0
            has_each = has_tails.all() and not family._reflects
            if has_tails.tolist() == [lower, upper] or (has_each and (lower or upper)):
                suitable.append(link)
        first += suitable[:1]
        later += suitable[1:]
    return first + later


def _inner_point(valid: Interval) -> float:
    if math.isfinite(valid.high):
        return (valid.low + valid.high) / 2
    return max(valid.low, 0) + 1
