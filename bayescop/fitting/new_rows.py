"""Rows that a fit is asked about: their columns, and in a series their place in time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.specification import Specification, UnknownValues
from bayescop.base.structure import Arguments, Structure, take_rows
from bayescop.fitting.units import require_possible, require_same_units
from bayescop.margins.filtered import Filtered
from bayescop.margins.scores import Scores
from bayescop.margins.suspects import LONG_RUN, stale_rows
from bayescop.notices import FitWarning, listing, warn
from bayescop.tables.covariates import lined_up
from bayescop.tables.read import Table, as_frame, column_names
from bayescop.tables.times import read_dates, read_times, refuse_stray_label

#: In a column's standard deviations, how near a value must be to count as the fitted one.
_SAME = 1e-3
#: What an unforeseen closure may add to the longest step that was fitted: usual steps, or days.
_CLOSURE = 3
_NEW = -1
_RULE = (
    'Under margins="garch" or a Dynamic copula, a row must be one that was fitted, or follow those '
    "without a break"
)


class Rows(NamedTuple):
    """Rows with their `base.points`; and the `series` of points, in which they have `places`.

    The `terms` are those of their covariates, or None for the average ones.
    """

    index: pd.Index
    points: Array
    series: Array
    places: Indices
    terms: Array | None

    @classmethod
    def fitted(cls, scores: Scores) -> "Rows":
        """Those of a fit."""
        points = scores.logits
        return cls(scores.u.index, points, points, np.arange(len(points)), scores.terms)

    @classmethod
    def after(cls, scores: Scores) -> "Rows":
        """The one that follows them, of which nothing is known."""
        series = scores.logits
        return cls(pd.RangeIndex(1), np.nan * series[:1], series, np.array([len(series)]), None)

    def take(self, at: Indices) -> "Rows":
        """Some of them."""
        terms = None if self.terms is None else take_rows([self.terms], at)[0]
        return Rows(self.index[at], self.points[at], self.series, self.places[at], terms)

    def given_past(self, structure: Structure, arguments: Arguments) -> Arguments:
        """Those of `Structure.of_one_row` for these rows."""
        if not structure.traits.is_serial:
            return arguments
        return take_rows(structure.given_past(self.series, arguments), self.places)

    def arguments(self, specification: Specification, values: UnknownValues) -> Arguments:
        """The same, at one value of the unknowns."""
        return self.given_past(
            specification.structure, specification.at(self.terms).matrices(values)
        )

    def as_reported(
        self, specification: Specification, values: UnknownValues
    ) -> tuple[Structure, Arguments]:
        """The same through the copula, whose factors are turned as they are reported."""
        copula = specification.rebuild(specification.at(self.terms).in_rows(values))
        structure, arguments = copula._frozen(specification.structure.dim)
        matrices = [np.atleast_2d(argument) for argument in arguments]
        return structure.of_one_row, self.given_past(structure, matrices)


def place_rows(table: Table, scores: Scores, is_serial: bool) -> Rows:
    """Under the fitted margins. `is_serial` says whether the copula is."""
    fitted = scores.logits
    places, following = _place(table, scores, is_serial)
    terms = scores.terms_of(table.covariates)
    placed = scores.at(take_rows([terms], following)[0])
    series = np.concatenate([fitted, placed.points(table.values[following])])
    places[following] = np.arange(len(fitted), len(series))
    points = series[places]
    points[np.isnan(table.values)] = np.nan
    return Rows(table.rows, points, series, places, terms)


def read_following_rows(data: Any, covariates: Any, scores: Scores, is_serial: bool) -> Table:
    """Rows that must all come after the fitted ones, in order of time."""
    table = read_columns_of(data, covariates, scores)
    places, following = _place(table, scores, is_serial)
    if len(following) < len(places):
        raise ValueError(
            f"Row {table.rows[places != _NEW][0]} was fitted already. Pass only the rows after "
            f"{scores.u.index[-1]}."
        )
    return table.take(following)


def read_later_rows(data: Any, covariates: Any, scores: Scores, is_serial: bool) -> Table:
    """Such rows, for a fit to take in. Under any margin they must be new, and be possible."""
    table = read_following_rows(data, covariates, scores, is_serial)
    fitted = scores.table
    if not scores.are_in_time:
        require_possible(table, fitted.values)
    if not (is_serial or scores.are_in_time):
        _refuse_fitted_rows(table, fitted)
        if (dates := read_dates(table.rows)) is not None:
            table = table.take(dates.argsort(kind="stable"))
    for column, margin in enumerate(scores.margins):
        series = np.r_[fitted.values[1 - LONG_RUN :, column], table.values[:, column]]
        if isinstance(margin, Filtered) and stale_rows(series).any():
            raise ValueError(
                f"Column {table.columns.tolist()[column]!r} keeps one value for {LONG_RUN} rows or "
                "more, which GARCH would take for a collapse of volatility. Make those rows NaN."
            )
    return table


def _refuse_fitted_rows(table: Table, fitted: Table) -> None:
    """They are known by their dates; or, where there are none or they repeat, by their values."""
    dates, fitted_dates = (read_dates(x.rows, local=True) for x in (table, fitted))
    if dates is not None and fitted_dates is not None and fitted_dates.is_unique:
        is_fitted = dates.tz_localize(None).isin(fitted_dates.tz_localize(None))
    else:
        rows = pd.DataFrame(np.vstack([fitted.values, table.values]))
        has_copy = rows.duplicated().to_numpy()
        # Grades repeat by chance, and then do so among the fitted rows too.
        is_fitted = has_copy[len(fitted.rows) :] & (not has_copy[: len(fitted.rows)].any())
        is_fitted &= is_fitted.mean() > 0.25 and np.nan_to_num(fitted.values % 1).any()
    if is_fitted.any():
        raise ValueError(f"Row {table.rows[is_fitted][0]} was fitted already. Pass only new rows.")


def read_columns_of(data: Any, covariates: Any, scores: Scores) -> Table:
    """New rows with just the fitted columns, in their order."""
    whole = _as_rows(data, scores.coding.columns)
    table = scores.read(_with_fitted_columns(whole, scores.coding.columns))
    refuse_stray_label(table.rows)
    fitted = scores.table.values
    require_same_units(table, fitted)
    if scores.are_in_time:  # A false row would then spoil those after it.
        require_possible(table, fitted)
    if scores.covariates is None:
        return table._replace(covariates=scores.scenario(covariates))
    # A table of new rows may hold their covariates too.
    given = whole.drop(columns=table.columns, errors="ignore") if covariates is None else covariates
    return table._replace(covariates=lined_up(given, data, table.rows))


def _place(table: Table, scores: Scores, is_serial: bool) -> tuple[Indices, Indices]:
    if is_serial or scores.are_in_time:
        return _place_in_time(table, scores.table)
    return np.full(len(table.rows), _NEW), np.arange(len(table.rows))


def _as_rows(data: Any, columns: pd.Index) -> pd.DataFrame:
    """Columns without names get the fitted ones, if they are as many."""
    if isinstance(data, pd.Series):  # One row, whose name is its label.
        is_unnamed = isinstance(data.index, pd.RangeIndex) and len(data) == len(columns)
        data = pd.DataFrame([data.set_axis(columns) if is_unnamed else data])
    frame = as_frame(data)
    if column_names(data) is not None:
        return frame
    if frame.shape[1] != len(columns):
        raise ValueError(f"The fit has {len(columns)} columns, but the rows {frame.shape[1]}.")
    return frame.set_axis(columns, axis=1)


def _with_fitted_columns(frame: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    names = frame.columns
    if not names.equals(columns):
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
    if frame.empty:
        raise ValueError("The table of new rows is empty.")
    return frame.set_axis(columns, axis=1)


def _place_in_time(table: Table, fitted: Table) -> tuple[Indices, Indices]:
    """Each row's place among the fitted ones, or `_NEW`; and the new rows in order of time."""
    read_times(table.rows, 'margins="garch" or a Dynamic copula')  # It refuses other labels.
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
    times = table.rows if dates is None and _sorts_after(table.rows[following], fitted) else dates
    if times is not None:
        following = following[times[following].argsort()]
    return places, following


