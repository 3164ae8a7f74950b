"""Arguments with a number for each of the data's columns, as the copula's variables take them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.scores import Scores
from bayescop.tables.columns import by_label, read_numbers, read_weights


def read_limits(given: Any, scores: Scores, name: str, on_data: bool) -> Array:
    """Thresholds, with NaN where there is none. One for all passes over unordered categories."""
    coding = scores.coding
    if isinstance(given, Real) and coding.questioned:
        given = [None if j in coding.questioned else given for j in range(len(coding.columns))]
    _refuse_unordered(given, scores, name)
    levels = scores.levels_by_column if on_data else {}
    return np.asarray(read_numbers(given, coding.columns, name, levels)[coding.owners])


def read_portfolio(given: Any, scores: Scores) -> Array:
    """Weights; by default those of the mean of all columns that have an order."""
    is_question = scores.coding.is_question
    if is_question.all():
        raise ValueError("A portfolio needs columns that can be added, but all are nominal.")
    given = 1 / np.count_nonzero(~is_question) if given is None else given
    weights = np.nan_to_num(read_limits(given, scores, "weights", on_data=False))
    return read_weights(weights, scores.u.columns)


def _refuse_unordered(given: Any, scores: Scores, name: str) -> None:
    columns = scores.coding.columns
    given = by_label(given, columns, name)
    for column in scores.coding.questioned if given is not None else ():
        is_listed = not isinstance(given, Mapping) and len(given) == len(columns)
        if given[column] if is_listed else columns[column] in given:
            raise ValueError(
                f"{name} has an entry for column {columns[column]!r}, whose categories have no "
                "order. For rows of one category, use fit.simulate(given=...)."
            )
