"""A margin with atoms, such as dry days, a detection limit or a cap, among continuous values."""

from functools import cached_property

import numpy as np
from scipy.special import logit

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.points import OPEN_END
from bayescop.margins.base import LEAST_TIED
from bayescop.margins.ranks import Empirical

#: The share of the rows from which a value is an atom.
_ATOM_SHARE = 0.01
#: Fewer distinct values off the atoms have no density to speak of.
_LEAST_OTHERS = 3


def are_atoms(counts: Indices) -> Mask:
    """Which of a column's distinct values, with these counts, have a probability of their own."""
    return np.asarray(counts >= max(LEAST_TIED, _ATOM_SHARE * counts.sum()))


class Mixed(Empirical):
    """An atom is the cell of all its rows' ranks, and any other value is its rank.

    A cell ends half way to the next rank on either side, or at 0 or 1 if there is none.
    """

    kind = "mixed"

    @property
    def has_cells(self) -> bool:
        return True

    def _continuous_end(self, values: Array) -> Array:
        distinct, _, _, is_atom = self._runs
        is_past_an_atom = np.isin(values, distinct[is_atom]).cumsum() > 1
        end = super()._continuous_end(values)
        return np.asarray(end[~is_past_an_atom[: len(end)]])

    @cached_property
    def _runs(self) -> tuple[Array, Indices, Indices, Mask]:
        """The distinct values, their first and last places in the sorted sample, and the atoms."""
        values, counts = np.unique(self.sample, return_counts=True)
        last = np.cumsum(counts) - 1
        return values, last - counts + 1, last, are_atoms(counts)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        values, levels = super()._knots
        cuts = np.r_[0, (levels[1:] + levels[:-1]) / 2, 1]
        _, first, last, is_atom = self._runs
        levels[first[is_atom]] = cuts[first[is_atom]]
        levels[last[is_atom]] = cuts[last[is_atom] + 1]
        return values, levels

    def threshold_at(self, level: float) -> float | None:
        values, first, last, is_atom = self._runs
        levels = self._knots[1]
        holding = values[is_atom & (levels[first] < level) & (level <= levels[last])]
        return float(holding[0]) if len(holding) else None

    def points(self, values: Array) -> Array:
        """A new value lies between its neighbours; beyond the sample, it counts as the extreme."""
        distinct, first, last, is_atom = self._runs
        levels = self._knots[1]
        ends = np.column_stack([levels[first], levels[last]])
        ends[~is_atom] = ends[~is_atom].mean(axis=1, keepdims=True)
        values = values.clip(distinct[0], distinct[-1])
        places = np.searchsorted(distinct, values)
        on_atom = is_atom[places] & (distinct[places] == values)
        points = np.full((len(values), 2), np.nan)
        points[:, 0] = np.interp(values, distinct.repeat(2), ends.ravel())
        points[on_atom] = ends[places[on_atom]]
        return np.asarray(logit(points).clip(-OPEN_END, OPEN_END))

    def log_density(self, values: Array) -> tuple[Array, Array]:
        """Off the atoms, it is that of the other values, times their share."""
        distinct, _, _, is_atom = self._runs
        others = self.sample[~np.isin(self.sample, distinct[is_atom])]
        points = self.points(values)
        if len(np.unique(others)) < _LEAST_OTHERS:
            return points, np.zeros(len(values))
        log_density = Empirical(others).log_density(values)[1] + np.log(
            len(others) / len(self.sample)
        )
        log_density += self.gap_law.log_stretch(points[:, 0])
        return points, np.where(np.isnan(points[:, 1]), log_density, 0)

    def doubt(self) -> str | None:
        return None
