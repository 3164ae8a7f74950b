"""The parameters of a mapping, as a block whose argument is the mapping's table."""

from dataclasses import replace

import numpy as np

from bayescop.base.mapping import ON_GRID, Curve, Target
from bayescop.base.parameters import Value
from bayescop.base.specification import Block, Guess, Quantity, Unknown, UnknownValues


class CurveBlock(Block):
    """A curve that stands for an argument of a `FamilyBlock`, at some positions."""

    def __init__(self, curve: Curve, positions: list[int], prefix: str) -> None:
        self.curve = curve
        self.targets = [Target(curve.index, tuple(positions), curve.parameter.range)]
        axes = curve.mapping._axes(prefix)
        self._slots = [
            Unknown(p, axes.get(p.name), tuple(range(len(axes.get(p.name, "1")))), prefix)
            for p in curve.parameters
        ]
        pairs = zip(self._slots, curve.given, strict=True)
        self.unknowns = [slot for slot, value in pairs if value is None]

    @property
    def mirrors(self) -> bool:
        """Whether estimation can turn the curve round along with its factor."""
        return self.curve.mapping._mirrors and len(self.unknowns) == len(self._slots)

    def at_points(self, unknown_values: UnknownValues) -> Value:
        """The family's parameter at `mapping.POINTS`."""
        return self.curve.at_points(self._values(unknown_values))

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        return [self.at_points(unknown_values)[ON_GRID]]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        return {
            slot.name: Quantity(
                value, slot.axis, np.full(len(slot.positions), slot in self.unknowns)
            )
            for slot, value in zip(self._slots, self._values(unknown_values), strict=True)
        }

    def freeze(self, unknown_values: UnknownValues | None) -> Curve:
        """The curve with the unknowns filled in; for None, with its parameters left out."""
        values = dict.fromkeys(self.curve.mapping._values)
        if unknown_values is not None:
            for slot, value in zip(self._slots, self._values(unknown_values), strict=True):
                values[slot.parameter.name] = np.array(value if slot.axis else value[..., 0])
        return replace(self.curve, mapping=self.curve.mapping._with(values))

    def guess(self, tau: float) -> Guess:
        """Starting values from a rough tau, checked to give a curve within range."""
        start = {u: u.parameter.scale.start(np.full(len(u.positions), tau)) for u in self.unknowns}
        start = {u: np.clip(value, *u.parameter.scale.box()) for u, value in start.items()}
        unknown_values = {u: u.parameter.scale.backward(value) for u, value in start.items()}
        advice = " That is at its starting values. Linear, Spline and Uniform always stay in range."
        name = f"The inner copula's {self.curve.target.name}"
        self.curve.check(self._values(unknown_values), name, advice)
        return Guess(start, {}, [])

    def _values(self, unknown_values: UnknownValues) -> list[Value]:
        pairs = zip(self._slots, self.curve.given, strict=True)
        return [unknown_values[slot] if value is None else value for slot, value in pairs]
