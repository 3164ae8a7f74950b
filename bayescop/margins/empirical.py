"""A margin that is the sample's own distribution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, logit

from bayescop.kernels.formula import Array
from bayescop.margins.base import Margin
from bayescop.margins.ranks import rank_scores
from bayescop.margins.serial import is_serially_dependent


@dataclass(frozen=True, eq=False)
class Empirical(Margin):
    """Straight lines between the sorted values, and nothing beyond them."""

    kind, ranked = "ranks", True

    weights: Array | None = None

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The sorted values and their probabilities; with weights, uniform order statistics."""
        order = np.argsort(self.sample, kind="stable")
        weights = np.ones(len(order) + 1) if self.weights is None else self.weights
        return self.sample[order], np.cumsum(weights[order]) / weights.sum()

    def scores(self) -> Array:
        return rank_scores(self.sample)

    def quantile(self, logits: Array) -> Array:
        return np.asarray(np.interp(expit(logits), *self._knots[::-1]))

    def logit(self, value: float) -> float:
        return float(logit(np.interp(value, *self._knots)))

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    @property
    def reach(self) -> tuple[float, float]:
        return self.sample.min(), self.sample.max()

    def doubt(self) -> str | None:
        if not is_serially_dependent(self.scores()):
            return None
        return (
            "is autocorrelated or has clusters of volatility, but the fit takes rows as "
            'independent, so its intervals may be too narrow. For returns, use margins="garch"; '
            "for other series, fit residuals or block maxima."
        )
