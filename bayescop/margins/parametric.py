"""What margins share whose scores come from a law that was fitted by maximum likelihood."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END
from bayescop.margins.base import Margin
from bayescop.margins.influence import slopes_of

#: At a shape of -1 the likelihood has no maximum, and below -0.5 no normal limit (Smith, 1985).
SHAPES = (-0.95, 3.0)
REGULAR = -0.5
#: The root of n times the Kolmogorov distance. A true law, once fitted, hardly ever exceeds it.
MISFIT = 1.4


class Parametric(Margin):
    """If its parameters have a `step`, a value stands for all that are rounded to it."""

    @property
    @abstractmethod
    def _estimate(self) -> Array:
        """The vector of parameters that it works with."""

    @property
    @abstractmethod
    def _effects(self) -> Array:
        """Each row's effect on that vector."""

    @abstractmethod
    def _logits(self, x: Array, values: Array) -> Array:
        """The logits of the distribution function, under a vector of parameters."""

    @property
    def _step(self) -> float:
        return self.parameters.get("step", 0.0)

    def _points(self, x: Array, values: Array) -> Array:
        if not self._step:
            return np.c_[self._logits(x, values), np.full(len(values), np.nan)]
        ends = self._logits(x, values[:, None] + self._step * np.array([-0.5, 0.5]))
        is_possible = ends[:, :1] < ends[:, 1:]
        return np.where(is_possible, ends.clip(-OPEN_END, OPEN_END), ends)

    def points(self, values: Array) -> Array:
        return self._in_column(self._points(self._estimate, values))

    def logit(self, value: float) -> float:
        if self._step:  # At most a rounded value is below the top of its interval.
            steps = np.floor((value - self.sample[0]) / self._step + 1e-6)
            value = self.sample[0] + (steps + 0.5) * self._step
        return self._in_column(self._logits(self._estimate, np.array([value]))).item()

    def influence(self, slopes: Array) -> Array | float:
        """The two-stage correction of Joe (2005)."""
        moves = self._point_slopes[:, : slopes.shape[1]]
        return np.asarray(self._effects @ np.einsum("rep,res->ps", moves, np.nan_to_num(slopes)))

    @cached_property
    def _point_slopes(self) -> Array:
        return np.nan_to_num(slopes_of(lambda x: self._points(x, self.sample), self._estimate))

    def _misfit(self, values: Array, cdf: Callable[[Array], Array]) -> float:
        """The root of n times the Kolmogorov distance, at the ends of any rounding intervals."""
        distinct, counts = np.unique(values, return_counts=True)
        at_most = counts.cumsum() / len(values)
        above = at_most - cdf(distinct + self._step / 2)
        below = at_most - counts / len(values) - cdf(distinct - self._step / 2)
        return float(abs(np.r_[above, below]).max() * np.sqrt(len(values)))
