"""The log-likelihood of uniform scores, and its curvature and variance at a point."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from bayescop.arrays import Array
from bayescop.base.anchored import Anchored, for_a_total
from bayescop.base.cells import taking_cells
from bayescop.base.pairwise import PairwiseLikelihood
from bayescop.base.parts import density_of, sum_of_parts
from bayescop.base.specification import Specification, UnknownValues
from bayescop.base.structure import CrossDerivatives, Density, Smoothable, Structure
from bayescop.estimators.objective import Objective, ValueAndGradient
from bayescop.estimators.sandwich import MarginInfluence, halvings_for
from bayescop.estimators.sketch import sketch_of
from bayescop.inference.log_density import Information, LogDensity
from bayescop.margins.scores import Scores
from bayescop.progress import tick
from bayescop.threads import in_threads

#: In rough standard errors. A much smaller step would magnify the quadrature's tiny jumps.
_STEP = 0.02
#: The same to either side, to span a spike.
_WIDE_STEP = 1.5
#: A curvature this many times the scores' scatter is that of one row's narrow spike, as where a
#: mapping nears perfect dependence. It is measured again with wide steps.
_SPIKE = 10
_WIDTHS = 1e-2, 1e-3, 1e-4
_CHUNK = 2000
_SLOW_SECONDS = 1
#: From how many entries of the table a gradient outweighs the cost of threads.
_THREADED = 10_000


class Likelihood(Objective):
    """The full likelihood, or that of a `PairwiseLikelihood`."""

    def __init__(
        self, specification: Specification, scores: Scores, pairwise: bool = False
    ) -> None:
        super().__init__(specification, scores)
        self.structure = PairwiseLikelihood(self.structure) if pairwise else self.structure
        if scores.has_cells.any():
            self.structure = taking_cells(self.structure, scores.logits)
        self._fitted = replace(self.specification, structure=self.structure)
        self._logits = scores.logits

    @property
    def nodes(self) -> float:
        return self.structure.cost(self._logits)

    @property
    def integrates(self) -> bool:
        return not isinstance(self.structure, Anchored) and self.structure.integrates(self._logits)

    def anchored(self, x: Array, accuracy: int) -> Self:
        if not self.structure.integrates(self._logits):
            return self
        arguments = self._fitted.matrices(self.coordinates.values_at(x))
        wrt = self._fitted.wrt()
        structure = (
            self.structure if accuracy > 1 else for_a_total(self.structure, len(self._logits))
        )
        anchored = Anchored.at(structure, self._logits, arguments, wrt, accuracy)
        return self if anchored is structure else self._with(anchored)

    def sketch(self, x: Array, root: Array, draws: Iterator[Array]) -> LogDensity | None:
        return None if self.ridge.any() else sketch_of(self, x, root, draws)

    def roughly(self) -> Self:
        """The same with integrals that are just good enough to rank models."""
        return self._with(for_a_total(self.structure, len(self._logits), rough=True))

    def affordable(self) -> Self:
        if self.seconds < _SLOW_SECONDS:
            return self
        return self._with(for_a_total(self.structure, len(self._logits)))

    def approaches(self) -> list[Objective]:
        if not isinstance(self.structure, Smoothable):
            return []
        return [self._with(self.structure.smoothed(width)) for width in _WIDTHS]

    def _with(self, structure: Structure) -> Self:
        other = copy.copy(self)
        other.structure = structure
        other._fitted = replace(self._fitted, structure=structure)
        return other

    def value(self, x: Array) -> float:
        tick()
        with np.errstate(all="ignore"):
            if not self.admissible(x):
                return -np.inf
            return float(self.row_values(x).sum() + self._prior_at(x)[0])

    def row_values(self, x: Array) -> Array:
        arguments = self._fitted.matrices(self.coordinates.values_at(x))
        structure = for_a_total(self.structure, len(self._logits))
        return density_of(structure, self._logits, arguments, ()).value

    def rows(self, x: Array, in_logits: bool = False, summed: bool = False) -> Density:
        """Each row's log-density, and its derivatives in the parameters (not the coordinates)."""
        tick()
        return self._fitted.density_with_gradients(
            self._logits, self.coordinates.values_at(x), in_logits, summed
        )

    def score(self, x: Array) -> ValueAndGradient:
        value, (scores,), unresolved = self.rows(x, summed=True)
        return ValueAndGradient(value.sum(), scores.sum(axis=0), not unresolved.any())

    def bias_from_ranks(self, x: Array) -> Array:
        """Ranking each half of the rows apart doubles it: Quenouille's (1949) jackknife."""
        if not self.scores.ranked.any():
            return np.zeros_like(x)
        values = self.coordinates.values_at(x)
        fitted = replace(self._fitted, structure=for_a_total(self.structure, len(self._logits)))

        def score(points: Array) -> Array:
            return np.asarray(
                fitted.density_with_gradients(points, values, summed=True).partials[0][0]
            )

        generators = map(np.random.default_rng, range(halvings_for(self.seconds)))
        in_halves = [score(self.scores.ranked_in_halves(rng)) for rng in generators]
        return self.coordinates.pullback(x, np.mean(in_halves, axis=0) - score(self._logits))

    def precision(self, x: Array) -> Array:
        """The scatter of the rows' scores."""
        scores = self.coordinates.pullback(x, self.rows(x).partials[0])
        return np.asarray(len(scores) * scores.var(axis=0) + self.ridge)

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """By differences of the gradient, unless kinks make those too noisy.

        Products of first derivatives then stand in for second ones.
        """
        base = self.rows(x, sandwich)
        influence = MarginInfluence(self.scores) if sandwich else None
        effects = self.coordinates.pullback(x, base.partials[0])
        scatter = 1 + len(effects) * effects.var(axis=0)
        units = directions / np.sqrt(scatter)
        values = self.coordinates.values_at(x)
        if cross := self._fitted.cross_derivatives(self._logits, values, sandwich):
            hessian, through_margins = self._by_groups(x, units, base, influence, cross)
        elif self.kinked:
            hessian, through_margins = self._by_products(x, influence)
        else:
            hessian, through_margins = self._by_differences(x, units, base, influence, False)
            has_mapping = any(block.curves for block in self.specification.blocks)
            if has_mapping and (abs(hessian.diagonal()) > _SPIKE * scatter).any():
                hessian, through_margins = self._by_differences(x, units, base, influence, True)
        effects = through_margins + (0 if self._is_serial else effects)
        effects -= effects.mean(axis=0)
        return Information(
            -(hessian + hessian.T) / 2, self.scores.by_cluster(effects) if sandwich else None
        )

    @property
    def _is_serial(self) -> bool:
        """A row's derivatives then hold its effect on later rows, and are not its score."""
        return self.specification.structure.traits.is_serial

    def _by_differences(
        self, x: Array, units: Array, base: Density, influence: MarginInfluence | None, wide: bool
    ) -> tuple[Array, Array]:
        """The Hessian, and each row's effect on the total score through the margins.

        For a series, the effects also hold the rows' own scores.
        """
        effects = np.zeros((len(base.value), len(x)))
        base = base._replace(partials=[base.partials[0].sum(axis=0), *base.partials[1:]])

        def along(index: int) -> Array:
            unit = units * (np.arange(len(x)) == index)
            scores, in_parameters, *mixed = self._differences(x, unit, base, wide)
            if influence:
                effects[:, index] = influence(mixed[0])
            if self._is_serial:
                effects[:, index] += scores
            return self.coordinates.pullback(x, np.ravel(in_parameters))

        indices = range(len(x))
        costly = self._logits.size > _THREADED
        return np.array(in_threads(along, indices) if costly else [*map(along, indices)]), effects

    def _by_products(self, x: Array, influence: MarginInfluence | None) -> tuple[Array, Array]:
        """The same by Bartlett's identity, which holds for each true likelihood among the terms."""
        values = self.coordinates.values_at(x)
        arguments = self._fitted.matrices(values)
        wrt = self._fitted.wrt(in_logits=True)
        hessian = np.zeros((len(x), len(x)))
        effects = np.zeros((len(self._logits), len(x)))
        for part in self.structure.likelihoods(self._logits, len(arguments)):
            partials = sum_of_parts([part], self._logits, arguments, wrt).partials
            in_unknowns = self._fitted.pullback(values, dict(zip(wrt, partials, strict=True)))
            gradients = self.coordinates.pullback(x, in_unknowns)
            moved = np.flatnonzero(gradients.any(axis=0))
            gradients = gradients[:, moved]
            hessian[np.ix_(moved, moved)] -= gradients.T @ gradients
            for column in part.columns if influence else ():
                in_ends = partials[0][:, column].reshape(len(gradients), -1, 1)
                effects[:, moved] -= influence.through(column, in_ends * gradients[:, None])  # type: ignore[union-attr]
        return (
            hessian / self.structure.traits.times_counted,
            effects / self.structure.traits.times_counted,
        )

    def _by_groups(
        self,
        x: Array,
        units: Array,
        base: Density,
        influence: MarginInfluence | None,
        cross: CrossDerivatives,
    ) -> tuple[Array, Array]:
        """The same, from a few gradients and the structure's `cross_derivatives`.

        One coordinate of every group moves at once. What the other groups do not explain of a
        group's change is due to its own coordinate.
        """
        steps = _STEP * units
        effects = np.zeros((len(base.value), len(x)))
        slopes = self.coordinates.pullback(x, np.ones(len(x)))
        low_rank, groups = cross.factors[0], cross.groups[0]
        hessian = np.sum([own.T.astype(float) @ own for own in low_rank], axis=0) * slopes[:, None]
        turns = np.tril(groups[:, None] == groups, -1).sum(axis=1)

        def move(turn: int) -> None:
            at = np.flatnonzero(turns == turn)
            step = steps * (turns == turn)
            changes = self.rows(x + step, influence is not None).partials
            shares = low_rank @ (step * slopes).astype(low_rank.dtype)
            for change, before, factors in zip(changes, base.partials, cross.factors, strict=True):
                change -= before
                change -= np.einsum("mr,mrj->rj", shares, factors)
            hessian[at] += (groups[at, None] == groups) * changes[0].sum(axis=0) / steps[at, None]
            if influence:
                for index in at:
                    for column in np.flatnonzero(cross.groups[1] == groups[index]).tolist():
                        mixed = changes[1][:, column, None, None] / steps[index]
                        effects[:, index] += influence.through(column, mixed)[:, 0]

        in_threads(move, range(turns.max() + 1))
        if influence:
            for column in range(self.structure.dim):
                mixed = np.einsum("mr,mrj->rj", cross.factors[1][..., column], low_rank) * slopes
                effects += influence.through(column, mixed[:, None])
        return hessian * slopes, effects

    def expected_information(self, x: Array) -> Array:
        """Scores that are linearly dependent are so in every row, so a few rows show it."""
        point = self.coordinates.values_at(x)
        pullback = partial(self.coordinates.pullback, x)
        rows = 100 + 3 * len(x)
        rng = np.random.default_rng(0)
        return pullback(pullback(simulated_information(self._fitted, point, rows, rng)).T)

    def _differences(self, x: Array, unit: Array, base: Density, wide: bool) -> list[Array]:
        """The slopes of all that is in `base`, in the one coordinate that `unit` moves."""
        steps = (self._room(x, unit), -self._room(x, -unit)) if wide else (_STEP, 0)
        in_logits = len(base.partials) > 1
        span = (steps[0] - steps[1]) * unit.sum()
        ahead, behind = (self.rows(x + s * unit, in_logits, True) if s else base for s in steps)
        pairs = zip([ahead.value, *ahead.partials], [behind.value, *behind.partials], strict=True)
        return [(a - b) / span for a, b in pairs]

    def _room(self, x: Array, unit: Array) -> float:
        """The wide step, or as much of it as keeps well inside the valid range."""
        with np.errstate(all="ignore"):
            steps = _WIDE_STEP / 2 ** np.arange(8)
            return next((step for step in steps if self.admissible(x + 1.5 * step * unit)), 0)


def simulated_information(
    specification: Specification, point: UnknownValues, rows: int, rng: np.random.Generator
) -> Array:
    """One row's information on the unknowns: the mean outer product of simulated rows' scores."""
    arguments = specification.matrices(point)
    total = np.zeros(())
    for start in range(0, rows, _CHUNK):
        logits = specification.structure.simulate(rng, min(_CHUNK, rows - start), arguments)
        scores = specification.density_with_gradients(logits, point).partials[0]
        total = total + scores.T @ scores
    return total / rows
