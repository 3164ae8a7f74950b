"""The pairwise likelihood (Varin, Reid and Firth, 2011), as a structure's surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bayescop.arrays import Array
from bayescop.base.cells import can_take, taking_cells
from bayescop.base.parts import anchor_parts, sum_of_parts
from bayescop.base.structure import Arguments, Density, Part, Structure, StructureWrapper, Traits
from bayescop.compiler.formula import Formula, evaluate_with_partials

FULL = "full"
PAIRWISE = "pairwise"


#: The work of one pair in one row, in evaluations of a link.
_PAIR_COST = 40


def has_pairs(structure: Structure) -> bool:
    """Whether each pair of variables has a density that can be computed."""
    pairs = (structure.margin((0, column)) for column in range(1, structure.dim))
    return all(pair is not None and not pair.structure.traits.why_no_density for pair in pairs)


@dataclass(frozen=True)
class PairwiseLikelihood(StructureWrapper):
    """Its log-density is the sum of the pairs', over `times_counted`.

    Each variable then counts once, so that optimisers and priors meet about the usual scale.
    """

    def _traits(self) -> Traits:
        pairs = filter(None, (self.whole.margin((0, column)) for column in range(1, self.dim)))
        takes_cells = all(can_take(pair.structure, 2) for pair in pairs)
        return replace(
            super()._traits(),
            why_no_density=None,
            depth=2,
            takes_cells=takes_cells,
            times_counted=self.dim - 1,
        )

    def integrates(self, points: Array) -> bool:
        return points.ndim == 3 and not self._has_quick_cells

    @cached_property
    def _has_quick_cells(self) -> bool:
        """Whether `pair_sum` takes them."""
        return all(
            pair.structure.traits.takes_cells and pair.structure.traits.kinked
            for pair in self._margins
        )

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        is_quick = self._has_quick_cells if logits.ndim == 3 else not np.isnan(logits).any()
        total = self.whole.pair_sum(logits, arguments, wrt) if is_quick else None
        parts = self.likelihoods(logits, len(arguments))
        return self._counted_once(total or sum_of_parts(parts, logits, arguments, wrt))

    def cost(self, points: Array) -> float:
        of_pairs = _PAIR_COST * len(points) * self.dim * (self.dim - 1) / 2
        return of_pairs + super().cost(points) * self.integrates(points)

    def likelihoods(self, points: Array, arity: int) -> Sequence[Part]:
        return self._margins if points.ndim == 2 else self._for_cells

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        total, parts = anchor_parts(self._for_cells, logits, arguments, wrt, accuracy)
        return self._counted_once(total), _AnchoredPairs(self.whole, parts)

    def _counted_once(self, total: Density) -> Density:
        partials = [partial / self.traits.times_counted for partial in total.partials]
        return Density(total.value / self.traits.times_counted, partials, total.unresolved)

    @cached_property
    def _margins(self) -> list[Part]:
        return list(filter(None, map(self.whole.margin, combinations(range(self.dim), 2))))

    @cached_property
    def _for_cells(self) -> Sequence[Part]:
        return [pair._replace(structure=taking_cells(pair.structure)) for pair in self._margins]


@dataclass(frozen=True)
class _AnchoredPairs(PairwiseLikelihood):
    rules: tuple[Part, ...]

    def cost(self, points: Array) -> float:
        return sum(rule.structure.cost(points[:, rule.columns]) for rule in self.rules)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._counted_once(sum_of_parts(self.rules, logits, arguments, wrt))


def sum_over_pairs(formula: Formula, inputs: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's sum of a formula over all pairs, and its derivatives in each input.

    The inputs have a column per variable. The formula takes one variable's, then the other's.
    """
    rows, width = inputs[0].shape
    count = len(inputs)
    wrt = tuple(range(2 * count))
    by_variable = [x.T.copy() for x in inputs]
    value = np.zeros(rows)
    partials = np.zeros((count, width, rows))
    for j in range(1, width):
        both = [x[:j] for x in by_variable] + [x[j : j + 1] for x in by_variable]
        terms = evaluate_with_partials(formula, both, wrt)
        value += terms[0].sum(axis=0)
        partials[:, :j] += terms[1 : 1 + count]
        partials[:, j] += terms[1 + count :].sum(axis=1)
    return value, partials.swapaxes(1, 2)
