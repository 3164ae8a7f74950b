"""Bootstrap samples that keep the data's ties, and take them as the data's margins did."""

from bayescop.arrays import Array
from bayescop.margins.base import Margin
from bayescop.margins.mixed import Mixed
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.ranks import Empirical
from bayescop.margins.scores import Scores


def ranked_like(scores: Scores, values: Array) -> Scores:
    """The ranks of complete rows, with cells where `scores` have them (Kojadinovic, 2017)."""
    if scores.has_cells.any():
        scores.require_alike("A bootstrap of grades, atoms or censored values")
    columns = zip(scores.margins, values.T, strict=True)
    return Scores.of([_by_ranks(margin).fit(column) for margin, column in columns])


def _by_ranks(margin: Margin) -> type[Margin]:
    if isinstance(margin, Ordinal):
        return Ordinal
    return Mixed if margin.has_cells else Empirical
