"""Choose each column's margin by its ties."""

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.base import (
    MOST_GRADES,
    Margin,
    are_ties_slight,
    is_heavily_tied,
    without_gaps,
)
from bayescop.margins.mixed import Mixed, are_atoms
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.ranks import Empirical
from bayescop.tables.read import Table

AUTO = "auto"


def without_slight_cells(margin: Margin) -> Margin:
    """Ranks, in place of cells that change next to nothing."""
    is_slight = isinstance(margin, Mixed | Ordinal) and are_ties_slight(margin.sample)
    return Empirical(margin.sample, margin.parameters) if is_slight else margin


def suited_margin(values: Array, is_category: bool = False) -> type[Margin]:
    """The margin with cells where ties would bias ranks, and otherwise ranks.

    Light ties hide next to nothing of a score, unless they fill an end of the column: there they
    would pass for a tail.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if is_category or len(distinct) <= min(MOST_GRADES, len(values) / 2):
        return Ordinal
    is_atom = are_atoms(counts)
    if not (is_heavily_tied(values) or is_atom[0] or is_atom[-1]):
        return Empirical
    # Counts are tied throughout; whole amounts with many zeros are tied at one value alone.
    is_tied_throughout = counts[is_atom].sum() - counts.max() > counts[~is_atom].sum()
    return Ordinal if is_tied_throughout and not (distinct % 1).any() else Mixed


def suited_kind(table: Table, column: int) -> str:
    """The name of a column's `suited_margin`."""
    return suited_margin(without_gaps(table.values[:, column]), column in table.levels).kind
