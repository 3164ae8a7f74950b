"""Dependence that moves with covariates: a conditional copula (Acar, Craiu and Yao, 2011).

Each tau or loading has a place p in its range. In a row with the contrasts t, it has

    logit p(t) = logit p + (pattern * common + deviations) . t

The *common* slopes strengthen all entries together, each in the direction of its own sign, which is
the *pattern*. The deviations are orthogonal to that. Both are estimated in units of their spreads.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.parameters import Interval, Parameter, Scale, Value, namespace
from bayescop.base.specification import (
    Block,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
    one_by_one,
)
from bayescop.tables.covariates import Contrasts

DEPENDENCE = "dependence"
_EFFECT = Parameter.plain("standard_slope", Interval())
#: No logit goes further from zero.
_FARTHEST = 13.0
_STEP = 1e-4


def _logit_of(scale: Scale, value: Value) -> Value:
    xp = namespace(value)
    place = (scale.forward(value) - scale.range.low) / (scale.range.high - scale.range.low)
    place = xp.clip(place, np.exp(-_FARTHEST), 1 - np.exp(-_FARTHEST))
    return xp.log(place / (1 - place))


def _value_at(scale: Scale, logit: Value) -> Value:
    width = scale.range.high - scale.range.low
    return scale.backward(scale.range.low + width / (1 + namespace(logit).exp(-logit)))


def _slope_at(scale: Scale, logit: Array) -> Array:
    return np.asarray(_value_at(scale, logit + _STEP) - _value_at(scale, logit - _STEP)) / (
        2 * _STEP
    )


def strengths_of(specification: Specification) -> dict[Unknown, Parameter]:
    """The unknowns that can move."""
    return {u: x for block in specification.blocks for u, x in block.strengths.items()}


def pattern_at(specification: Specification, point: UnknownValues) -> Array:
    """The sign of each moving entry's dependence; less in size where that is slight."""
    signs = []
    for unknown, parameter in strengths_of(specification).items():
        logits = _logit_of(parameter.scale, point[unknown])
        if parameter.range == -parameter.range:
            signs.append(np.clip(2 * logits, -1, 1))
        else:
            signs.append(np.full(len(logits), 1.0 if parameter.scale.range.high > 0 else -1.0))
    pattern = np.concatenate(signs) + 1e-9
    return np.asarray(pattern / np.sqrt(np.mean(pattern**2)))


class Pooling(NamedTuple):
    """The pattern; and for each contrast the spread of its common slope, above its deviations'."""

    pattern: Array
    spreads: Array

    @property
    def by_direction(self) -> Array:
        """The spreads of the common slopes, and then of each deviation's."""
        return self.spreads.repeat([1, len(self.pattern) - 1], axis=0)


class Slopes(Block):
    """Its unknown holds the common slopes, and then each deviation's."""

    arity = 0

    def __init__(self, contrasts: Contrasts, pooling: Pooling) -> None:
        self.contrasts = contrasts
        self.pooling = pooling
        pattern = pooling.pattern
        self._directions = np.column_stack([pattern, null_space(pattern[None])])
        self._spreads = pooling.by_direction
        axis = Axis("slope", tuple(range(self._spreads.size)))
        self.unknowns = [Unknown(_EFFECT, axis, axis.entries, is_pooled=True)]

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        return []

    def moved_by(self, unknown: Unknown) -> list[int]:
        return []

    def shifts(self, unknown_values: UnknownValues, in_rows: Array) -> Value:
        """Those of all moving entries' logits, in rows that have some contrasts."""
        standard = unknown_values[self.unknowns[0]].reshape(self._spreads.shape)
        xp = namespace(standard)
        return xp.dot(in_rows, xp.dot(self._directions, standard * self._spreads).T)

    def from_shifts(self, in_shifts: Array, in_rows: Array, summed: bool) -> Array:
        """Derivatives in its unknown, from those in the `shifts`."""
        turned = in_shifts @ self._directions
        each = (turned.T @ in_rows)[None] if summed else turned[..., None] * in_rows[:, None]
        return np.asarray(each * self._spreads).reshape(len(each), -1)

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        names = self.contrasts.names
        common = unknown_values[self.unknowns[0]][..., : len(names)] * self._spreads[0]
        slopes = namespace(common).dot(common, self.contrasts.to_terms)
        return {DEPENDENCE: Quantity(slopes, Axis("term", names), np.ones(len(names), bool))}


@dataclass(frozen=True, eq=False)
class Moving(Specification):
    """What it reports and rebuilds is the copula at the covariates' average.

    Its arguments are those of rows with the `contrasts`; without those, the same for all.
    """

    unmoved: Specification
    slopes: Slopes
    contrasts: Array | None = None

    @classmethod
    def of(cls, static: Specification, contrasts: Contrasts, pooling: Pooling) -> "Moving":
        """Its guess is the static one, without slopes."""
        slopes = Slopes(contrasts, pooling)
        none = {unknown: np.zeros(len(unknown.positions)) for unknown in slopes.unknowns}

        def guess(data_summary: Any) -> Guess:
            return static.guess(data_summary).with_starts(none)

        blocks = *static.blocks, slopes
        return cls(static.structure, blocks, guess, static.rebuild, static, slopes)

    @property
    def static(self) -> Specification:
        return self.unmoved

    def at(self, terms: Array | None) -> "Moving":
        matrix = self.slopes.contrasts.matrix
        return replace(self, contrasts=None if terms is None else terms @ matrix)

    def _logits(self, unknown_values: UnknownValues) -> Iterator[tuple[Unknown, Scale, Value]]:
        """Each moving unknown, with its scale and its logits in the rows."""
        if self.contrasts is None:
            return
        shifts = self.slopes.shifts(unknown_values, self.contrasts)
        for unknown, parameter in strengths_of(self).items():
            count = len(unknown.positions)
            logits = _logit_of(parameter.scale, unknown_values[unknown]) + shifts[:, :count]
            yield unknown, parameter.scale, namespace(logits).clip(logits, -_FARTHEST, _FARTHEST)
            shifts = shifts[:, count:]

    def in_rows(self, unknown_values: UnknownValues) -> UnknownValues:
        moved = {u: _value_at(scale, x) for u, scale, x in self._logits(unknown_values)}
        return {**unknown_values, **moved}

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        return super().arguments(self.in_rows(unknown_values))

    def each_draw(self, draws: UnknownValues, count: int) -> Iterator[list[Array]]:
        return map(self.matrices, one_by_one(draws, count))

    def cross_derivatives(self, *inputs: Any) -> None:
        """A slope moves all groups at once."""

    def pullback(
        self, unknown_values: UnknownValues, partials: Mapping[int, Array], summed: bool = False
    ) -> Array:
        assert self.contrasts is not None
        in_rows = self.in_rows(unknown_values)
        found = {
            unknown: block.pullback(unknown, in_rows, {i: partials[n] for i, n in numbers.items()})
            for block, unknown, numbers in self._owners
            if block is not self.slopes
        }
        in_shifts = []
        for unknown, scale, logits in self._logits(unknown_values):
            in_shifts.append(found[unknown] * _slope_at(scale, logits) * (abs(logits) < _FARTHEST))
            found[unknown] = in_shifts[-1] / _slope_at(
                scale, _logit_of(scale, unknown_values[unknown])
            )
        if summed:
            found = {unknown: x.sum(axis=0, keepdims=True) for unknown, x in found.items()}
        in_slopes = self.slopes.from_shifts(np.hstack(in_shifts), self.contrasts, summed)
        return np.hstack([found.get(unknown, in_slopes) for unknown in self.unknowns])
