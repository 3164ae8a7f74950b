"""The law of a filter's standardised residuals."""

import numpy as np
from scipy.special import expit, logit, stdtr, stdtrit

from bayescop.arrays import Array
from bayescop.margins.base import Margin
from bayescop.margins.ranks import Empirical


class Residuals(Empirical):
    """Beyond the extreme ones, it continues with t tails that have `tail_df` degrees of freedom."""

    def logit(self, value: float) -> float:
        for side, edge in self._edges:
            share = stdtr(self.parameters["tail_df"], value / self._tail_scale(side, edge))
            if share < edge:
                return float(side * logit(max(share, 1e-300)))
        return super().logit(value)

    points = Margin.points

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        standard = stdtrit(self.parameters["tail_df"], expit(logits))
        return np.asarray(self._tail_scale(side, edge) * standard)

    def _tail_scale(self, side: int, edge: float) -> float:
        """What makes the t tail meet the extreme residual."""
        return float(self._knots[0][::side][0] / stdtrit(self.parameters["tail_df"], edge))
