"""A block of one number."""

import numpy as np

from bayescop.core.parameters import Parameter, Value
from bayescop.core.specification import Block, Filling, Guess, Quantity, Unknown


class ScalarBlock(Block):
    """A parameter with its value, which is None if it was left out."""

    def __init__(self, parameter: Parameter, given: Value, prefix: str) -> None:
        self._unknown, self._given = Unknown(parameter, None, (0,), prefix), given
        self.unknowns = [self._unknown] if given is None else []

    def arguments(self, filling: Filling) -> list[Value]:
        return [filling[self._unknown] if self.unknowns else self._given[..., None]]

    def report(self, filling: Filling) -> dict[str, Quantity]:
        estimated = np.array([bool(self.unknowns)])
        return {self._unknown.name: Quantity(self.arguments(filling)[0], None, estimated)}

    def freeze(self, filling: Filling | None) -> Value:
        """The value; None for None."""
        return None if filling is None else self.arguments(filling)[0][..., 0]

    def guess(self) -> Guess:
        """The parameter's usual start."""
        return Guess({u: u.parameter.scale.start(np.array([0.3])) for u in self.unknowns}, {}, [])
