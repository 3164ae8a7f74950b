"""Ordered categories, which count by their places and are given back as themselves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.notices import listing

#: By the number of each column that has them, its categories from the lowest to the highest.
Levels = Mapping[int, pd.Index]


def levels_of(frame: pd.DataFrame) -> Levels:
    """Those of a table's ordered categories that are not simply rising numbers."""
    found = {}
    for number, (_, column) in enumerate(frame.items()):
        if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
            column = column.array.__arrow_array__().to_pandas()
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            levels = column.cat.categories
            if levels.dtype.kind not in "iuf" or not levels.is_monotonic_increasing:
                found[number] = levels
    return found


def to_places(name: object, entries: Sequence[Any], levels: pd.Index) -> Array:
    """Each entry's place among the levels, from 0; NaN for a gap."""
    places = {level: place for place, level in enumerate(levels)}
    if strange := [x for x in entries if pd.isna(x) is not True and x not in places]:
        known = listing(map(repr, places))
        raise ValueError(f"Column {name!r} has no category {strange[0]!r}. It has {known}.")
    return np.array([places.get(entry, np.nan) for entry in entries], float)


def with_categories(frame: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    """A table of numbers, with the nearest category for each place."""
    frame = frame.copy(deep=False)
    for number, own in levels.items():
        places = frame.iloc[:, number].round().clip(0, len(own) - 1).fillna(-1).astype(int)
        frame.isetitem(number, pd.Categorical.from_codes(places, own, ordered=True))
    return frame
