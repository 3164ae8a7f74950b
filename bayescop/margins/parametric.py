"""What margins share whose scores come from a law that was fitted by maximum likelihood."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END
from bayescop.margins.base import Margin
from bayescop.margins.influence import slopes_of, through_parameters

#: At a shape of -1 the likelihood has no maximum, and below -0.5 no normal limit (Smith, 1985).
SHAPES = (-0.95, 3.0)
REGULAR = -0.5
#: The root of n times the Kolmogorov distance. A true law, once fitted, hardly ever exceeds it.
MISFIT = 1.4
OWN_SHAPE = "own_shape"


class ShapeEvidence(NamedTuple):
    """An estimate, its standard error, how many values it rests on, and each row's effect on it."""

    estimate: float
    error: float
    size: int
    effects: Array


class Parametric(Margin):
    """If its parameters have a `step`, a value stands for all that are rounded to it."""

    @property
    @abstractmethod
    def _estimate(self) -> Array:
        """The vector of parameters that it works with."""

    @abstractmethod
    def _effects_at_maximum(self) -> Array:
        """Each row's effect on that vector, which ends in the shape."""

    @abstractmethod
    def _at_shape(self, shape: float) -> dict[str, float]:
        """A shape, and the likeliest other parameters given it."""

    @property
    @abstractmethod
    def shape_evidence(self) -> ShapeEvidence:
        """What its own sample says of the shape."""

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
        return self.gap_law.in_column(self._points(self._estimate, values))

    def logit(self, value: float) -> float:
        if self._step:  # At most a rounded value is below the top of its interval.
            steps = np.floor((value - self.sample[0]) / self._step + 1e-6)
            value = self.sample[0] + (steps + 0.5) * self._step
        return self.gap_law.in_column(self._logits(self._estimate, np.array([value]))).item()

    def influence(self, slopes: Array) -> Array | float:
        return through_parameters(self._effects, self._point_slopes, slopes)

    def pooled_at(self, shape: float) -> Self:
        """With a shape that other columns have had a say in. Its `own_shape` is kept beside it."""
        moved = self._at_shape(shape) | {OWN_SHAPE: self.parameters["shape"]}
        return replace(self, parameters={**self.parameters, **moved})

    @property
    def is_pooled(self) -> bool:
        """Whether it is from `pooled_at`."""
        return OWN_SHAPE in self.parameters

    @cached_property
    def _effects(self) -> Array:
        """Each row's effect on the vector. The likelihood's maximum tells it, pooled or not."""
        if not self.is_pooled:
            return self._effects_at_maximum()
        alone = {**self.parameters, **self._at_shape(self.parameters[OWN_SHAPE])}
        return replace(self, parameters=alone)._effects_at_maximum()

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
