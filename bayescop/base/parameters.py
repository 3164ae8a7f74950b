"""A family's parameters: their ranges, and the bounded scales on which they are estimated."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

#: A NumPy array or a PyTensor variable.
Value: TypeAlias = Any


def is_symbolic(value: object) -> bool:
    """Whether this is a PyTensor variable."""
    return isinstance(value, Variable)


def namespace(*values: Value) -> Any:
    """`pytensor.tensor` if any value is symbolic, else `numpy`."""
    return pt if any(map(is_symbolic, values)) else np


@dataclass(frozen=True)
class Interval:
    """A range of numbers; `closed` says whether it includes each end."""

    low: float = -math.inf
    high: float = math.inf
    closed: tuple[bool, bool] = (False, False)

    def contains(self, value: Value) -> Value:
        """Elementwise membership; False for NaN."""
        above = value >= self.low if self.closed[0] else value > self.low
        below = value <= self.high if self.closed[1] else value < self.high
        return above & below

    def __neg__(self) -> Interval:
        return Interval(0.0 - self.high, 0.0 - self.low, (self.closed[1], self.closed[0]))

    def __str__(self) -> str:
        return f"{'(['[self.closed[0]]}{self.low:g}, {self.high:g}{')]'[self.closed[1]]}"


def at_least(low: float) -> Interval:
    """The finite numbers from `low` up."""
    return Interval(low, closed=(True, False))


SIGNED_UNIT = Interval(-1, 1)
UNIT = Interval(0, 1, closed=(True, False))


@dataclass(frozen=True)
class Scale:
    """A transform of a parameter, mostly bounded, on which priors are set and optimisers move.

    Attributes
    ----------
    name
        Its key in the table of default priors.
    range
        The values that stand for a valid parameter.
    forward, backward
        From the parameter to the scale, and back; for arrays and PyTensor variables.
    start
        A starting value, from a rough Kendall's tau of the unrotated family.
    gap
        How far an optimiser keeps from an open end.
    """

    name: str
    range: Interval
    forward: Callable[[Value], Value]
    backward: Callable[[Value], Value]
    start: Callable[[Value], Value] = lambda tau: tau
    gap: float = 0.005

    def box(self, gaps: float = 1) -> tuple[float, float]:
        """The range in which an optimiser may move, which keeps clear of the open ends."""
        low, high = (0 if closed else gaps * self.gap for closed in self.range.closed)
        return self.range.low + low, self.range.high - high

    def __neg__(self) -> Scale:
        return Scale(
            self.name,
            -self.range,
            lambda value: -self.forward(value),
            lambda value: self.backward(-value),
            lambda tau: -self.start(tau),
            self.gap,
        )

    def checked_backward(self, value: Value) -> Value:
        """`backward`, with NaN (and derivative zero) outside the range."""
        xp = namespace(value)
        inside = self.range.contains(value)
        middle = (self.range.low + self.range.high) / 2
        return xp.where(inside, self.backward(xp.where(inside, value, middle)), np.nan)


@dataclass(frozen=True)
class Parameter:
    """A parameter's name, its valid range, and its scale of estimation."""

    name: str
    range: Interval
    scale: Scale

    moves_tau: bool = True

    @classmethod
    def plain(
        cls, name: str, valid: Interval, start: Callable[[Value], Value] = lambda tau: tau
    ) -> Parameter:
        """A parameter that is estimated as it stands."""
        return cls(name, valid, Scale(name, valid, _same, _same, start))


def _same(value: Value) -> Value:
    return value


def own_parameters(ranges: Mapping[str, tuple[float, float]]) -> tuple[Parameter, ...]:
    """Those of a user's own model, from their open intervals."""
    return tuple(
        Parameter(name, Interval(*ends), _bounded_scale(name, *ends))
        for name, ends in ranges.items()
    )


def bind_values(names: Iterable[str], values: Sequence[Any], named: Mapping[str, Any]) -> list[Any]:
    """For each name, the argument that was given by position or by name, or else None."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(n, kind, default=None) for n in names])
    return [*map(signature.bind(*values, **named).arguments.get, names)]


def _bounded_scale(name: str, low: float, high: float) -> Scale:
    """A parameter's range, squeezed into a bounded one if it is infinite."""
    if not low < high:
        raise ValueError(f"The range of {name} must be (low, high), not ({low}, {high}).")
    if math.isfinite(high - low):
        return Parameter.plain(name, Interval(low, high)).scale
    origin = low if math.isfinite(low) else high if math.isfinite(high) else 0
    return Scale(
        f"{name}_squeezed",
        Interval(0 if math.isfinite(low) else -1, 0 if math.isfinite(high) else 1),
        lambda value: (value - origin) / (1 + abs(value - origin)),
        lambda x: origin + x / (1 - abs(x)),
    )


def read_value(value: object, name: str, valid: Interval, advice: str = "") -> Value:
    """A user's parameter as a checked read-only array, or as a float64 PyTensor variable."""
    symbolic = isinstance(value, list | tuple) and any(map(is_symbolic, value))
    if symbolic or is_symbolic(value):
        return pt.cast(pt.as_tensor_variable(value), "float64")
    try:
        array = np.array(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numbers, a PyTensor variable or None, not {value!r}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty; give a number, or leave it out to estimate it.")
    array = array.astype(float)
    outside = array[~valid.contains(array)]
    if outside.size:
        raise ValueError(f"{name} must lie in {valid}, but has the value {outside[0]:g}.{advice}")
    array.flags.writeable = False
    return array


def show_value(value: Value) -> str:
    """A parameter as it appears in a copula's description."""
    if is_symbolic(value):
        return f"<{value.name or 'tensor'}>"
    if not isinstance(value, np.ndarray):
        return repr(value)
    text = np.array2string(
        value, separator=", ", threshold=8, edgeitems=2, formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())


def last_length(value: Value) -> int:
    """The length of the last axis; 1 for a scalar."""
    if value.ndim == 0:
        return 1
    if not is_symbolic(value):
        return int(value.shape[-1])
    return int(value.type.shape[-1] or evaluate_integer(value.shape[-1]))


def evaluate_integer(value: Value) -> int:
    """The present value of a length that may be symbolic, such as that of a model's dimension."""
    return int(value.eval(mode="FAST_COMPILE") if is_symbolic(value) else value)
