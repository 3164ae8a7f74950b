"""A smooth tail for a draw of a ranked margin, lest the draw rest on a few extreme values."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.pareto_tail import LEAST_EXCESSES, TailPosterior, excess_at, fit_excesses

#: A tail has at most so many values.
_MOST_EXCESSES = 500
#: Below this estimate of the shape, a tail is taken to end where the sample does.
_BOUNDED = -0.35
#: Up to this shape, the variance is finite.
_HEAVIEST = 0.5


class DrawnTail(NamedTuple):
    """So many values lie beyond the threshold, with this chance. Downwards, the scale is < 0."""

    size: int
    threshold: float
    probability: float
    scale: float
    shape: float

    def at(self, log_probability: Array) -> Array:
        """The value with so much probability beyond it."""
        hazard = np.log(self.probability) - log_probability
        return self.threshold + excess_at(hazard, self.scale, self.shape)


@lru_cache(maxsize=128)
def _posterior_of(excesses: bytes) -> TailPosterior | None:
    """It is kept, since most new rows leave a tail as it was."""
    relative = np.frombuffer(excesses)
    scale, shape = fit_excesses(relative)
    return TailPosterior.around(relative, scale, shape) if shape > _BOUNDED else None


class SmoothTail(NamedTuple):
    """So many values, and the posterior of their law, in units of their mean excess."""

    size: int
    posterior: TailPosterior

    @classmethod
    def of(cls, values: Array) -> "SmoothTail | None":
        """From values that run inwards; none for a tail that ends, is tied, or heads for zero."""
        size = min(len(values) - 1, _MOST_EXCESSES)
        excesses = values[:size] - values[size]
        if size < LEAST_EXCESSES or excesses[0] * values[0] <= 0:
            return None
        if values[0] == values[1] or np.mean(excesses == 0) > 0.1:
            return None
        posterior = _posterior_of((excesses / excesses.mean()).tobytes())
        return posterior and cls(size, posterior)

    def draw(self, values: Array, levels: Array, noise: float) -> DrawnTail:
        """From values that run inwards, and the drawn probabilities beyond them.

        The noise draws the shape. The scale moves as the weights move the mean excess.
        """
        size = self.size
        shape = min(self.posterior.at(noise), _HEAVIEST)
        scale = self.posterior.scale_at(shape)
        masses = np.diff(levels[:size], prepend=0)
        mean_excess = (values[:size] - values[size]) @ masses / masses.sum()
        return DrawnTail(size, values[size], levels[size], scale * mean_excess, shape)
