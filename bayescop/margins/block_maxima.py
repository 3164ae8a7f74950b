"""Block maxima."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.margins.suspects import warn_of_codes
from bayescop.notices import FitWarning, listing, warn
from bayescop.options import read_count
from bayescop.tables.read import read_table
from bayescop.tables.times import (
    days_covered,
    period_grouper,
    read_dates,
    refuse_stray_label,
    require_in_order,
)


def block_maxima(data: Any, block: int | str | pd.offsets.BaseOffset) -> pd.DataFrame:
    """Each column's largest value in each block of rows, as ``margins="gev"`` expects.

    For the worst losses, negate the data first. Where half or more of a column's block is missing,
    its maximum is NaN.

    Parameters
    ----------
    data
        A table with one row per period.
    block
        A number of rows; or, for a DataFrame with dates as its index, a frequency of pandas such
        as ``"ME"`` for months or ``"YE-SEP"`` for water years.

    Returns
    -------
    pandas.DataFrame
        A row per block.

    Warns
    -----
    FitWarning
        If a block is at most half as long as usual. It is left out, as its maxima are too low.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.block_maxima([[1, 8], [3, 2], [5, 4], [0, 6]], 2).to_numpy()
    array([[3., 8.],
           [5., 6.]])
    """
    table = read_table(data.to_frame() if isinstance(data, pd.Series) else data, gaps=True)
    warn_of_codes(table)
    refuse_stray_label(table.rows)
    frame = pd.DataFrame(table.values, table.rows, table.columns)
    lengths = pd.Series(1.0, table.rows)
    if not isinstance(block, str | pd.offsets.BaseOffset):
        if read_dates(table.rows) is not None:
            require_in_order(table.rows, "A block of so many rows")
        grouper = np.arange(len(frame)) // read_count(block, "block", 1)
    elif (dates := read_dates(frame.index, local=True)) is not None:
        frame = frame.set_axis(dates).sort_index()
        distinct = frame.index.unique()
        lengths = pd.Series(days_covered(distinct), distinct)[frame.index].fillna(1)
        grouper = period_grouper(dates, block)
    else:
        raise TypeError(
            f"Blocks of {block!r} need a date for every row, as the DataFrame's index. Make one "
            "with pandas.to_datetime and set_index, or give a number of rows."
        )
    sizes = lengths.groupby(grouper).sum().loc[lambda size: size > 0]
    half = sizes.median() / 2
    short = sizes.index[sizes <= half]
    if len(short):
        warn(
            f"Block {listing(short.astype(str))} is at most half as long as usual, so its maxima "
            "would be too low. It is left out.",
            FitWarning,
        )
    known = frame.notna().mul(lengths.to_numpy(), axis=0).groupby(grouper).sum()
    return frame.groupby(grouper).max().where(known > half).loc[sizes.index[sizes > half]]
