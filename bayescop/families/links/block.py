"""The parameters of families that stand side by side along an axis, such as a layer's links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.mapping import FACTOR, ON_FACTOR, POINTS, Curve
from bayescop.base.parameters import Parameter, Value, namespace
from bayescop.base.specification import Block, Guess, Quantity, Unknown, UnknownValues
from bayescop.families.links.curve_block import CurveBlock
from bayescop.families.links.link import Link
from bayescop.notices import listing


class Member(Protocol):
    """A link with a value, a curve or None for each parameter."""

    _link: Link
    _values: tuple[Value, ...]

    def _with(self, values: Sequence[Value]) -> Any:
        """The same family with other values."""


class FamilyBlock(Block):
    """A block with one argument per parameter: the first of each family, then the second.

    Parameters
    ----------
    families
        One family for the whole axis, or a list with one per position.
    axis
        None for a single family, whose parameters then have no such axis.
    prefix
        What the reported names start with.
    copies
        For a single family, the number of links that share its parameters.
    dim
        For a single family, its number of variables.
    """

    def __init__(
        self,
        families: Member | Sequence[Member],
        axis: Axis | None,
        prefix: str = "",
        copies: int = 1,
        dim: int = 2,
    ) -> None:
        self._size = size = 1 if axis is None else len(axis)
        self._listed = isinstance(families, Sequence)
        self._members = list(families) if isinstance(families, Sequence) else [families]
        self._at = self._members if self._listed else self._members * size
        self._axis = axis
        self._prefix = prefix
        self._copies = copies
        self._links = tuple(member._link.in_dimension(dim) for member in self._at)
        self.links = self._links * copies
        self.arity = max(len(member._values) for member in self._members)
        self._origin: dict[Unknown, tuple[Link, int]] = {}
        for link, positions in by_link(self._links).items():
            suffix = f"_{link}" if len(positions) < size else ""
            for index, parameter in enumerate(link.parameters):
                free = tuple(p for p in positions if self._at[p]._values[index] is None)
                if free:
                    own_suffix = suffix if suffix or len(free) == size else "_free"
                    unknown = Unknown(parameter, axis, free, prefix, own_suffix)
                    self._origin[unknown] = link, index
        self.unknowns = list(self._origin)
        self.curves = self._find_curves()

    def _find_curves(self) -> dict[tuple[int, int], CurveBlock]:
        """The blocks of the mapped parameters, by member and parameter."""
        found = {
            (number, index): value
            for number, member in enumerate(self._members)
            for index, value in enumerate(member._values)
            if isinstance(value, Curve)
        }
        blocks = {}
        for (number, index), curve in found.items():
            link = self._links[number]
            own = ""
            if len(found) > 1:
                own = f"{curve.parameter.name}{number if self._listed else ''}_"
            positions = [number] if self._listed else list(range(len(self.links)))
            curve = replace(curve, link=link)
            blocks[number, index] = CurveBlock(curve, positions, self._prefix + own)
        return blocks

    @cached_property
    def _given(self) -> list[Value]:
        """The values, with zero where none was given and NaN where a curve was."""
        arguments = []
        for index in range(self.arity):
            given = [m._values[index] if index < len(m._values) else None for m in self._members]
            values = [0.0 if v is None else np.nan if isinstance(v, Curve) else v for v in given]
            xp = namespace(*values)
            if self._listed or self._axis is None:
                arguments.append(xp.stack(xp.broadcast_arrays(*values), axis=-1))
            else:
                arguments.append(values[0] + np.zeros(self._size))
        return arguments

    def values(self, unknown_values: UnknownValues) -> list[Value]:
        """Each parameter along the axis."""
        values = list(self._given)
        for unknown, (_, index) in self._origin.items():
            values[index] = self._overlay(values[index], unknown.positions, unknown_values[unknown])
        return values

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        values = self.values(unknown_values)
        return values if self._copies == 1 else [v + np.zeros(self._copies) for v in values]

    @property
    def strengths(self) -> dict[Unknown, Parameter]:
        return {u: u.parameter for u in self.unknowns if u.parameter.moves_tau}

    def moved_by(self, unknown: Unknown) -> Sequence[int]:
        return self._origin[unknown][1:]

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        own = partials[self._origin[unknown][1]]
        if self._copies > 1:
            return np.asarray(own.sum(axis=1, keepdims=True))
        return own if len(unknown.positions) == own.shape[1] else own[:, unknown.positions]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        arguments = self.values(unknown_values)
        values: dict[str, Value] = {}
        for link, positions in by_link(self._links).items():
            whole = len(positions) == self._size
            own = [a if whole else a[..., positions] for a in link.own(arguments)]
            named = {p.name: value for p, value in zip(link.parameters, own, strict=True)}
            for name, value in (named | {"tau": link.tau(own) + np.zeros(len(positions))}).items():
                values[name] = self._overlay(values.get(name, np.nan), positions, value)
        values["tau"] = values.pop("tau")
        estimated = {name: np.zeros(self._size, bool) for name in values}
        for unknown in self.unknowns:
            estimated[unknown.parameter.name][list(unknown.positions)] = True
            estimated["tau"][list(unknown.positions)] |= unknown.parameter.moves_tau
        report = {name: Quantity(values[name], self._axis, estimated[name]) for name in values}
        if self.is_one_curve:
            curves = self.curves.values()
            for block in curves:
                del report[block.curve.parameter.name]
            moves = estimated["tau"][0] or any(block.unknowns for block in curves)
            tau = self.tau_curve(unknown_values)[ON_FACTOR]
            report["tau"] = Quantity(tau, FACTOR, np.full(len(FACTOR), moves))
        return {self._prefix + name: quantity for name, quantity in report.items()}

    @property
    def is_one_curve(self) -> bool:
        """Whether this is a single family with a mapping."""
        return bool(self.curves) and self._axis is None

    def tau_curve(self, unknown_values: UnknownValues) -> Value:
        """For a single family, Kendall's tau at `mapping.POINTS`."""
        values = self.values(unknown_values)
        for block in self.curves.values():
            values[block.curve.index] = block.at_points(unknown_values)
        return self._links[0].tau(values) + np.zeros(len(POINTS))

    def freeze(self, unknown_values: UnknownValues | None) -> Any:
        """What a user would write with the unknowns filled in; for None, with all left out."""
        whole = self._axis is not None and not self._listed
        values = None if unknown_values is None else self.values(unknown_values)

        def value(number: int, index: int) -> Value:
            if (number, index) in self.curves:
                return self.curves[number, index].freeze(unknown_values)
            return values and (values[index] if whole else values[index][..., number])

        frozen = [
            member._with([value(number, index) for index in range(len(member._values))])
            for number, member in enumerate(self._members)
        ]
        return frozen if self._listed else frozen[0]

    def signs(self) -> Array:
        """The sign of each link's dependence, where the family or a given value decides it."""
        signs = np.zeros(self._size)
        for position, (member, link) in enumerate(zip(self._at, self._links, strict=True)):
            if member._values and not link.signed:
                signs[position] = link.direction
            elif member._values and member._values[0] is not None:
                tau = link.tau([given[..., position] for given in self._given])
                signs[position] = np.sign(np.nan_to_num(np.mean(tau)))
        return np.tile(signs, self._copies)

    def guess(self, taus: Array, kept_positive: Sequence[int] = ()) -> Guess:
        """Starting values from a rough tau per link, of which some are to be `kept_positive`."""
        if self._copies > 1:
            taus = taus.mean(keepdims=True)
            kept_positive = [0] if kept_positive else []
        guess = Guess.merged(*(b.guess(taus.mean().clip(0.05, 0.9)) for b in self.curves.values()))
        for unknown, (link, index) in self._origin.items():
            unrotated = link.direction * taus[list(unknown.positions)]
            unrotated = np.clip(unrotated, -0.9 if link.signed else 0.05, 0.9)
            guess.start[unknown] = unknown.parameter.scale.start(unrotated)
            if index == 0 and unknown.parameter.scale.name == "tau":
                guess.positive[unknown] = [
                    at for at, position in enumerate(unknown.positions) if position in kept_positive
                ]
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


def rotation_advice(
    links: Sequence[Link], taus: Array, rows: int, names: Sequence[object]
) -> list[str]:
    """One message per link whose rough taus are clearly of the wrong sign."""
    messages = []
    for link, positions in by_link(links).items():
        if link.signed or link.dim > 2 or not link.parameters:
            continue
        # Under independence, Kendall's tau has a standard error of 2 / (3 sqrt(n)).
        if wrong := [p for p in positions if link.direction * taus[p] < -2 / np.sqrt(rows)]:
            found, mend = (
                ("negative", "90 or 270") if link.direction > 0 else ("positive", "0 or 180")
            )
            messages.append(
                f"Column {listing(repr(names[p]) for p in wrong)} shows {found} dependence, which "
                f"{link.family.__name__}(rotation={link.rotation}) cannot have. Rotate its copula "
                f"with rotation={mend} (a factor copula takes a list of families, one per column), "
                "or use Gaussian, StudentT or Frank, which take either sign."
            )
    return messages
