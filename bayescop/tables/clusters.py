"""Read the clusters of rows that depend on each other."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Indices
from bayescop.options import read_count
from bayescop.tables.times import period_grouper, read_dates

_LEAST_CLUSTERS = 8


def read_clusters(given: Any, rows: pd.Index) -> Indices | None:
    """Each row's number, from a block's length, a frequency of pandas, or a label per row.

    Where each row is a cluster, the rows are independent, and there are no numbers.
    """
    if isinstance(given, numbers.Number):
        labels = np.arange(len(rows)) // read_count(given, "clusters", 1)
    elif isinstance(given, str | pd.offsets.BaseOffset):
        dates = read_dates(rows, local=True)
        if dates is None:
            raise TypeError(
                f"Clusters of {given!r} need a date for every row, as the DataFrame's index. "
                "Or give a number of rows, or a label per row."
            )
        order = dates.argsort()
        periods = pd.Series(0, dates[order]).groupby(period_grouper(dates, given)).ngroup()
        labels = periods.to_numpy()[order.argsort()]
    else:
        is_aligned = isinstance(given, pd.Series) and given.index.is_unique
        labels = np.asarray(given[rows] if is_aligned and rows.isin(given.index).all() else given)
        if labels.shape != (len(rows),):
            raise ValueError(f"clusters has {labels.size} labels for {len(rows)} rows.")
    codes, distinct = pd.factorize(labels)
    if codes.min() < 0:
        raise ValueError(f"clusters has no label for row {rows[codes.argmin()]!r}.")
    if len(distinct) < _LEAST_CLUSTERS:
        raise ValueError(
            f"There are {len(distinct)} clusters, but a variance takes at least {_LEAST_CLUSTERS}, "
            "and is good from about 30. Make them smaller."
        )
    return np.asarray(codes, np.int64) if len(distinct) < len(rows) else None


def extended_clusters(clusters: Indices, count: int) -> Indices:
    """With so many more rows, which fill the last cluster and then ones of the usual size."""
    sizes = np.bincount(clusters)
    usual = round(np.median(sizes[:-1]))
    filled = min(sizes[-1], usual)
    return np.r_[clusters, len(sizes) - 1 + (filled + np.arange(count)) // usual]
