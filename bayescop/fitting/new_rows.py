"""Rows that a fit is asked about: their columns, and under GARCH margins their place in time."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices, Mask
from bayescop.margins.scores import Scores
from bayescop.notices import listing
from bayescop.tables.read import Table, as_frame, column_names, read_dates, read_table

#: In a column's standard deviations, how near a value must be to count as the fitted one.
_SAME = 1e-6
#: How many usual steps an unforeseen closure may add to the longest step that was fitted.
_CLOSURE = 3
_NEW = -1
_RULE = 'Under margins="garch", a row must be one that was fitted, or follow those without a break'


def read_new_rows(data: Any, scores: Scores) -> tuple[pd.Index, Array]:
    """Their labels, and their `base.points` under the fitted margins."""
    table = read_table(_with_fitted_columns(data, scores.u.columns), True, scores.levels)
    if not scores.are_in_time:
        return table.rows, scores.points(table.values)
    places, following = _place_in_time(table, scores.table)
    points = scores.logits[places]
    points[following] = scores.points(table.values[following])
    points[np.isnan(table.values)] = np.nan
    return table.rows, points


def _with_fitted_columns(data: Any, columns: pd.Index) -> pd.DataFrame:
    """New rows with just the fitted columns: found by name, if they have names."""
    frame = as_frame(data)
    names = frame.columns
    if column_names(data) is not None and not names.equals(columns):
        absent = columns.difference(names, sort=False)
        if len(absent):
            lacking = listing(map(repr, absent))
            raise ValueError(f"The new rows must have the fitted columns, but they lack {lacking}.")
        if not (names.is_unique and columns.is_unique):
            raise ValueError(
                "The new rows or the fitted ones repeat a name, so their columns must be the same, "
                "and in the same order."
            )
        frame = frame.iloc[:, names.get_indexer(columns)]
    if frame.shape[1] != len(columns):
        raise ValueError(f"The fit has {len(columns)} columns, but the rows {frame.shape[1]}.")
    if frame.empty:
        raise ValueError("The table of new rows is empty.")
    return frame.set_axis(columns, axis=1)


def _place_in_time(table: Table, fitted: Table) -> tuple[Indices, Indices]:
    """Each row's place among the fitted ones, or `_NEW`; and the new rows in order of time."""
    dates = read_dates(table.rows)
    fitted_dates = read_dates(fitted.rows)
    if dates is not None and fitted_dates is not None:
        if (dates.tz is None) != (fitted_dates.tz is None):
            raise ValueError(f"{_RULE}, but only one of the two has a time zone. Use tz_localize.")
        dates = dates if dates.tz is None else dates.tz_convert(fitted_dates.tz)
        return _place_by_labels(table, fitted, dates, fitted_dates)
    if _continues_numbering(table, fitted):
        return _place_by_labels(table, fitted, table.rows, fitted.rows)
    places = _place_by_values(table, fitted)
    following = np.flatnonzero(places == _NEW)
    if dates is not None:
        following = following[dates[following].argsort(kind="stable")]
    return places, following


def _continues_numbering(table: Table, fitted: Table) -> bool:
    """Whether the rows are numbered along with the fitted ones, and not anew."""
    if not (table.rows.dtype.kind == fitted.rows.dtype.kind == "i"):
        return False
    if not (fitted.rows.is_monotonic_increasing and fitted.rows.is_unique):
        return False
    places = fitted.rows.get_indexer(table.rows)
    is_fitted = (places != _NEW) & _agree(table.values, fitted, places)
    return bool((is_fitted | (table.rows > fitted.rows[-1])).all())


