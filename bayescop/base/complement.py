"""A likely row of one-sided cells, such as a day on which no site passes its threshold.

Most rows of a table may be that one, so an error in its probability counts thousands of times. It
is 1 less the chances that variable j is the first to leave its cell. Those are small, and so are
their errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.base.parts import Anchoring, density_of
from bayescop.base.points import OPEN_END
from bayescop.base.structure import Arguments, Density, Structure, StructureWrapper, take_rows

#: Below this probability of a row, the errors of the sum outweigh it.
_LEAST = 0.01
#: The most probability that a cell may leave out.
_MOST_OUTSIDE = 0.25


def are_likely(points: Array) -> Mask:
    """Which rows have only wide one-sided cells, with fewer than two values expected outside."""
    low, high = np.moveaxis(points, 2, 0)
    is_one_sided = (low <= -OPEN_END) != (high >= OPEN_END)
    outside = expit(low) + expit(-high)
    is_wide = is_one_sided & (outside < _MOST_OUTSIDE)
    return np.asarray(is_wide.all(axis=1) & (outside.sum(axis=1) < 2))


@dataclass(frozen=True, eq=False)
class ByComplement(StructureWrapper):
    """The `whole` structure's likelihood of such rows; or the `direct` one's, where that is low."""

    direct: Structure

    def integrates(self, points: Array) -> bool:
        return True

    def cost(self, points: Array) -> float:
        return self.whole.cost(_first_outside(points))

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._summed(density_of, logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        anchoring = Anchoring(accuracy)
        density = self._summed(anchoring, logits, arguments, wrt)
        return density, replace(self, whole=anchoring.rules[0])

    def _summed(
        self,
        density: Callable[..., Density],
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
    ) -> Density:
        rows, dim, _ = points.shape
        repeated = take_rows(arguments, np.arange(rows).repeat(dim))
        parts = density(self.whole, _first_outside(points), repeated, wrt)
        chances = np.exp(parts.value).reshape(rows, dim)
        probability = 1 - chances.sum(axis=1)
        is_low = probability < _LEAST
        probability[is_low] = 1  # Replaced below.
        weights = -chances / probability[:, None]
        partials = []
        for number, of_parts in zip(wrt, parts.partials, strict=True):
            by_row = np.nan_to_num(of_parts).reshape(rows, dim, *of_parts.shape[1:])
            if number == 0:  # The inner end of a cell is the other end of what is outside it.
                by_row[:, range(dim), range(dim)] = by_row[:, range(dim), range(dim), ::-1]
            partials.append(np.einsum("rj,rj...->r...", weights, by_row))
        unresolved = np.asarray(parts.unresolved.reshape(rows, dim).any(axis=1))
        found = Density(np.log(probability), partials, unresolved)
        if is_low.any():
            low = density_of(self.direct, points[is_low], take_rows(arguments, is_low), wrt)
            found.put(is_low, low)
        return found


def _first_outside(points: Array) -> Array:
    """For each row and j: the cells before j, what lies outside cell j, and gaps after it."""
    rows, dim, _ = points.shape
    parts = np.where(np.tri(dim, dtype=bool)[..., None], points[:, None], np.nan)
    swapped = points[..., ::-1]
    parts[:, range(dim), range(dim)] = np.where(abs(swapped) < OPEN_END, swapped, -swapped)
    return parts.reshape(rows * dim, dim, 2)
