"""A margin that is the sample's own distribution, whose scores are ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.special import expit, log_expit, logit, ndtri

from bayescop.arrays import Array
from bayescop.base.measures import counts, ranks
from bayescop.margins.base import Margin, doubt_about_ties
from bayescop.margins.drawn_tail import DrawnTail, SmoothTail
from bayescop.margins.lookup import values_at
from bayescop.margins.suspects import refuse_codes
from bayescop.tables.read import read_table

#: A density's last quantile but one has so many values beyond it. The last is so much further out.
_BEYOND = 10
_FARTHEST = 6


def rank_scores(values: Array) -> Array:
    """rank / (n + 1) down each column, with average ranks for ties."""
    return ranks(values) / (counts(values) + 1)


def pseudo_obs(data: Any) -> Any:
    """Uniform scores: each value's rank in its column, over n + 1. Ties get their average rank.

    A missing value stays NaN, and n is each column's own count.

    Parameters
    ----------
    data
        A table with one column per variable.

    Returns
    -------
    DataFrame or ndarray
        A DataFrame with the same labels if `data` is one.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.pseudo_obs([[3.0, 10], [1.0, 10], [2.0, 30]])
    array([[0.75 , 0.375],
           [0.25 , 0.375],
           [0.5  , 0.75 ]])
    """
    table = read_table(data, gaps=True)
    refuse_codes(table)
    scores = rank_scores(table.values)
    return (
        pd.DataFrame(scores, table.rows, table.columns)
        if isinstance(data, pd.DataFrame)
        else scores
    )


@dataclass(frozen=True, eq=False)
class Empirical(Margin):
    """Straight lines between the sorted values, and exponential tails beyond them."""

    kind = "ranks"
    ranked = True

    #: In a draw of the margin: the rows' weights, and by side a smooth tail to draw.
    weights: Array | None = None
    tails: Mapping[int, SmoothTail] = field(default_factory=dict)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The points that the distribution function joins. Drawn tails move their values."""
        values, levels = (x.copy() for x in self._order_statistics)
        for side, tail in self._drawn_tails.items():
            outer = np.s_[: tail.size] if side > 0 else np.s_[-tail.size :]
            values[outer] = tail.at(np.log(levels[outer] if side > 0 else 1 - levels[outer]))
        return values, levels

    @cached_property
    def _drawn_tails(self) -> dict[int, DrawnTail]:
        if self.weights is None or not self.tails:
            return {}
        values, levels = self._order_statistics
        beyond = {1: levels, -1: 1 - levels[::-1]}
        noise = -ndtri(np.exp(-self.weights[-1]))  # All columns share it.
        return {
            side: tail.draw(values[::side], beyond[side], noise)
            for side, tail in self.tails.items()
        }

    @cached_property
    def _smooth_tails(self) -> dict[int, SmoothTail]:
        values = np.sort(self.sample)
        tails = {side: SmoothTail.of(self._continuous_end(values[::side])) for side in (1, -1)}
        return {side: tail for side, tail in tails.items() if tail}

    def _continuous_end(self, values: Array) -> Array:
        """Of values that run inwards, those that a smooth tail may stand for, and one more."""
        return values[: len(values) // 10 + 1]

    @cached_property
    def _order_statistics(self) -> tuple[Array, Array]:
        """The sorted values and their probabilities; with weights, uniform order statistics."""
        order = np.argsort(self.sample, kind="stable")
        weights = np.ones(len(order) + 1) if self.weights is None else self.weights
        return self.sample[order], self.gap_law.population(
            np.cumsum(weights[order]) / weights.sum()
        )

    @property
    def _edges(self) -> tuple[tuple[int, float], ...]:
        """Each side, 1 for the lower and -1 for the upper, and the probability beyond its end."""
        return (1, self._knots[1][0]), (-1, 1 - self._knots[1][-1])

    def scores(self) -> Array:
        return self.gap_law.population(rank_scores(self.sample))

    def quantile(self, logits: Array) -> Array:
        values, levels = self._knots
        result = values_at(expit(logits), levels, values)
        for side, edge in self._edges:
            beyond = side * logits < logit(edge)
            if beyond.any():
                result[beyond] = self._extend(side, edge, side * logits[beyond])
        return np.asarray(result)

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        """Values beyond one end, from the logits of their tail's probabilities.

        The scale is the mean excess of the outer root of n values. A tail that heads for zero is
        exponential in the logarithm instead, so that positive data stay positive. A drawn tail that
        is heavier than that runs on as it is.
        """
        drawn = self._drawn_tails.get(side)
        if drawn and drawn.shape > 0:
            return drawn.at(log_expit(logits))
        values, levels = (x[::side] for x in self._knots)
        count = int(len(values) ** 0.5)
        masses = abs(np.diff(levels[:count], prepend=side < 0))
        scale = np.average(values[:count] - values[count], weights=masses)
        excess = scale * (np.log(edge) - log_expit(logits))
        end = values[0]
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

    def log_density(self, values: Array) -> tuple[Array, Array]:
        """The logit of the distribution function is taken as straight between some quantiles."""
        reach = np.log(max(len(self.sample) / _BEYOND, 2))
        inner = np.linspace(-reach, reach, round(1.5 * len(self.sample) ** (1 / 3)))
        levels = np.r_[-reach - _FARTHEST, inner, reach + _FARTHEST]
        knots, first = np.unique(self.quantile(levels), return_index=True)
        line = make_interp_spline(knots, levels[first], k=1)
        logits = line(values)
        log_density = log_expit(logits) + log_expit(-logits) + np.log(line(values, 1))
        return np.column_stack([logits.clip(-30, 30), logits * np.nan]), log_density

    def reweighted(self, weights: Array) -> Self:
        if self.gap_law:  # Gaps thin the sample's tails, so no smooth one is fitted.
            return replace(
                self, weights=weights, parameters={**self.parameters, **self.gap_law.drawn(weights)}
            )
        return replace(self, weights=weights, tails=self._smooth_tails)

    @property
    def reach(self) -> tuple[float, float]:
        return self.sample.min(), self.sample.max()

    def doubt(self) -> str | None:
        return doubt_about_ties(self.sample)
