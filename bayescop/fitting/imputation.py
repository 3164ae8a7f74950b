"""Fill a table's gaps, from draws of them on the copula scale."""

from itertools import cycle

import numpy as np
from scipy.stats import mode

from bayescop.arrays import Array, Indices
from bayescop.fitting.new_rows import Rows
from bayescop.margins.draws import MarginDraws
from bayescop.margins.regressed import Regressed
from bayescop.margins.scores import Scores, moves_of, to_data
from bayescop.tables.read import Table

_MARGIN_DRAWS = 40


def incomplete_rows(table: Table, scores: Scores) -> Indices:
    """Those with a gap. A question that was not asked is none."""
    return np.flatnonzero(np.isnan(table.values[:, scores.coding.firsts]).any(axis=1))


def typical_values(scores: Scores, logits: Array) -> Array:
    """Of (draws, rows, variables), one draw: the medians, and the likeliest categories."""
    values = to_data(scores.margins, np.median(logits, axis=0))
    for column, nominal in scores.coding.questioned.items():
        asked = np.flatnonzero(scores.coding.owners == column)
        answers = np.stack([scores.margins[j].quantile(logits[..., j]) for j in asked], axis=-1)
        values[:, asked] = np.nan_to_num(nominal.answers(mode(nominal.places(answers)).mode))
    return values[None]


def random_values(scores: Scores, logits: Array, rng: np.random.Generator) -> Array:
    """Each draw's. A margin that rests on its gaps' law or on covariates is drawn too."""
    columns = np.flatnonzero([bool(m.gap_law) or isinstance(m, Regressed) for m in scores.margins])
    drawn = MarginDraws(scores, columns).in_pairs(rng, min(len(logits), _MARGIN_DRAWS))
    margins = np.array(scores.margins)
    values = np.empty_like(logits)
    for draw, with_laws in zip(range(len(logits)), cycle(drawn), strict=False):
        margins[columns] = with_laws
        values[draw] = to_data(margins.tolist(), logits[draw])
    return values


def filled(table: Table, rows: Rows, scores: Scores, values: Array) -> Array:
    """As (draws, rows, variables): the table, with values for the row after the sample in its gaps.

    Under a GARCH margin, those are moved to each row's own mean and volatility.
    """
    incomplete = incomplete_rows(table, scores)
    is_new = rows.places >= len(scores.u)
    new_values = table.values[is_new][rows.places[is_new].argsort()]
    tables = np.repeat(table.values[None], len(values), axis=0)
    of_fitted = moves_of(scores.margins, scores.table.values, "first")
    moves = np.hstack([of_fitted, moves_of(scores.margins, new_values)])
    for j, margin in enumerate(scores.margins):
        is_gap = np.isnan(table.values[incomplete, j])
        gaps = incomplete[is_gap]
        shifts, factors = moves[:, rows.places[gaps], j]
        tables[:, gaps, j] = shifts + factors * margin.as_recorded(values[:, is_gap, j])
    return tables