def _sorts_after(rows: pd.Index, fitted: Table) -> bool:
    """Whether labels of several levels, such as year and day, carry on the fitted ones' order."""
    if not (isinstance(rows, pd.MultiIndex) and isinstance(fitted.rows, pd.MultiIndex)):
        return False
    try:
        return fitted.rows.is_monotonic_increasing and all(row > fitted.rows[-1] for row in rows)
    except TypeError:
        return False


def _continues_numbering(table: Table, fitted: Table) -> bool:
    """Whether the rows are numbered along with the fitted ones, and not anew."""
    if table.rows.dtype.kind != fitted.rows.dtype.kind or table.rows.dtype.kind not in "iufm":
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
    is_long, is_break = _long_steps(joined, fitted_times)
    if not (is_long | is_break).any():
        return
    first = is_break.argmax() if is_break.any() else is_long.argmax()
    where = f"between {joined[first]} and {joined[first + 1]}"
    mend = "Pass them too, with NaN where they are not known."
    if is_break.any():
        raise ValueError(f"{_RULE}. Rows are lacking {where}. {mend}")
    warn(
        f"The step {where} is longer than those that were fitted, and is taken for a closure, such "
        f"as a holiday. Are rows lacking there? {mend}",
        FitWarning,
    )


def _long_steps(times: pd.Index, fitted_times: pd.Index) -> tuple[Mask, Mask]:
    """Which steps between times are longer than the fitted ones, and which than any closure."""
    steps, usual = (np.asarray(own[1:] - own[:-1]) for own in (times, fitted_times))
    typical = np.median(usual)
    closure = _CLOSURE * typical
    expected = usual.max()
    if isinstance(times, pd.DatetimeIndex):
        closure = max(closure, np.timedelta64(_CLOSURE, "D"))
        if frequency := pd.DatetimeIndex(fitted_times, freq="infer").freq:
            expected = np.asarray(pd.TimedeltaIndex([t + frequency - t for t in times[:-1]]))
    is_long = steps > expected + typical / 2
    is_break = steps > usual.max() + closure
    if len(steps) >= 10 and np.median(steps) > 1.5 * typical:  # As with every other row.
        is_break |= steps > 1.5 * typical
    return np.asarray(is_long), np.asarray(is_break)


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
