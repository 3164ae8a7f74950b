"""A margin of ordered categories, counts or heavily tied values."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END
from bayescop.margins.ranks import Empirical


class Ordinal(Empirical):
    """A value is the cell between the shares of the sample below it and at most it."""

    kind = "ordinal"

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """The distinct values, and the probabilities at their cells' ends, from 0 to 1."""
        levels, codes = np.unique(self.sample, return_inverse=True)
        totals = np.cumsum(np.bincount(codes, None if self.weights is None else self.weights[:-1]))
        return levels, np.r_[0, totals / totals[-1]]

    def quantile(self, logits: Array) -> Array:
        levels, cuts = self._levels
        return np.asarray(levels[np.searchsorted(cuts[1:-1], expit(logits))])

    def logit(self, value: float) -> float:
        levels, cuts = self._levels
        return float(logit(cuts[np.searchsorted(levels, value, "right")]))

    def points(self, values: Array) -> Array:
        levels, cuts = self._levels
        strange = np.setdiff1d(values, levels)
        if len(strange):
            nearest = levels[abs(levels - strange[0]).argmin()]
            raise ValueError(
                f"has the value {strange[0]:g}, which its ordinal margin never took. The nearest "
                f"that it took is {nearest}."
            )
        ends = np.searchsorted(levels, values)[:, None] + [0, 1]
        return np.asarray(logit(cuts).clip(-OPEN_END, OPEN_END)[ends])

    @property
    def reach(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def as_exact(self) -> "Ordinal":
        return _KnownCuts(self.sample)

    def doubt(self) -> str | None:
        return self._serial_doubt()


class _KnownCuts(Ordinal):
    ranked = False
