"""A margin in two parts: what moves it from row to row, and the law of what that leaves."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.margins.base import Margin


class Movement:
    """It takes a column's values to the law's, and the law's logits to a row's own.

    Its `terms` say what a row is like. They have one row for each value, or one for all.
    """

    def to_law(self, values: Array, terms: Array) -> Array:
        """What is left of some values."""
        return values

    def from_law(self, left: Array, terms: Array) -> Array:
        """The inverse of `to_law`."""
        return left

    def to_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        """A row's own logits, from the law's."""
        return logits

    def from_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        """The inverse of `to_row`."""
        return logits

    def log_stretch(self, law: Margin, terms: Array) -> Array | float:
        """What it adds to the law's log-density, where the law has one."""
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Moved(Margin):
    """Its sample is the column's values, and the law's is what the movement leaves of them."""

    law: Margin = field()
    movement: Movement

    @abstractmethod
    def _terms_for(self, values: Array) -> Array:
        """Those of the rows that some values or logits, along their last axis, belong to."""

    @property
    def ranked(self) -> bool:  # type: ignore[override]
        """Residuals' ranks tell of a copula as the errors' would.

        See Chen and Fan (2006), and Gijbels et al. (2015).
        """
        return self.law.ranked and not self.has_cells

    @property
    def has_cells(self) -> bool:
        return self.law.has_cells

    def _to_row(self, logits: Array, terms: Array) -> Array:
        return self.gap_law.in_column(self.movement.to_row(self.law, logits, terms))

    def points(self, values: Array) -> Array:
        terms = self._terms_for(values)
        return self._to_row(self.law.points(self.movement.to_law(values, terms)).T, terms).T

    def _law_density(self, left: Array) -> tuple[Array, Array]:
        return self.law.log_density(left)

    def log_density(self, values: Array) -> tuple[Array, Array]:
        terms = self._terms_for(values)
        of_law, log_density = self._law_density(self.movement.to_law(values, terms))
        points = self._to_row(of_law.T, terms).T
        stretch = self.movement.log_stretch(self.law, terms) + self.gap_law.log_stretch(
            points[:, 0]
        )
        return points, log_density + np.where(np.isnan(points[:, 1]), stretch, 0)

    def quantile(self, logits: Array) -> Array:
        terms = self._terms_for(logits)
        of_law = self.movement.from_row(self.law, self.gap_law.in_sample(logits), terms)
        return self.movement.from_law(self.law.quantile(of_law), terms)


def quantile_over_rows(margin: Margin, rows: int, level_logit: float) -> float:
    """`Margin.overall_quantile`, for a margin that is at so many rows."""
    each = margin.quantile(np.full(rows, level_logit))
    low, high = each.min(), each.max()

    def gap(value: float) -> float:
        return float(np.mean(expit(-margin.logit(value))) - expit(-level_logit))

    if gap(low) <= 0 or gap(high) >= 0:
        return float(low if gap(low) <= 0 else high)
    width = 1e-9 * (high - low)
    found = brentq(gap, low, high, xtol=width)
    nearest = margin.sample[abs(margin.sample - found).argmin()]
    return float(nearest if abs(nearest - found) < 10 * width else found)  # As at an atom.
