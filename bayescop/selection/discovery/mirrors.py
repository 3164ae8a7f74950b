"""Links for columns that move against the rest."""

from bayescop.arrays import Array
from bayescop.families.links.family import Family, link_of


def mirrored(family: Family, u_side: float, v_side: float = 1) -> Family:
    """The family that suits a variable turned to 1 - u where its side is -1, and likewise v."""
    link = link_of(family)
    return family if link.signed else type(family)(rotation=link.reflected(u_side, v_side).rotation)


def for_each_column(link: Family, directions: Array) -> Family | list[Family]:
    """A link, mirrored for the columns whose direction is -1."""
    if link_of(link).signed or (directions > 0).all():
        return link
    return [mirrored(link, direction) for direction in directions]
