"""What estimated margins add to the variance of a score (Genest, Ghoudi and Rivest, 1995)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END
from bayescop.compiler.jit import jit
from bayescop.margins.base import Margin
from bayescop.margins.scores import Scores

Rows = NDArray[np.int32]


def halvings_for(seconds: float) -> int:
    """How often a jackknife halves the rows anew, if a gradient takes so long."""
    return int(np.clip(0.1 / seconds, 1, 8))


class MarginInfluence:
    """Each row's effect on a sum over rows, through the uniform scores of the others.

    A row raises by 1 / n the ranked score of every row above it, and by half of that if tied; of a
    tied cell it raises the upper end. After one sort, that is a cumulative sum per column.
    """

    def __init__(self, scores: Scores) -> None:
        self._are_exact = scores.are_exact
        # The errors of a regression then no longer cancel over the residuals' ranks.
        self._dependence_moves = bool(scores.covariates and scores.covariates.dependence)
        self._columns = [
            _Column.of(u, ends, margin)
            for u, ends, margin in zip(
                scores.u.to_numpy().T, scores.logits.swapaxes(0, 1), scores.margins, strict=True
            )
        ]

    def __call__(self, mixed: Array) -> Array:
        """From each row's derivatives of its term in its points, shaped like those."""
        each = mixed.reshape(*mixed.shape[:2], -1, 1).swapaxes(0, 1)
        return np.sum([self.through(j, own)[:, 0] for j, own in enumerate(each)], axis=0)

    def through(self, column: int, mixed: Array) -> Array:
        """One column's share, for several sums at once: from (rows, ends, sums) to (rows, sums)."""
        own = self._columns[column]
        effects = np.zeros(mixed[:, 0].shape)
        if self._are_exact:
            return effects
        if self._dependence_moves or not own.margin.ranked:
            present = np.sort(own.order)
            effects[present] = own.margin.influence(mixed[present])
        for end, tied_share, per_u in own.parts if own.margin.ranked else ():
            _add_sums_above(mixed[:, end], per_u, own.order, own.ends, tied_share, effects)
        return effects


class _Column(NamedTuple):
    """The present rows from the highest down, and where each tie ends.

    Its `parts` are the continuous values, and the cells' lower and upper ends. Each has the number
    of its end, the share by which a tied row raises it, and its slopes in u: zero in other rows.
    """

    margin: Margin
    order: Rows
    ends: Rows
    parts: list[tuple[int, float, Array]]

    @classmethod
    def of(cls, u: Array, points: Array, margin: Margin) -> "_Column":
        order = np.argsort(-u)[: len(margin.sample)].astype(np.int32)
        ends = np.flatnonzero(np.r_[np.diff(u[order]), 1]).astype(np.int32) + 1
        logits = np.ascontiguousarray(points.reshape(len(u), -1).T)
        per_u = (abs(logits) < OPEN_END) * (2 + 2 * np.cosh(logits)) / len(order)
        if not margin.has_cells:
            return cls(margin, order, ends, [(0, 0.5, per_u[0])])
        is_cell = ~np.isnan(logits[1])
        lower, upper = np.where(is_cell, per_u, 0)
        parts = [(0, 0.5, np.where(is_cell, 0, per_u[0])), (0, 0.0, lower), (1, 1.0, upper)]
        return cls(margin, order, ends, parts)


def _add_sums_above(
    values: Array, weights: Array, order: Rows, ends: Rows, tied_share: float, out: Array
) -> None:
    """Add to `out` the weighted sums of higher rows and of a share of tied ones, less their mean.

    `order` lists the rows from the highest down, and `ends` says where in it each tie ends.
    """
    values = np.require(values, float, ["C", "W"])
    work = np.zeros((3, out.shape[1]))
    _add(values, weights, order, ends, tied_share, work, out)


@jit
def _add(
    values: Array,
    weights: Array,
    order: Rows,
    ends: Rows,
    tied_share: float,
    work: Array,
    out: Array,
) -> None:
    above = work[0]
    tied = work[1]
    total = work[2]
    start = 0
    for end in ends:
        for row in order[start:end]:
            for k in range(len(tied)):
                tied[k] += weights[row] * values[row, k]
        for row in order[start:end]:
            for k in range(len(tied)):
                out[row, k] += above[k] + tied_share * tied[k]
        for k in range(len(tied)):
            total[k] += (end - start) * (above[k] + tied_share * tied[k])
            above[k] = above[k] + tied[k]
            tied[k] = 0.0
        start = end
    for row in order:
        for k in range(len(total)):
            out[row, k] -= total[k] / len(order)
