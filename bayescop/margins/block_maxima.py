"""Block maxima."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.margins.suspects import warn_of_codes
from bayescop.notices import FitWarning, listing, warn
from bayescop.options import read_count
from bayescop.tables.read import read_dates, read_table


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
        If a block has at most half the usual rows. It is kept, but its maxima are too low.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.block_maxima([[1, 8], [3, 2], [5, 4], [0, 6]], 2).to_numpy()
    array([[3., 8.],
           [5., 6.]])
    """
    table = read_table(data.to_frame() if isinstance(data, pd.Series) else data, gaps=True)
    warn_of_codes(table)
    frame = pd.DataFrame(table.values, table.rows, table.columns)
    if not isinstance(block, str | pd.offsets.BaseOffset):
        blocks = frame.groupby(np.arange(len(frame)) // read_count(block, "block", 1))
    elif (dates := read_dates(frame.index)) is not None:
        blocks = frame.set_axis(dates).resample(block)
    else:
        raise TypeError(
            f"Blocks of {block!r} need a date for every row, as the DataFrame's index. Make one "
            "with pandas.to_datetime and set_index, or give a number of rows."
        )
    sizes = blocks.size().loc[lambda rows: rows > 0]
    short = sizes.index[sizes <= sizes.median() / 2]
    if len(short):
        warn(
            f"Block {listing(short.astype(str))} has at most half the usual {sizes.median():g} "
            "rows, so its maxima are too low. Consider dropping it.",
            FitWarning,
        )
    return (
        blocks.max().loc[sizes.index].where(blocks.count().loc[sizes.index].gt(sizes / 2, axis=0))
    )
