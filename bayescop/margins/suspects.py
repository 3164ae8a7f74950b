"""Columns that are not what they seem: codes for gaps, counters, stale values and splits."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation, poisson

from bayescop.arrays import Array, Mask
from bayescop.margins.base import MOST_GRADES, without_gaps
from bayescop.notices import FitWarning, listing, warn
from bayescop.tables.read import Table

_LEAST_ROWS = 20
#: Runs of 9s or 8s, and the fill values of 16-bit integers and of netCDF.
_CODE = re.compile(r"-?(9{2,}[78]?|9+\.9+|8{3,}|3276[78]|65535|1e\+[23]0|9\.96921\d*e\+36)")
_MOST_CODES = 3
#: How many times the others' range a repeated or round value must lie from them.
_REMOTE = 10
_YEARS = 1800, 2200
#: One value for so many rows on end is stale, as in a halt of trading.
LONG_RUN = 10

#: What a price is multiplied by in the usual splits and reverse splits.
_SPLITS = np.array([2 / 3, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 10, 2, 3, 4, 5, 10, 20])
#: The day's own return may add so many of the column's standard deviations.
_SPLIT_WIDTH = 2.5
_MOST_RETURN_SD = 0.06
_LEAST_RETURNS = 100
_TAIL_SHARE = 0.03
_SPLIT_LEVEL = 0.01
#: Returns have a tail index of about 3.
_LEAST_TAIL_INDEX = 1.5


def doubt_about_code(column: Array, has_atoms: bool = False) -> str | None:
    """The words for extreme values that stand for "missing", to complete "Column x ..."."""
    distinct, counts = np.unique(without_gaps(column), return_counts=True)
    if counts.sum() < _LEAST_ROWS:
        return None
    # The outermost values on both sides are set aside, so that one code does not hide another.
    for outer in range(_MOST_CODES, 0, -1):
        for below in range(outer + 1):
            rest = distinct[below : len(distinct) - outer + below]
            if len(rest) < 2:
                continue
            aside = (distinct < rest[0]) | (distinct > rest[-1])
            pairs = list(zip(distinct[aside], counts[aside], strict=True))
            is_minority = counts[aside].sum() < 0.9 * counts.sum()
            if is_minority and all(_is_code(*pair, rest, has_atoms) for pair in pairs):
                return _code_message(distinct[aside], rest)
    return None


def _is_code(value: float, count: int, rest: Array, has_atoms: bool) -> bool:
    distance = max(rest[0] - value, value - rest[-1]) / np.ptp(rest)
    is_measured = len(rest) > MOST_GRADES
    is_only_negative = value < 0 <= rest[0]
    if _CODE.fullmatch(f"{value:.7g}") and (distance > 1 or (is_only_negative and is_measured)):
        return True
    if value in (-1, -9) and is_only_negative and rest[0] % 1 == 0 and count > 1:
        return bool(is_measured or rest[0] - value > np.diff(rest).max())
    is_round = value % 1 == 0 and float(f"{value:.1g}") == value
    is_natural = has_atoms and value == 0
    return bool(is_measured and distance > _REMOTE and (count > 1 or is_round) and not is_natural)


def _code_message(codes: Array, rest: Array) -> str:
    shown = listing(f"{code:.7g}" for code in codes)
    return (
        f"has the value {shown}, apart from all its others, which lie from {rest[0]:.3g} to "
        f"{rest[-1]:.3g}. If that is a code for a missing value, make it NaN, as with "
        f"replace([{shown}], float('nan')) or na_values= when you read the file."
    )


def false_values(table: Table, have_atoms: Iterable[bool]) -> list[str | None]:
    """For each column, the words for a code or a counter in it, to complete "Column x ..."."""
    counters = [doubt_about_counter(column) for column in table.values.T]
    if all(counters):  # The table holds ranks.
        return [None] * len(counters)
    each = zip(table.values.T, have_atoms, counters, strict=True)
    return [doubt_about_code(column, has_atoms) or counter for column, has_atoms, counter in each]


def warn_of_codes(table: Table) -> None:
    """Before maxima are taken. A code that is among those is refused when they are fitted."""
    for name, column in zip(table.columns.tolist(), table.values.T, strict=True):
        if doubt := doubt_about_code(column):
            warn(f"Column {name!r} {doubt}", FitWarning)


def refuse_codes(table: Table) -> None:
    """Before ranks hide the evidence."""
    for name, column in zip(table.columns.tolist(), table.values.T, strict=True):
        if doubt := doubt_about_code(column, has_atoms=True):
            raise ValueError(
                f"Column {name!r} {doubt} If it is a true value, pass the table's ranks, as from "
                "DataFrame.rank()."
            )


def doubt_about_counter(column: Array) -> str | None:
    """The words for row numbers, years or time stamps, to complete "Column x ..."."""
    values = without_gaps(column)
    if len(values) < _LEAST_ROWS or (values % 1).any() or not _counts_rows(values):
        return None
    return (
        f"is a counter, such as a row number or a date: it steps from {values.min():.15g} to "
        f"{values.max():.15g}. Drop it, or make it the index with set_index."
    )


def _counts_rows(values: Array) -> bool:
    """Whether whole numbers mostly take one step, and are no variable that was sorted by."""
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(distinct) == len(values) == np.ptp(values) + 1:
        return True  # They number the rows, in any order.
    if len(steps) < MOST_GRADES or np.unique(steps, return_counts=True)[1].max() < len(steps) / 2:
        return False
    are_years = _YEARS[0] < distinct[0] and distinct[-1] < _YEARS[1]
    are_even = np.ptp(counts[1:-1]) == 0 if len(distinct) > MOST_GRADES else False
    return bool(are_even or (are_years and not steps.min() < 0 < steps.max()))


def stale_rows(column: Array) -> Mask:
    """Which rows are in a long run of one value."""
    runs = np.cumsum(np.r_[True, column[1:] != column[:-1]])
    return np.asarray(np.bincount(runs)[runs] >= LONG_RUN)


def doubt_about_series(column: Array) -> str | None:
    """The words for stale values and a missing end under a GARCH margin."""
    if stale_rows(column).any():
        return (
            f"keeps one value for {LONG_RUN} rows or more, as in a halt of trading. Those rows are "
            "taken as gaps, since GARCH would see a collapse of volatility in them."
        )
    if np.isnan(column[-LONG_RUN:]).all():
        return (
            f"is missing in its last {LONG_RUN} rows or more, so the forecast of its volatility "
            "rests on older ones. Drop it if it has ceased."
        )
    return None


class _Jumps(NamedTuple):
    """A column's rows that look like splits, and its tail without them."""

    rows: Mask
    #: The sizes of those returns, as multiples of 1 and not per cent.
    sizes: Array
    #: The ranges of sizes that count, as (ranges, 2), and how many returns chance puts in each.
    ranges: Array
    expected: Array
    tail_index: float


