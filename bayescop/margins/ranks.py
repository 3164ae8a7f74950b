"""Uniform scores from ranks."""

from typing import Any

import pandas as pd

from bayescop.core.sample_measures import counts, ranks
from bayescop.core.tables import read_table
from bayescop.kernels.formula import Array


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
    scores = rank_scores(table.values)
    return (
        pd.DataFrame(scores, table.rows, table.columns)
        if isinstance(data, pd.DataFrame)
        else scores
    )
