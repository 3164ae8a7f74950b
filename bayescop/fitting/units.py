"""Refuse new rows that are in other units than the fitted ones, or are prices among returns.

Distances are from a column's fitted median, in its mean distance from that median. On 19 October
1987 stocks fell by about 20 of those, and all together. A day in per cent scatters them by more.
"""

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.tables.read import Table

#: The most that passes for a row's median distance; for that without its common move; and for one
#: value's distance.
_LIMITS = np.array([50, 12, 250])
#: Where the fitted rows went further, so many times as far as they went passes too. Amounts may
#: have far heavier tails than changes have.
_RECORDS_OF_CHANGES = np.array([3, 3, 30])
_RECORDS_OF_AMOUNTS = np.array([30, 30, 1000])
#: Over so many rows, a column's usual size is not off by such a factor.
_LEAST_ROWS = 10
_FACTOR = 20
_MEND = "Are they in the same units as the fitted rows? If they are true, fit again with them."


def require_same_units(table: Table, fitted: Array) -> None:
    """Refuse a column whose values are, over several rows, of another size than they were."""
    sizes, usual = (pd.DataFrame(abs(x)).replace(0, np.nan) for x in (table.values, fitted))
    new = sizes.median().where(sizes.count() >= _LEAST_ROWS)
    is_amount = np.nanmin(fitted, axis=0) >= 0
    low, high = (
        usual.quantile(level).mask(is_amount, extreme)
        for level, extreme in ((0.05, usual.min()), (0.99, usual.max()))
    )
    ratios = new / usual.median()
    is_odd = ((ratios > _FACTOR) & (new > high)) | ((ratios < 1 / _FACTOR) & (new < low))
    if is_odd.any():
        column = int(is_odd.argmax())
        raise ValueError(
            f"The new values of column {table.columns.tolist()[column]!r} are {ratios[column]:.2g} "
            f"times the size of the fitted ones. {_MEND}"
        )


def require_possible(table: Table, fitted: Array) -> None:
    """Refuse even one row, if it lies much further out than a crash would."""
    centres = np.nanmedian(fitted, axis=0)
    units = np.nanmean(abs(fitted - centres), axis=0)
    units[units == 0] = np.inf
    old, new = ((values - centres) / units for values in (fitted, table.values))
    # The common move has the signs of the leading principal axis.
    tempered = np.nan_to_num(np.tanh(old))
    signs = np.sign(np.linalg.eigh(tempered.T @ tempered)[1][:, -1])
    are_amounts = (np.nanmin(fitted, axis=0) >= 0).any()
    factors = _RECORDS_OF_AMOUNTS if are_amounts else _RECORDS_OF_CHANGES
    limits = np.maximum(_LIMITS, factors * np.nanmax(_distances(old * signs), axis=0))
    is_beyond = (_distances(new * signs) > limits).any(axis=1)
    if is_beyond.any():
        row = int(is_beyond.argmax())
        column = int(np.nanargmax(abs(new[row])))
        raise ValueError(
            f"The values of row {table.rows[row]} lie far beyond all that were fitted: column "
            f"{table.columns.tolist()[column]!r} has {table.values[row, column]:.3g}, and had "
            f"{np.nanmin(fitted[:, column]):.3g} to {np.nanmax(fitted[:, column]):.3g}. {_MEND}"
        )


def _distances(standard: Array) -> Array:
    """For each row, the three that have limits."""
    rows = pd.DataFrame(standard)
    sizes = rows.abs()
    # Of two columns, one may move alone, so the lower of the middle distances is taken.
    scatter = rows.sub(rows.median(axis=1), axis=0).abs().mean(axis=1)
    scatter = np.minimum(scatter, 2 * sizes.quantile(0.5, axis=1, interpolation="lower"))
    return np.column_stack([sizes.median(axis=1), scatter, sizes.max(axis=1)])
