"""Refuse columns that cannot be modelled, and say what the table cannot tell."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescop.arrays import Mask
from bayescop.base.measures import counts, ranks
from bayescop.margins.base import Margin, without_gaps
from bayescop.notices import listing
from bayescop.tables.read import Table, require_width


def require_size(table: Table) -> None:
    """Refuse too few rows or columns, and a column without values."""
    rows = len(table.values)
    if rows < Margin.least_rows:
        raise ValueError(
            f"Too few rows: a fit needs at least {Margin.least_rows}, but the data have {rows}. "
            "Observations go in rows, and variables in columns."
        )
    require_width(len(table.columns))
    for name in table.columns[counts(table.values) == 0].tolist():
        raise ValueError(f"Column {name!r} is empty: all its values are missing. Drop it.")


def require_informative(table: Table, is_ordinal: Sequence[bool]) -> None:
    """Refuse constant columns and copies, unless their values are grades that others share.

    Among many obligors, some never default and some default in the same years.
    """
    varies = np.nanmin(table.values, axis=0) < np.nanmax(table.values, axis=0)
    grades = np.unique(table.values[:, varies & is_ordinal])
    for column in np.flatnonzero(~varies).tolist():
        if not (is_ordinal[column] and without_gaps(table.values[:, column])[0] in grades):
            name = table.columns.tolist()[column]
            raise ValueError(f"Column {name!r} is constant, so it has no dependence. Drop it.")
    seen: dict[bytes, object] = {}
    each = zip(table.columns.tolist(), ranks(table.values).T, counts(table.values), strict=True)
    for (name, order, count), may_repeat in zip(each, is_ordinal, strict=True):
        if may_repeat:
            continue
        same, opposite = (np.nan_to_num(x).tobytes() for x in (order, count + 1 - order))
        for key, kind in (same, "the same"), (opposite, "exactly the opposite"):
            if key in seen:
                raise ValueError(
                    f"Column {name!r} duplicates column {seen[key]!r}: it ranks the rows in {kind} "
                    "order, which no copula density can describe. Fit one of them, and work out "
                    "the other from it."
                )
        seen[same] = name


def require_moving(table: Table, is_filtered: Mask) -> None:
    """Refuse returns that mostly have one value. Their GARCH likelihood has no maximum."""
    for column in np.flatnonzero(is_filtered).tolist():
        distinct, tied = np.unique(without_gaps(table.values[:, column]), return_counts=True)
        if tied.max() > tied.sum() / 2:
            raise ValueError(
                f"Column {table.columns.tolist()[column]!r} is {distinct[tied.argmax()]:g} in "
                f"{tied.max() / tied.sum():.0%} of its rows, so a GARCH model would find no "
                'volatility in it. Make stale values NaN, or give it the margin "auto".'
            )


def doubts_about_gaps(present: pd.DataFrame) -> list[str]:
    """The words for empty rows, and for pairs of columns that are never known together."""
    messages = []
    empty = present.index[~present.any(axis=1)]
    if len(empty):
        messages.append(f"Row {listing(empty)} is empty. It is kept, but tells nothing.")
    if pairs := never_together(present):
        messages.append(
            f"Columns {listing(pairs)} are never known in the same row. Only the model joins "
            "them: the data cannot show how they depend on each other, and no check can test it."
        )
    return messages


def never_together(present: pd.DataFrame) -> list[str]:
    """In words, the pairs of columns that share no row."""
    names = present.columns.tolist()
    known = present.drop_duplicates().to_numpy(np.float32)
    pairs = np.argwhere(np.triu(known.T @ known == 0))
    return [f"{names[first]!r} and {names[second]!r}" for first, second in pairs]
