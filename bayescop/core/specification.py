"""A copula of known dimension, as a structure and the blocks of parameters that feed it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from bayescop.core.axes import Axis
from bayescop.core.parameters import Parameter, Value
from bayescop.core.parts import density_of
from bayescop.core.polytope import Polytope
from bayescop.core.structure import Density, Mask, Structure
from bayescop.kernels.formula import Array


@dataclass(frozen=True, eq=False)
class Unknown:
    """A parameter that was left out, at some positions along an axis (None for a scalar).

    `prefix` and `suffix` place it in the model: in a layer, or among several families. Its
    entries may be confined together to a `region`.
    """

    parameter: Parameter
    axis: Axis | None
    positions: tuple[int, ...]
    prefix: str = ""
    suffix: str = ""
    region: Polytope | None = None

    @property
    def name(self) -> str:
        """The name under which a fit reports it."""
        return self.prefix + self.parameter.name

    def name_on(self, scale: bool) -> str:
        """Its name, or that of its value on its scale."""
        return self.prefix + self.parameter.scale.name if scale else self.name


#: Values for the unknowns, each with its positions on the last axis.
Filling = Mapping[Unknown, Value]


class Quantity(NamedTuple):
    """What a fit reports: values along an axis, and where they depend on the unknowns."""

    values: Value
    axis: Axis | None
    estimated: Mask


class Guess(NamedTuple):
    """Rough values of the unknowns on their scales, and what the data suggest about the model.

    `positive` names the positions kept above zero to settle the sign of a factor. Where there may
    be several maxima, `rivals` are other starts, and `arrange` orders the best one's factors.
    """

    start: dict[Unknown, Array]
    positive: dict[Unknown, list[int]]
    advice: list[str]
    rivals: Sequence[Mapping[Unknown, Array]] = ()
    arrange: Callable[[Filling], dict[Unknown, Array]] = dict

    @classmethod
    def merged(cls, *guesses: Guess) -> Guess:
        """The guesses of several blocks, as one."""
        return cls(
            {unknown: start for guess in guesses for unknown, start in guess.start.items()},
            {unknown: at for guess in guesses for unknown, at in guess.positive.items()},
            [message for guess in guesses for message in guess.advice],
            [rival for guess in guesses for rival in guess.rivals],
        )


class Evidence(NamedTuple):
    """What a guess is made from: the correlations of the data's normal scores."""

    correlation: Array
    rows: int
    names: Sequence[object]


class Block(ABC):
    """Parameters that belong together, such as those of one layer of links.

    Attributes
    ----------
    unknowns
        The parameters that were left out.
    arity
        The number of arguments that it gives the structure.
    curves
        The blocks of those of its parameters that are mappings.
    """

    unknowns: list[Unknown]
    arity: int = 1
    curves: Mapping[Any, Any] = MappingProxyType({})

    @abstractmethod
    def arguments(self, filling: Filling) -> list[Value]:
        """Those arguments; any leading axes run over rows or draws."""

    @abstractmethod
    def report(self, filling: Filling) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""

    def moved_by(self, unknown: Unknown) -> Sequence[int]:
        """Which of the block's arguments depend on an unknown."""
        return range(self.arity)

    def pullback(self, unknown: Unknown, filling: Filling, partials: Mapping[int, Array]) -> Array:
        """Each row's derivatives in an unknown, from those in the block's arguments.

        By default the arguments are differentiated by central differences, good to ten digits.
        """
        steps = np.diag(1e-6 * (1 + abs(filling[unknown])))
        count = len(steps)
        moved = self.arguments({**filling, unknown: filling[unknown] + np.vstack([steps, -steps])})
        slopes = {}
        for index in partials:
            both = np.broadcast_to(moved[index], (2 * count, moved[index].shape[-1]))
            slopes[index] = (both[:count] - both[count:]) / (2 * steps.diagonal()[:, None])
        return np.asarray(sum(partials[index] @ slope.T for index, slope in slopes.items()))


