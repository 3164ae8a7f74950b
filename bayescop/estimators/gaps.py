"""Estimate a copula together with the margins' `GapLaw`s, so that each allows for the other."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.cells import taking_cells
from bayescop.base.parameters import Interval, Parameter, Value
from bayescop.base.parts import Anchoring, density_of
from bayescop.base.points import cells_of
from bayescop.base.specification import (
    Block,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.base.structure import Arguments, Density, Structure, StructureWrapper
from bayescop.estimators.estimate import Estimate
from bayescop.margins.gaps import to_population
from bayescop.margins.scores import Scores

_SHIFT = Parameter.plain("gap_shift", Interval(-6, 6))
_LOG_SPREAD = Parameter.plain("gap_log_spread", Interval(-1.5, 1.5))


@dataclass(frozen=True)
class _OfObserved(StructureWrapper):
    """The density of scores that are ranks among the observed values.

    After the `whole` structure's arguments come the shifts and log-spreads of these `columns`.
    """

    columns: tuple[int, ...]
    shares: tuple[float, ...]

    def admissible(self, arguments: Arguments) -> Any:
        return self.whole.admissible(arguments[:-2])

    def integrates(self, points: Array) -> bool:
        return self.whole.integrates(points)

    def cost(self, points: Array) -> float:
        return self.whole.cost(points) + 50 * points[:, self.columns].size

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, whole=self.whole.loosened(tolerance))

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._through(density_of, logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        anchoring = Anchoring(accuracy)
        density = self._through(anchoring, logits, arguments, wrt)
        return density, replace(self, whole=anchoring.rules[0])

    def _through(
        self, density: Any, observed: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> Density:
        *of_copula, shifts, log_spreads = arguments
        columns = list(self.columns)
        points = np.atleast_3d(observed).copy()
        laws = (np.ravel(terms)[:, None] for terms in (self.shares, shifts, log_spreads))
        (moved, *slopes), stretches = to_population(points[:, columns], *laws)
        stretches *= ~cells_of(observed)[:, columns, None]
        points[:, columns] = moved
        numbers = (0, *(n for n in wrt if 0 < n <= len(of_copula))) if wrt else ()
        shaped = points.reshape(observed.shape)
        value, partials, unresolved = density(self.whole, shaped, of_copula, numbers)
        value = value + stretches[0].sum(axis=(1, 2))
        if not wrt:
            return Density(value, [], unresolved)
        in_points = np.atleast_3d(np.nan_to_num(partials[0]))
        in_points[:, columns], *in_laws = in_points[:, columns] * slopes + stretches[1:]
        found = dict(zip(numbers, [in_points.reshape(observed.shape), *partials[1:]], strict=True))
        found |= enumerate((slope.sum(axis=2) for slope in in_laws), len(of_copula) + 1)
        return Density(value, [found[number] for number in wrt], unresolved)


class _Laws(Block):
    """So many shifts. A yes/no column has no spread, since its one cut cannot show that too."""

    arity = 2

    def __init__(self, have_spreads: list[bool]) -> None:
        self._count = len(have_spreads)
        axis = Axis("gap", tuple(range(self._count)))
        self.unknowns = [Unknown(_SHIFT, axis, axis.entries)]
        if any(have_spreads):
            self.unknowns.append(Unknown(_LOG_SPREAD, axis, tuple(np.flatnonzero(have_spreads))))

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        eye = np.eye(self._count)
        each = [unknown_values[u] @ eye[list(u.positions)] for u in self.unknowns]
        return [*each, 0 * each[0]][:2]

    def moved_by(self, unknown: Unknown) -> list[int]:
        return [self.unknowns.index(unknown)]

    def pullback(self, unknown: Unknown, unknown_values: UnknownValues, partials: Any) -> Array:
        return np.asarray(partials[self.unknowns.index(unknown)][:, list(unknown.positions)])

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        return {}


class WithGaps(NamedTuple):
    """A copula's specification and scores, as they are estimated. Without laws, nothing changes."""

    specification: Specification
    scores: Scores
    plain: Specification
    rough: Scores

    @classmethod
    def of(cls, plain: Specification, rough: Scores) -> "WithGaps":
        """From scores whose margins have `rough` laws. A copula without unknowns tells none."""
        rough = rough if plain.unknowns else rough.with_gap_laws({})
        laws = rough.gap_laws
        if not laws:
            return cls(plain, rough, plain, rough)
        block = _Laws([len(np.unique(rough.margins[j].sample)) > 2 for j in laws])
        whole = plain.structure
        whole = taking_cells(whole, rough.logits) if rough.has_cells.any() else whole
        structure = _OfObserved(whole, tuple(laws), tuple(law.gap_share for law in laws.values()))
        terms = np.transpose(list(laws.values()))[1:]
        start = {u: x[list(u.positions)] for u, x in zip(block.unknowns, terms, strict=False)}

        def guess(data_summary: Any) -> Guess:
            return plain.guess(data_summary).with_starts(start)

        joint = replace(plain, structure=structure, blocks=(*plain.blocks, block), guess=guess)
        return cls(joint, rough.with_gap_laws({}), plain, rough)

    def scores_at(self, point: UnknownValues, draws: UnknownValues | None = None) -> Scores:
        """With the laws at a point, and their standard errors over some draws."""
        if self.specification is self.plain:
            return self.rough
        block = self.specification.blocks[-1]
        errors: Any = np.std(block.arguments(draws), axis=1) if draws else []
        each = zip(self.rough.gap_laws.items(), *block.arguments(point), *errors, strict=True)
        laws = {j: type(law)(law.gap_share, *map(float, terms)) for (j, law), *terms in each}
        return self.rough.with_gap_laws(laws)

    def apart(self, estimate: Estimate) -> tuple[Estimate, Scores]:
        """The copula's estimate, and the scores under the laws' estimates."""
        if self.specification is self.plain:
            return estimate, self.rough
        draws = estimate.sample(np.random.default_rng(0), 1000)
        return estimate.marginal(self.plain), self.scores_at(estimate.point, draws)