def _jumps(column: Array, in_time: bool) -> _Jumps | None:
    """None unless it looks like returns, simple or logarithmic; a series may be in per cent."""
    values = without_gaps(column)
    sd = median_abs_deviation(values, scale="normal")
    if len(values) < _LEAST_RETURNS or not abs(np.median(values)) < sd / 2:
        return None
    unit = 100 if in_time and sd >= _MOST_RETURN_SD else 1
    width = _SPLIT_WIDTH * sd / unit
    if not 1e-3 < sd / unit < _MOST_RETURN_SD:
        return None
    centres = np.r_[np.log(_SPLITS), _SPLITS - 1]
    widths = width * np.r_[np.ones(len(_SPLITS)), _SPLITS]
    rows = (abs(column[:, None] / unit - centres) < widths).any(axis=1)
    ranges = abs(centres)[:, None] + widths[:, None] * [-1, 1]

    # A Pareto tail through the largest returns, with the uncertainty of Hill's (1975) index.
    count = max(10, int(_TAIL_SHARE * len(values)))
    sizes = np.where(rows, ranges.min(), abs(column) / unit)  # They are at least that large.
    largest = np.sort(without_gaps(sizes))[-count - 1 :]
    total_excess = np.log(largest[1:] / largest[0]).sum() + 1e-9
    beyond = count * (1 + np.log(np.maximum(ranges / largest[0], 1)) / total_excess) ** -count
    expected = (beyond[:, 0] - beyond[:, 1]) / 2  # Each range is on one side only.
    return _Jumps(rows, abs(column[rows]) / unit, ranges, expected, count / total_excess)


def doubt_about_splits(table: Table, in_time: bool) -> tuple[list[int], str | None]:
    """The columns whose returns span unadjusted splits, and one message for them all.

    A crash can be as large. So the table must have more such jumps, from some size up, than its
    columns' own tails would give by chance.
    """
    found = {j: own for j, x in enumerate(table.values.T) if (own := _jumps(x, in_time))}
    if len(found) <= len(table.columns) / 2:  # It is no table of returns.
        return [], None
    jumps = [
        (size, row, j)
        for j, own in found.items()
        for size, row in zip(own.sizes, np.flatnonzero(own.rows), strict=True)
    ]
    if not jumps or np.median([own.tail_index for own in found.values()]) < _LEAST_TAIL_INDEX:
        return [], None
    jumps.sort(reverse=True)
    tops = np.concatenate([own.ranges[:, 1] for own in found.values()])
    expected = np.concatenate([own.expected for own in found.values()])
    by_chance = [expected[tops >= size].sum() for size, _, _ in jumps]
    if poisson.sf(np.arange(len(jumps)), by_chance).min() > _SPLIT_LEVEL:
        return [], None
    names = table.columns.tolist()
    worst = [f"{names[j]!r} ({table.values[i, j]:.3g} in row {table.rows[i]})" for _, i, j in jumps]
    message = (
        f"Column {listing(worst)} has a return of the size of a stock split, far beyond its other "
        "returns. Use prices that are adjusted for splits, or make such values NaN."
    )
    return sorted({j for _, _, j in jumps}), message