@dataclass(frozen=True)
class Specification:
    """A structure, and where its arguments come from.

    Attributes
    ----------
    guess
        A place for estimation to start.
    rebuild
        The copula, from values for the unknowns; from None, with every parameter left out.
    """

    structure: Structure
    blocks: tuple[Block, ...]
    guess: Callable[[Evidence], Guess]
    rebuild: Callable[[Filling | None], Any]

    @property
    def unknowns(self) -> list[Unknown]:
        """The parameters that were left out."""
        return [unknown for block in self.blocks for unknown in block.unknowns]

    @property
    def loose_curves(self) -> list[tuple[int, Any]]:
        """Mappings without a factor yet, each with the number of arguments before its block's."""
        pairs = zip(self._offsets, self.blocks, strict=False)
        return [(n, c) for n, block in pairs for c in block.curves.values() if c not in self.blocks]

    def arguments(self, filling: Filling) -> list[Value]:
        """The structure's arguments."""
        return [argument for block in self.blocks for argument in block.arguments(filling)]

    def matrices(self, filling: Filling) -> list[Array]:
        """The arguments at one value of the unknowns, as the structure takes them."""
        return [np.atleast_2d(argument) for argument in self.arguments(filling)]

    def each_draw(self, draws: Filling, count: int) -> Iterator[list[Array]]:
        """`matrices` for each of some draws, which run along the first axis."""
        arguments = self.arguments(draws)
        for draw in range(count):
            yield [np.atleast_2d(a[draw] if a.ndim > 1 else a) for a in arguments]

    @property
    def _offsets(self) -> list[int]:
        """How many arguments come before each block's."""
        return np.cumsum([0, *(block.arity for block in self.blocks)]).tolist()

    def report(self, filling: Filling) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""
        return {name: q for block in self.blocks for name, q in block.report(filling).items()}

    def scores(self, logits: Array, filling: Filling, in_logits: bool = False) -> Density:
        """The log-density, with derivatives in all unknowns and then, if asked, in the logits."""
        wrt, arguments = self.wrt(in_logits), self.matrices(filling)
        value, partials, unresolved = density_of(self.structure, logits, arguments, wrt)
        pulled = self.pull(filling, dict(zip(wrt, partials, strict=True)))
        return Density(value, [pulled, *partials[:in_logits]], unresolved)

    def coupling(self, logits: Array, filling: Filling, in_logits: bool) -> list[Array] | None:
        """`Structure.coupling` in the same terms, if each entry of an unknown has one column."""
        if any(unknown.axis is None for unknown in self.unknowns):
            return None
        wrt = self.wrt(in_logits)
        if (found := self.structure.coupling(logits, self.matrices(filling), wrt)) is None:
            return None
        ranks = (dict(zip(wrt, own, strict=True)) for own in found.swapaxes(0, 1))
        in_unknowns = np.array([self.pull(filling, own) for own in ranks])
        return [in_unknowns, *found[:in_logits].copy()]

    def wrt(self, in_logits: bool = False) -> tuple[int, ...]:
        """The numbers of the structure's derivatives that those in the unknowns need."""
        moved = {number for *_, numbers in self._owners for number in numbers.values()}
        return (0,) * in_logits + tuple(sorted(moved))

    def pull(self, filling: Filling, partials: Mapping[int, Array]) -> Array:
        """Derivatives in all unknowns, from those in the arguments, which are numbered from 1."""
        columns = [
            block.pullback(unknown, filling, {i: partials[number] for i, number in numbers.items()})
            for block, unknown, numbers in self._owners
        ]
        return np.concatenate(columns, axis=1) if len(columns) > 1 else columns[0]

    @cached_property
    def _owners(self) -> list[tuple[Block, Unknown, dict[int, int]]]:
        """Each unknown with its block, and the numbers of that block's arguments that it moves."""
        return [
            (block, unknown, {index: 1 + before + index for index in block.moved_by(unknown)})
            for block, before in zip(self.blocks, self._offsets, strict=False)
            for unknown in block.unknowns
        ]
