"""Read the rows' labels as times."""

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.options import read_count

#: The whole numbers that spell a date, as 20200320 does.
_SPELT_DATES = 17_000_000, 22_000_000
_MOST_PERIODS = 10_000_000
#: So few rows may be scenarios with names of their own.
_FEW_ROWS = 10
_UTC_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$"
_MEND = (
    'Give them dates, as with data.index = pandas.to_datetime(data.index, format="%d/%m/%Y") in '
    "your own format, and then use sort_index(). If the rows are in order already, "
    "reset_index(drop=True) numbers them."
)


def read_dates(rows: pd.Index, local: bool = False) -> pd.DatetimeIndex | None:
    """The rows' labels, or a level of them, if all are dates, periods or text in ISO 8601.

    Text with offsets from UTC gives the instants, or the `local` times on the clock.
    """
    dates = _parse(rows, local)
    return None if dates is None or dates.hasnans else dates


def _parse(rows: pd.Index, local: bool = False) -> pd.DatetimeIndex | None:
    """The dates, with NaT for a label that is none; None unless most labels are dates."""
    if isinstance(rows, pd.MultiIndex):
        levels = (_parse(rows.get_level_values(level), local) for level in range(rows.nlevels))
        return next((dates for dates in levels if dates is not None), None)
    if isinstance(rows, pd.DatetimeIndex):
        return rows
    if isinstance(rows, pd.PeriodIndex):
        return rows.to_timestamp()
    if rows.dtype.kind in "iu" and not _SPELT_DATES[0] < rows.min() <= rows.max() < _SPELT_DATES[1]:
        return None
    text = rows.astype(str)
    clock = text.str.replace(_UTC_OFFSET, r"\1", regex=True)
    in_utc = not (local or clock.equals(text))
    dates = pd.to_datetime(text if in_utc else clock, format="ISO8601", utc=in_utc, errors="coerce")
    is_dated = rows.dtype.kind not in "fm" and dates.notna().sum() > len(rows) / 2
    return dates if is_dated else None


def refuse_stray_label(rows: pd.Index, blank_too: bool = False) -> None:
    """Refuse a label among dates that is no date, or a word after numbers, as of totals."""
    dates = _parse(rows)
    if dates is None:
        if len(rows) > _FEW_ROWS and rows.inferred_type in ("string", "mixed-integer"):
            is_word = pd.isna(pd.to_numeric(rows, errors="coerce"))
            if is_word[-1] and not is_word[:-1].any():
                raise ValueError(
                    f"The rows are numbered, but the last has the label {rows[-1]!r}. Drop it if "
                    "it holds totals, or else use reset_index(drop=True)."
                )
        return
    is_stray = dates.isna() & (blank_too | ~pd.isna(rows.to_numpy()))
    if is_stray.any():
        raise ValueError(
            f"The rows are dated, but row {is_stray.argmax() + 1} has the label "
            f"{rows[is_stray][0]!r}. Drop it if it is blank or holds totals, or else mend its date."
        )


def read_times(rows: pd.Index, asker: str) -> pd.Index:
    """The rows' dates or numbers, for an `asker` to which the order of the rows matters."""
    refuse_stray_label(rows, blank_too=True)
    dates = read_dates(rows)
    if dates is not None:
        return dates
    levels = rows.levels if isinstance(rows, pd.MultiIndex) else [rows]
    if any(level.dtype.kind not in "iufm" for level in levels) or rows.to_flat_index().hasnans:
        raise ValueError(
            f"{asker} needs the rows in order of time, but cannot tell it from labels such as "
            f"{rows[-1]!r}. {_MEND}"
        )
    return rows


def require_in_order(rows: pd.Index, asker: str) -> None:
    """Refuse labels that are not rising dates or numbers."""
    times = read_times(rows, asker)
    is_dated = isinstance(times, pd.DatetimeIndex)
    renumber = "" if is_dated else " If they are in order already, use reset_index(drop=True)."
    if times.has_duplicates:
        raise ValueError(
            f"{asker} needs one row for each time, but {rows[times.duplicated()][0]} comes twice. "
            f"Keep one, as with data[~data.index.duplicated()].{renumber}"
        )
    if not times.is_monotonic_increasing:
        raise ValueError(f"{asker} needs the rows in order of time. Use sort_index().{renumber}")


def period_grouper(dates: pd.DatetimeIndex, frequency: str | pd.offsets.BaseOffset) -> pd.Grouper:
    """What groups dates by a frequency of pandas, which lays out every period between them."""
    grouper = pd.Grouper(freq=frequency)
    if isinstance(grouper.freq, pd.offsets.Tick):
        periods = (dates.max() - dates.min()) // pd.Timedelta(grouper.freq)
        read_count(periods, f"The number of periods of {frequency!r}", 0, _MOST_PERIODS)
    return grouper


def days_since_first(dates: pd.DatetimeIndex) -> Array:
    """Rising dates as numbers of days."""
    return np.asarray((dates - dates[0]) / pd.Timedelta(days=1))


def days_covered(dates: pd.DatetimeIndex) -> Array:
    """For how long each row stands: the step to its nearer neighbour, so that breaks count none."""
    steps = np.diff(days_since_first(dates))
    return np.asarray(np.fmin(np.r_[np.nan, steps], np.r_[steps, np.nan]))