def _place_by_labels(
    table: Table, fitted: Table, times: pd.Index, fitted_times: pd.Index
) -> tuple[Indices, Indices]:
    places = np.full(len(times), _NEW)
    first, stop = (fitted_times.searchsorted(times, side) for side in ("left", "right"))
    for offset in range((stop - first).max()):  # Several rows may share a date.
        candidates = np.minimum(first + offset, stop - 1)
        found = (first < stop) & (places == _NEW) & _agree(table.values, fitted, candidates)
        places[found] = candidates[found]
    following = np.flatnonzero(places == _NEW)
    following = following[times[following].argsort(kind="stable")]
    if len(following):
        last = fitted_times[-1]
        earliest = following[0]
        if times[earliest] < last or (times[earliest] == last and fitted_times.is_unique):
            fault = (
                "has other values than were fitted" if first[earliest] < stop[earliest] else None
            )
            fault = fault or f"was not fitted, and comes before {fitted.rows[-1]}"
            raise ValueError(f"{_RULE}. Row {table.rows[earliest]} {fault}.")
        _require_no_break(times[following], fitted_times)
    return places, following


def _require_no_break(times: pd.Index, fitted_times: pd.Index) -> None:
    joined = fitted_times[-1:].append(times)
    if fitted_times.is_unique and times.has_duplicates:
        raise ValueError(f"{_RULE}. Row {times[times.duplicated()][0]} comes twice.")
    broken = np.flatnonzero(_breaks(joined, fitted_times))
    if len(broken):
        raise ValueError(
            f"{_RULE}. Rows are lacking between {joined[broken[0]]} and {joined[broken[0] + 1]}. "
            "Pass them too, with NaN where they are not known."
        )


def _breaks(times: pd.Index, fitted_times: pd.Index) -> Mask:
    """Which steps between times are longer than those of the fitted rows allow."""
    is_dated = isinstance(times, pd.DatetimeIndex)
    frequency = pd.DatetimeIndex(fitted_times, freq="infer").freq if is_dated else None
    if frequency:
        return np.asarray(
            times[1:] > pd.date_range(times[0], periods=len(times), freq=frequency)[1:]
        )
    steps, usual = (np.asarray(own[1:] - own[:-1]) for own in (times, fitted_times))
    allowed = np.full(len(steps), usual.max())
    if is_dated:
        allowed[1:] += _CLOSURE * np.median(usual)
    if len(steps) >= 10 and steps.mean() > 1.5 * usual.mean():  # As with every other row.
        return np.asarray(steps == steps.max())
    return np.asarray(steps > allowed)


def _place_by_values(table: Table, fitted: Table) -> Indices:
    """Rows without times were fitted if all of them were, or if they begin with the last ones."""
    count = len(fitted.values)
    for start in _equal_rows(table.values[0], fitted):
        overlap = np.arange(start, count)[: len(table.values)]
        is_whole = _agree(table.values[: len(overlap)], fitted, overlap).all()
        if is_whole and np.nan_to_num(fitted.values[overlap]).any():  # Any day may be all zeros.
            return np.pad(overlap, (0, len(table.values) - len(overlap)), constant_values=_NEW)
    matches = [_equal_rows(row, fitted) for row in table.values]
    known = np.array([len(own) == 1 for own in matches]) & np.nan_to_num(table.values).any(axis=1)
    if known.all():
        return np.concatenate(matches)
    if known.mean() > 0.25 and known.sum() > 2:
        raise ValueError(
            f"{_RULE}. These mix fitted rows with others, and have no dates to put them in order. "
            "Give both tables their dates as the index."
        )
    return np.full(len(matches), _NEW)


def _equal_rows(row: Array, fitted: Table) -> Indices:
    column = np.isnan(row).argmin()
    candidates = np.flatnonzero(np.isclose(fitted.values[:, column], row[column], 1e-4, 1e-9))
    return np.asarray(
        candidates[_agree(row, fitted, candidates)] if len(candidates) else candidates
    )


def _agree(values: Array, fitted: Table, places: Indices) -> Mask:
    """Which rows have the values of the fitted rows at some places, where they have any."""
    tolerance = _SAME * np.nanstd(fitted.values, axis=0)
    return np.asarray(
        (np.isnan(values) | (abs(values - fitted.values[places]) <= tolerance)).all(-1)
    )
