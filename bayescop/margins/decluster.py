"""From a series to its independent events (Asadi, Davison and Engelke, 2015, section 5.1)."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from bayescop.arrays import Array
from bayescop.margins.ranks import rank_scores
from bayescop.margins.suspects import warn_of_codes
from bayescop.options import read_count, read_probability
from bayescop.tables.read import read_table
from bayescop.tables.times import days_covered, days_since_first, read_dates, require_in_order

_YEAR = 365.25


def decluster(
    data: Any, window: int | str | timedelta = 5, threshold: float | None = None
) -> pd.DataFrame:
    """Each column's maximum during each event, so that a storm of several days is one row.

    The row with the highest rank in any column is the peak of the first event, which takes the rows
    within half a window of it. The highest peak among the rows that are left gives the next, and
    so on. A peak next to an earlier event, and so on its flank, starts none.

    Parameters
    ----------
    data
        A table with one row per period, in order of time. Where its dates jump, as from one summer
        to the next, no event spans the jump.
    window
        The most rows in an event; an odd number is centred on the peak. Or, for dated rows that
        need not be evenly spaced, its length in time, such as ``"7D"``.
    threshold
        A quantile that some column must exceed at a peak. By default all events are kept, as
        ``margins="gpd"`` needs them: it then sets its own threshold among them.

    Returns
    -------
    pandas.DataFrame
        A row per event, labelled by its peak. For dated rows, ``attrs["per_year"]`` has the number
        of events in a year, which a return period takes. Only times that have data count.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.decluster([[1, 2], [9, 3], [2, 8], [0, 1], [3, 0], [5, 4]], window=3).to_numpy()
    array([[9., 8.],
           [5., 4.]])
    """
    table = read_table(data.to_frame() if isinstance(data, pd.Series) else data, gaps=True)
    warn_of_codes(table)
    require_in_order(table.rows, "decluster")
    least = 0 if threshold is None else read_probability(threshold, "threshold")
    heights = np.nan_to_num(rank_scores(table.values)).max(axis=1)
    dates = read_dates(table.rows) if len(heights) > 1 else None
    times, steps, before, after = _read_window(window, dates, len(heights))
    is_taken = np.zeros(len(heights), bool)
    events = {}
    for peak in np.argsort(-heights, kind="stable").tolist():
        if heights[peak] <= least:
            break
        first, stop = np.searchsorted(times, times[peak] + [-before, after])
        reach = 1.25 * steps[peak] if before + after > 1.5 * steps[peak] else steps[peak] / 4
        if not is_taken[slice(*np.searchsorted(times, times[peak] + [-reach, reach]))].any():
            events[peak] = np.fmax.reduce(table.values[first:stop][~is_taken[first:stop]])
            is_taken[first:stop] = True
    peaks = sorted(events)
    found = pd.DataFrame([events[peak] for peak in peaks], table.rows[peaks], table.columns)
    if dates is not None and np.count_nonzero(heights) > 1:
        found.attrs["per_year"] = len(found) / _years_of(dates[heights > 0])
    return found


def _read_window(
    window: Any, dates: pd.DatetimeIndex | None, rows: int
) -> tuple[Array, Array, float, float]:
    """The rows' times and their steps; and how far an event reaches before and after its peak."""
    if isinstance(window, str | timedelta | np.timedelta64):
        days = pd.Timedelta(window) / pd.Timedelta(days=1)
        if dates is None or not days > 0:
            raise ValueError(
                f"A window of {window!r} must be positive, and needs a date for every row, as the "
                "DataFrame's index. Make one with pandas.to_datetime, or give a number of rows."
            )
        steps = np.minimum(days_covered(dates), days)
        # A stretch of finer rows must not find more events between the others.
        steps = np.maximum(steps, np.quantile(steps, 0.5, weights=steps, method="inverted_cdf"))
        # A nudge settles the rows that lie on the window's very ends.
        return days_since_first(dates), steps, days / 2 - 1e-7, days / 2 + 1e-7
    window = read_count(window, "window", 1)
    times = np.arange(rows, dtype=float)
    if dates is not None:
        steps = np.diff(days_since_first(dates))
        multiples = np.rint(steps / np.median(steps))
        is_alone = np.minimum(multiples[1:], multiples[:-1]) > window
        if multiples.min() < 1 or is_alone.sum() > max(10, rows / 100):
            raise ValueError(
                "The rows are not evenly spaced, so a number of them is no fixed time. Give the "
                'window as a time, such as window="7D".'
            )
        times = np.r_[0, multiples.cumsum()]
    return times, np.ones(rows), window / 2 - 0.25, window / 2 + 0.25


def _years_of(dates: pd.DatetimeIndex) -> float:
    """The time that the rows cover, over that of the fullest year: a summer may count as one."""
    days = days_since_first(dates)
    covered = days_covered(dates)
    # A row that stands alone among gaps covers only as much as its neighbours do.
    covered = np.minimum(covered, median_filter(covered, 21))
    if days[-1] < _YEAR:
        return float(days[-1] + covered[-1]) / _YEAR
    totals = np.r_[0, np.cumsum(covered)]
    fullest = np.max(totals[np.searchsorted(days, days + int(_YEAR) - 0.01)] - totals[:-1])
    return float(totals[-1] / (_YEAR if fullest > _YEAR - 7 else fullest))
