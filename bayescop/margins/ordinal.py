"""A margin of ordered categories or counts."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END
from bayescop.margins.base import LEAST_TIED, MOST_GRADES
from bayescop.margins.ranks import Empirical


class Ordinal(Empirical):
    """A value is the cell between the shares of the sample below it and at most it."""

    kind = "ordinal"

    @property
    def has_cells(self) -> bool:
        return True

    def _continuous_end(self, values: Array) -> Array:
        return values[:1]

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """The distinct values, and the probabilities at their cells' ends, from 0 to 1."""
        levels, codes = np.unique(self.sample, return_inverse=True)
        totals = np.cumsum(np.bincount(codes, None if self.weights is None else self.weights[:-1]))
        return levels, self.gap_law.population(np.r_[0, totals / totals[-1]])

    def quantile(self, logits: Array) -> Array:
        levels, cuts = self._levels
        return np.asarray(levels[np.searchsorted(cuts[1:-1], expit(logits))])

    def logit(self, value: float) -> float:
        levels, cuts = self._levels
        return float(logit(cuts[np.searchsorted(levels, value, "right")]))

    def points(self, values: Array) -> Array:
        """A count that was never seen takes the cell of the nearest one. A new grade is refused.

        A few different values are counts too, where the new one is whole and beside a rare one.
        """
        levels, cuts = self._levels
        nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, values)
        is_rare = np.unique(self.sample, return_counts=True)[1] < LEAST_TIED
        is_count = is_rare[nearest] & (values % 1 == 0) & (len(levels) > 2)
        strange = np.flatnonzero((levels[nearest] != values) & ~is_count)
        if len(strange) and len(levels) <= MOST_GRADES:
            raise ValueError(
                f"has the value {values[strange[0]]:g}, which its ordinal margin never took. The "
                f"nearest that it took is {levels[nearest[strange[0]]]}. If it holds measurements "
                'or counts, give it the margin "mixed".'
            )
        ends = nearest[:, None] + [0, 1]
        return np.asarray(logit(cuts).clip(-OPEN_END, OPEN_END)[ends])

    def log_density(self, values: Array) -> tuple[Array, Array]:
        return self.points(values), np.zeros(len(values))

    @property
    def reach(self) -> tuple[float, float]:
        """Grades are all known. Counts may go beyond the sample."""
        has_grades = len(self._levels[0]) <= MOST_GRADES
        return -np.inf, np.inf if has_grades else self.sample.max()

    def doubt(self) -> str | None:
        return None
