"""A copula of known dimension, as a structure and the blocks of parameters that feed it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.base.axes import Axis
from bayescop.base.parameters import Parameter, Value
from bayescop.base.parts import density_of
from bayescop.base.polytope import Polytope
from bayescop.base.structure import CrossDerivatives, Density, Structure


@dataclass(frozen=True, eq=False)
class Unknown:
    """A parameter that was left out, at some positions along an axis (None for a scalar).

    `prefix` and `suffix` place it in the model: in a layer, or among several families. Its
    entries may be confined together to a `region`. If it `is_pooled`, they are standard normal
    beforehand, whatever the method.
    """

    parameter: Parameter
    axis: Axis | None
    positions: tuple[int, ...]
    prefix: str = ""
    suffix: str = ""
    region: Polytope | None = None
    is_pooled: bool = False

    @property
    def name(self) -> str:
        """The name under which a fit reports it."""
        return self.prefix + self.parameter.name

    def name_on(self, scale: bool) -> str:
        """Its name, or that of its value on its scale."""
        return self.prefix + self.parameter.scale.name if scale else self.name


#: Values for the unknowns, each with its positions on the last axis.
UnknownValues = Mapping[Unknown, Value]


def one_by_one(draws: UnknownValues, count: int) -> list[UnknownValues]:
    """Each of some draws, which run along the first axis."""
    return [{unknown: x[draw] for unknown, x in draws.items()} for draw in range(count)]


class Quantity(NamedTuple):
    """What a fit reports: values along an axis, and where they depend on the unknowns."""

    values: Value
    axis: Axis | None
    estimated: Mask


class Derived(NamedTuple):
    """A reported matrix that is one to one with some unknowns, and so can take their prior.

    Attributes
    ----------
    free
        Its entries that are estimated.
    forward, backward
        The matrix, and the logarithm of its Jacobian in the unknowns; and the way back.
    is_valid
        For each row of some matrices, whether the unknowns can give it.
    ranges
        From the least and the greatest matrix that a prior allows, the same of each unknown.
    """

    unknowns: Sequence[Unknown]
    free: Mask
    forward: Callable[[UnknownValues], tuple[Value, Value]]
    backward: Callable[[Array], dict[Unknown, Array]]
    is_valid: Callable[[Array], Mask]
    ranges: Callable[[Array], dict[Unknown, Array]]


class Guess(NamedTuple):
    """Rough values of the unknowns on their scales, and what the data suggest about the model.

    Attributes
    ----------
    positive
        The positions that are kept above zero, to settle the sign of a factor.
    other_starts, arrange
        Where there may be several maxima: more starts to climb from, and what puts the factors of
        the highest maximum in order.
    rotated
        Whole guesses with the factors rotated, of which the likeliest as it stands is taken.
    """

    start: dict[Unknown, Array]
    positive: dict[Unknown, list[int]]
    advice: list[str]
    other_starts: Sequence[Mapping[Unknown, Array]] = ()
    arrange: Callable[[UnknownValues], dict[Unknown, Array]] = dict
    rotated: Sequence[Guess] = ()

    def with_starts(self, further: Mapping[Unknown, Array]) -> Guess:
        """With those of further unknowns, which no rotation or order of the factors touches."""
        return self._replace(
            start={**self.start, **further},
            arrange=lambda values: {**values, **self.arrange(values)},
            rotated=[guess.with_starts(further) for guess in self.rotated],
        )

    @classmethod
    def merged(cls, *guesses: Guess) -> Guess:
        """The guesses of several blocks, as one."""
        return cls(
            {unknown: start for guess in guesses for unknown, start in guess.start.items()},
            {unknown: at for guess in guesses for unknown, at in guess.positive.items()},
            [message for guess in guesses for message in guess.advice],
            [start_values for guess in guesses for start_values in guess.other_starts],
        )


class DataSummary(NamedTuple):
    """What a guess is made from: the correlations of the data's normal scores.

    A column's `weights` is the share of its information that ties and gaps leave.
    """

    correlation: Array
    rows: int
    names: Sequence[object]
    weights: Array | float = 1.0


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
    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        """Those arguments; any leading axes run over rows or draws."""

    @abstractmethod
    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""

    @property
    def derived(self) -> Mapping[str, Derived]:
        """By name, what can take a prior in place of the unknowns."""
        return {}

    @property
    def strengths(self) -> Mapping[Unknown, Parameter]:
        """The unknowns that may move with covariates, each with the parameter that it moves as.

        `pullback` then takes values that differ by row.
        """
        return {}

    def moved_by(self, unknown: Unknown) -> Sequence[int]:
        """Which of the block's arguments depend on an unknown."""
        return range(self.arity)

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        """Each row's derivatives in an unknown, from those in the block's arguments.

        By default the arguments are differentiated by central differences, good to ten digits.
        """
        steps = np.diag(1e-6 * (1 + abs(unknown_values[unknown])))
        count = len(steps)
        moved = self.arguments(
            {**unknown_values, unknown: unknown_values[unknown] + np.vstack([steps, -steps])}
        )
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
    guess: Callable[[DataSummary], Guess]
    rebuild: Callable[[UnknownValues | None], Any]

    @property
    def unknowns(self) -> list[Unknown]:
        """The parameters that were left out."""
        return [unknown for block in self.blocks for unknown in block.unknowns]

    @property
    def loose_curves(self) -> list[tuple[int, Any]]:
        """Mappings without a factor yet, each with the number of arguments before its block's."""
        pairs = zip(self._offsets, self.blocks, strict=False)
        return [(n, c) for n, block in pairs for c in block.curves.values() if c not in self.blocks]

    @property
    def static(self) -> Specification:
        """The same without what moves its dependence with covariates."""
        return self

    def at(self, terms: Array | None) -> Specification:
        """In rows whose covariates have these terms; for None, at their average."""
        return self

    def in_rows(self, unknown_values: UnknownValues) -> UnknownValues:
        """The unknowns' values in the rows that it is `at`."""
        return unknown_values

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        """The structure's arguments."""
        return [argument for block in self.blocks for argument in block.arguments(unknown_values)]

    def matrices(self, unknown_values: UnknownValues) -> list[Array]:
        """The arguments at one value of the unknowns, as the structure takes them."""
        return [np.atleast_2d(argument) for argument in self.arguments(unknown_values)]

    def each_draw(self, draws: UnknownValues, count: int) -> Iterator[list[Array]]:
        """`matrices` for each of some draws, which run along the first axis."""
        arguments = self.arguments(draws)
        for draw in range(count):
            yield [np.atleast_2d(a[draw] if a.ndim > 1 else a) for a in arguments]

    @property
    def _offsets(self) -> list[int]:
        """How many arguments come before each block's."""
        return np.cumsum([0, *(block.arity for block in self.blocks)]).tolist()

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        """The parameters by name, and Kendall's tau."""
        return {
            name: q for block in self.blocks for name, q in block.report(unknown_values).items()
        }

    def density_with_gradients(
        self,
        logits: Array,
        unknown_values: UnknownValues,
        in_logits: bool = False,
        summed: bool = False,
    ) -> Density:
        """The log-density, with derivatives in all unknowns and then, if asked, in the logits.

        If those in the unknowns are `summed`, they are one row for all, which saves time.
        """
        wrt = self.wrt(in_logits)
        arguments = self.matrices(unknown_values)
        value, partials, unresolved = density_of(self.structure, logits, arguments, wrt)
        pulled = np.zeros((len(value), 0))
        if self.unknowns:
            pulled = self.pullback(unknown_values, dict(zip(wrt, partials, strict=True)), summed)
        return Density(value, [pulled, partials[0]] if in_logits else [pulled], unresolved)

    def cross_derivatives(
        self, logits: Array, unknown_values: UnknownValues, in_logits: bool
    ) -> CrossDerivatives | None:
        """The structure's, in the same terms, if each entry of an unknown is one of an argument."""
        if any(unknown.axis is None for unknown in self.unknowns):
            return None
        wrt = self.wrt(in_logits)
        found = self.structure.cross_derivatives(logits, self.matrices(unknown_values), wrt)
        if found is None:
            return None

        def in_unknowns(by_input: Sequence[Any]) -> Any:
            return self.pullback(unknown_values, dict(zip(wrt, by_input, strict=True)))

        factors = [np.array([in_unknowns(own) for own in zip(*found.factors, strict=True)])]
        groups = [in_unknowns([own[None] for own in found.groups])[0]]
        if in_logits:
            factors.append(found.factors[0])
            groups.append(found.groups[0])
        return CrossDerivatives(factors, groups)

    def wrt(self, in_logits: bool = False) -> tuple[int, ...]:
        """The numbers of the structure's derivatives that those in the unknowns need."""
        moved = {number for *_, numbers in self._owners for number in numbers.values()}
        if in_logits:
            moved.add(0)
        return tuple(sorted(moved))

    def pullback(
        self, unknown_values: UnknownValues, partials: Mapping[int, Array], summed: bool = False
    ) -> Array:
        """Derivatives in all unknowns, from those in the arguments, which are numbered from 1."""
        if summed:
            partials = {n: x.sum(axis=0, keepdims=True) for n, x in partials.items()}
        columns = [
            block.pullback(
                unknown, unknown_values, {i: partials[number] for i, number in numbers.items()}
            )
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


class ScalarBlock(Block):
    """A parameter with its value, which is None if it was left out."""

    def __init__(self, parameter: Parameter, given: Value, prefix: str) -> None:
        self._unknown = Unknown(parameter, None, (0,), prefix)
        self._given = given
        self.unknowns = [self._unknown] if given is None else []

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        return [unknown_values[self._unknown] if self.unknowns else self._given[..., None]]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        estimated = np.array([bool(self.unknowns)])
        return {self._unknown.name: Quantity(self.arguments(unknown_values)[0], None, estimated)}

    def freeze(self, unknown_values: UnknownValues | None) -> Value:
        """The value; None for None."""
        return None if unknown_values is None else self.arguments(unknown_values)[0][..., 0]

    def guess(self) -> Guess:
        """The parameter's usual start."""
        return Guess({u: u.parameter.scale.start(np.array([0.3])) for u in self.unknowns}, {}, [])
