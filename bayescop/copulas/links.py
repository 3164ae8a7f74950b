"""A layer's links, one per column, applied to matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescop.core.structure import Arguments, Mask
from bayescop.families.block import by_link
from bayescop.families.conditionals import Linked
from bayescop.families.link import Link
from bayescop.kernels.formula import Array

#: The kernel's number for a link's first parameter: after u and the two signs.
FIRST_PARAMETER = 3


@dataclass(frozen=True)
class Links:
    """Links with the arguments of a `FamilyBlock`."""

    each: tuple[Link, ...]

    @cached_property
    def groups(self) -> dict[Link, list[int]]:
        """The columns of each distinct link."""
        return by_link(self.each)

    @cached_property
    def signs(self) -> Array:
        """The rotations' signs, as (2, 1, columns)."""
        return np.array([link.signs for link in self.each], float).T[:, None]

    def inputs(self, arguments: Arguments) -> Array:
        """The inputs of the links' terms, as (inputs, 1 or rows, columns)."""
        return np.array(np.broadcast_arrays(*self.signs, *arguments))

    def admissible(self, arguments: Arguments) -> Mask:
        """Which rows of arguments are valid."""
        valid = np.ones(1, bool)
        for link, columns in self.groups.items():
            inside = link.admits([argument[:, columns] for argument in arguments])
            valid = valid & np.atleast_2d(inside).all(axis=1)
        return valid

    def inverse(self, w: Array, v: Array, arguments: Arguments) -> Array:
        """The logits whose conditional probabilities, given the factor `v`, are `w`."""
        u = np.empty_like(w)
        for link, columns in self.groups.items():
            u[:, columns] = link.inverse(w[:, columns], v, [a[:, columns] for a in arguments])
        return u

    def conditionals(self, arguments: Arguments) -> list[Linked]:
        """Each variable's distribution given the factor, for one row of arguments."""
        return [
            Linked(link, [float(argument[0, column]) for argument in arguments])
            for column, link in enumerate(self.each)
        ]
