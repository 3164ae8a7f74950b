"""The parameters of families that stand side by side along an axis, such as a layer's links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bayescop.core.parameters import Value, namespace
from bayescop.core.specification import Filling, Guess, Quantity, Unknown
from bayescop.families.link import Link
from bayescop.kernels.formula import Array


class Member(Protocol):
    """A link with a value, or None, for each parameter."""

    _link: Link
    _values: tuple[Value, ...]

    def _with(self, values: Sequence[Value]) -> Any:
        """The same family with other values."""


class FamilyBlock:
    """A `Block` with one argument per parameter: the first of each family, then the second.

    Parameters
    ----------
    families
        One family for the whole axis, or a list with one per position.
    size
        The number of positions.
    axis
        The axis's name; None for a single family, whose parameters then have no such axis.
    prefix
        What the reported names start with.
    """

    def __init__(
        self, families: Member | Sequence[Member], size: int, axis: str | None, prefix: str = ""
    ) -> None:
        self._listed = isinstance(families, Sequence)
        self._members = list(families) if isinstance(families, Sequence) else [families]
        self._at = self._members if self._listed else self._members * size
        self._size, self._axis, self._prefix = size, axis, prefix
        self.links = tuple(member._link for member in self._at)
        self.arity = max(len(member._values) for member in self._members)
        self._origin: dict[Unknown, tuple[Link, int]] = {}
        for link, positions in by_link(self.links).items():
            suffix = f"_{link}" if len(positions) < size else ""
            for index, parameter in enumerate(link.parameters):
                if free := tuple(p for p in positions if self._at[p]._values[index] is None):
                    unknown = Unknown(
                        parameter, axis, free, prefix, suffix or "_free" * (len(free) < size)
                    )
                    self._origin[unknown] = link, index
        self.unknowns = list(self._origin)

    @cached_property
    def _given(self) -> list[Value]:
        """The arguments, with zero wherever no value was given."""
        arguments = []
        for index in range(self.arity):
            given = [m._values[index] if index < len(m._values) else None for m in self._members]
            values: list[Value] = [np.zeros(()) if value is None else value for value in given]
            xp = namespace(*values)
            if self._listed or self._axis is None:
                arguments.append(xp.stack(xp.broadcast_arrays(*values), axis=-1))
            else:
                arguments.append(values[0] + np.zeros(self._size))
        return arguments

    def arguments(self, filling: Filling) -> list[Value]:
        arguments = list(self._given)
        for unknown, (_, index) in self._origin.items():
            arguments[index] = self._overlay(arguments[index], unknown.positions, filling[unknown])
        return arguments

    def moved_by(self, unknown: Unknown) -> Sequence[int]:
        return self._origin[unknown][1:]

    def pullback(self, unknown: Unknown, filling: Filling, partials: Mapping[int, Array]) -> Array:
        return partials[self._origin[unknown][1]][:, unknown.positions]

    def report(self, filling: Filling) -> dict[str, Quantity]:
        arguments = self.arguments(filling)
        values: dict[str, Value] = {}
        for link, positions in by_link(self.links).items():
            whole = len(positions) == self._size
            own = [a if whole else a[..., positions] for a in link.own(arguments)]
            named = {p.name: value for p, value in zip(link.parameters, own, strict=True)}
            for name, value in (named | {"tau": link.tau(own) + np.zeros(len(positions))}).items():
                values[name] = self._overlay(values.get(name, np.nan), positions, value)
        values["tau"] = values.pop("tau")
        estimated = {name: np.zeros(self._size, bool) for name in values}
        for unknown in self.unknowns:
            estimated[unknown.parameter.name][list(unknown.positions)] = True
            estimated["tau"][list(unknown.positions)] |= unknown.parameter.scale.name.startswith(
                "tau"
            )
        return {self._prefix + n: Quantity(values[n], self._axis, estimated[n]) for n in values}

    def freeze(self, filling: Filling) -> Any:
        arguments = self.arguments(filling)
        if self._axis is not None and not self._listed:
            return self._members[0]._with(arguments)
        frozen = [
            m._with([a[..., p] for a in m._link.own(arguments)]) for p, m in enumerate(self._at)
        ]
        return frozen if self._listed else frozen[0]

    def signs(self) -> Array:
        """The sign of each link's dependence, where the family or a given value decides it."""
        signs = np.zeros(self._size)
        for position, member in enumerate(self._at):
            link = member._link
            if member._values and not link.family._reflects:
                signs[position] = link.direction
            elif member._values and member._values[0] is not None:
                signs[position] = link.direction * np.sign(self._given[0][..., position].mean())
        return signs

    def guess(self, taus: Array, anchor: int | None = None) -> Guess:
        """Starting values from rough taus; the link at `anchor` is to stay positive."""
        guess = Guess({}, {}, [])
        for unknown, (link, index) in self._origin.items():
            unrotated = link.direction * taus[list(unknown.positions)]
            unrotated = np.clip(unrotated, -0.9 if link.family._reflects else 0.05, 0.9)
            guess.start[unknown] = unknown.parameter.scale.start(unrotated)
            if index == 0 and anchor in unknown.positions:
                guess.positive[unknown] = unknown.positions.index(anchor)
        return guess

    def _overlay(self, base: Value, positions: Sequence[int], value: Value) -> Value:
        """`base`, with `value` at these positions of the last axis."""
        if len(positions) == self._size:
            return value
        source = np.full(self._size, -1)
        source[list(positions)] = np.arange(len(positions))
        return namespace(base, value).where(source >= 0, value[..., np.maximum(source, 0)], base)


def by_link(links: Sequence[Link]) -> dict[Link, list[int]]:
    """The positions of each distinct link."""
    positions: dict[Link, list[int]] = {}
    for position, link in enumerate(links):
        positions.setdefault(link, []).append(position)
    return positions
