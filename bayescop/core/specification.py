"""A copula of known dimension, as a structure and the blocks of parameters that feed it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayescop.core.parameters import Parameter, Value
from bayescop.core.structure import Density, Mask, Structure
from bayescop.kernels.formula import Array

#: The dimension along which a fit labels the data's columns.
VARIABLE = "variable"


@dataclass(frozen=True, eq=False)
class Unknown:
    """A parameter that was left out, at some positions along an axis (None for a scalar).

    `prefix` and `suffix` place it in the model: in a layer, or among several families.
    """

    parameter: Parameter
    axis: str | None
    positions: tuple[int, ...]
    prefix: str = ""
    suffix: str = ""

    @property
    def name(self) -> str:
        """The name under which a fit reports it."""
        return self.prefix + self.parameter.name


#: Values for the unknowns, each with its positions on the last axis.
Filling = Mapping[Unknown, Value]


class Quantity(NamedTuple):
    """What a fit reports: values along an axis, and where they depend on the unknowns."""

    values: Value
    axis: str | None
    estimated: Mask


class Guess(NamedTuple):
    """Rough values of the unknowns on their scales, and what the data suggest about the model.

    `positive` names the positions kept above zero to settle the sign of a factor.
    """

    start: dict[Unknown, Array]
    positive: dict[Unknown, int]
    advice: list[str]


class Block(Protocol):
    """Parameters that belong together, such as those of one layer of links."""

    @property
    def unknowns(self) -> Sequence[Unknown]:
        """The parameters that were left out."""

    @property
    def arity(self) -> int:
        """The number of arguments that it gives the structure."""

    def arguments(self, filling: Filling) -> list[Value]:
        """Those arguments; any leading axes run over rows or draws."""

    def pullback(self, unknown: Unknown, filling: Filling, partials: Mapping[int, Array]) -> Array:
        """Each row's derivatives in an unknown, from those in the block's arguments."""

    def moved_by(self, unknown: Unknown) -> Sequence[int]:
        """Which of the block's arguments depend on an unknown."""

    def report(self, filling: Filling) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""

    def freeze(self, filling: Filling) -> Any:
        """What a user would write for this block with the unknowns filled in."""


@dataclass(frozen=True)
class Specification:
    """A structure, and where its arguments come from.

    Attributes
    ----------
    guess
        From the data's normal scores and column names, a place for estimation to start.
    rebuild
        The copula, from each block's `freeze`.
    """

    structure: Structure
    blocks: tuple[Block, ...]
    guess: Callable[[Array, Sequence[object]], Guess]
    rebuild: Callable[..., Any]

    @property
    def unknowns(self) -> list[Unknown]:
        """The parameters that were left out."""
        return [unknown for block in self.blocks for unknown in block.unknowns]

    def arguments(self, filling: Filling) -> list[Value]:
        """The structure's arguments."""
        return [argument for block in self.blocks for argument in block.arguments(filling)]

    def report(self, filling: Filling) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""
        return {name: q for block in self.blocks for name, q in block.report(filling).items()}

    def freeze(self, filling: Filling) -> Any:
        """The copula with the unknowns filled in."""
        return self.rebuild(*(block.freeze(filling) for block in self.blocks))

    def scores(self, logits: Array, filling: Filling, in_logits: bool = False) -> Density:
        """The log-density, with derivatives in all unknowns and then, if asked, in the logits."""
        firsts = 1 + np.cumsum([0, *(block.arity for block in self.blocks)])
        owners = [
            (block, unknown, {index: int(first) + index for index in block.moved_by(unknown)})
            for block, first in zip(self.blocks, firsts, strict=False)
            for unknown in block.unknowns
        ]
        wrt = sorted({number for *_, numbers in owners for number in numbers.values()})
        wrt = [0, *wrt] if in_logits else wrt
        arguments = [np.atleast_2d(argument) for argument in self.arguments(filling)]
        value, partials, unresolved = self.structure.log_density(logits, arguments, tuple(wrt))
        found = dict(zip(wrt, partials, strict=True))
        columns = [
            block.pullback(unknown, filling, {i: found[number] for i, number in numbers.items()})
            for block, unknown, numbers in owners
        ]
        return Density(value, [np.concatenate(columns, axis=1), *partials[:in_logits]], unresolved)
