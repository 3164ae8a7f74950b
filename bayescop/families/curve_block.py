"""The parameters of a mapping, as a block whose argument is the mapping's table."""

from dataclasses import replace

import numpy as np

from bayescop.core.mapping import ON_GRID, Curve
from bayescop.core.parameters import Value
from bayescop.core.specification import Block, Filling, Guess, Quantity, Unknown


class CurveBlock(Block):
    """A curve that stands for an argument of a `FamilyBlock`, at some positions."""

    def __init__(self, curve: Curve, positions: list[int], prefix: str) -> None:
        self.curve, self.positions = curve, positions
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

    def at_points(self, filling: Filling) -> Value:
        """The family's parameter at `mapping.POINTS`."""
        return self.curve.at_points(self._values(filling))

    def arguments(self, filling: Filling) -> list[Value]:
        return [self.at_points(filling)[ON_GRID]]

    def report(self, filling: Filling) -> dict[str, Quantity]:
        return {
            slot.name: Quantity(
                value, slot.axis, np.full(len(slot.positions), slot in self.unknowns)
            )
            for slot, value in zip(self._slots, self._values(filling), strict=True)
        }

    def freeze(self, filling: Filling | None) -> Curve:
        """The curve with the unknowns filled in; for None, with its parameters left out."""
        values = dict.fromkeys(self.curve.mapping._values)
        if filling is not None:
            for slot, value in zip(self._slots, self._values(filling), strict=True):
                values[slot.parameter.name] = np.array(value if slot.axis else value[..., 0])
        return replace(self.curve, mapping=self.curve.mapping._with(values))

    def guess(self, tau: float) -> Guess:
        """Starting values from a rough tau, checked to give a curve within range."""
        start = {u: u.parameter.scale.start(np.full(len(u.positions), tau)) for u in self.unknowns}
        start = {u: np.clip(value, *u.parameter.scale.box) for u, value in start.items()}
        filling = {u: u.parameter.scale.backward(value) for u, value in start.items()}
        advice = " That is at its starting values. Linear, Spline and Uniform always stay in range."
        name = f"The inner copula's {self.curve.target.name}"
        self.curve.check(self._values(filling), name, advice)
        return Guess(start, {}, [])

    def _values(self, filling: Filling) -> list[Value]:
        pairs = zip(self._slots, self.curve.given, strict=True)
        return [filling[slot] if value is None else value for slot, value in pairs]
