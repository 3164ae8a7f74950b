"""A margin that is the sample's own distribution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, logit

from bayescop.kernels.formula import Array
from bayescop.margins.base import Margin
from bayescop.margins.ranks import rank_scores
from bayescop.margins.serial import is_serially_dependent


@dataclass(frozen=True, eq=False)
class Empirical(Margin):
    """Straight lines between the sorted values, and exponential tails beyond them."""

    kind, ranked = "ranks", True

    weights: Array | None = None

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The sorted values and their probabilities; with weights, uniform order statistics."""
        order = np.argsort(self.sample, kind="stable")
        weights = np.ones(len(order) + 1) if self.weights is None else self.weights
        return self.sample[order], np.cumsum(weights[order]) / weights.sum()

    @property
    def _edges(self) -> tuple[tuple[int, float], ...]:
        """Each side, 1 for the lower and -1 for the upper, and the probability beyond its end."""
        return (1, self._knots[1][0]), (-1, 1 - self._knots[1][-1])

    def scores(self) -> Array:
        return rank_scores(self.sample)

    def quantile(self, logits: Array) -> Array:
        values, levels = self._knots
        result = np.interp(expit(logits), levels, values)
        for side, edge in self._edges:
            beyond = side * logits < logit(edge)
            result[beyond] = self._extend(side, edge, side * logits[beyond])
        return np.asarray(result)

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        """Values beyond one end, from the logits of their tail's probabilities.

        The scale is the mean excess of the outer root of n values. A tail that heads for zero is
        exponential in the logarithm instead, so that positive data stay positive.
        """
        values, levels = (x[::side] for x in self._knots)
        count = int(len(values) ** 0.5)
        masses = abs(np.diff(levels[:count], prepend=side < 0))
        scale = np.average(values[:count] - values[count], weights=masses)
        excess, end = scale * (np.log(edge) - log_expit(logits)), values[0]
        if scale * end > 0:
            return np.asarray(end + excess)
        return np.asarray(end * np.exp(excess / (end or np.inf)))

    def logit(self, value: float) -> float:
        return float(logit(np.interp(value, *self._knots)))

    def points(self, values: Array) -> Array:
        """A value that ties with the sample's gets their average score."""
        levels, first = np.unique(self.sample, return_index=True)
        logits = logit(np.interp(values, levels, self.scores()[first]))
        return np.column_stack([logits, logits * np.nan])

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    @property
    def reach(self) -> tuple[float, float]:
        return self.sample.min(), self.sample.max()

    def doubt(self) -> str | None:
        return super().doubt() or self._serial_doubt()

    def _serial_doubt(self) -> str | None:
        if not is_serially_dependent(self.scores()):
            return None
        return (
            "is autocorrelated or has clusters of volatility, but the fit takes rows as "
            'independent, so its intervals may be too narrow. For returns, use margins="garch"; '
            "for other series, fit residuals or block maxima."
        )
