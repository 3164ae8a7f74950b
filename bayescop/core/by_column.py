"""Read the arguments that have an entry for each column of a table."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescop.core.categories import Levels, to_places
from bayescop.core.notices import listing
from bayescop.kernels.formula import Array


def by_label(given: Any, columns: pd.Index, name: str) -> Any:
    """A Series as a dict, unless its labels are mere positions; anything else as it is."""
    if not isinstance(given, pd.Series):
        return given
    if isinstance(given.index, pd.RangeIndex) and not given.index.isin(columns).all():
        return given
    if given.index.equals(columns):
        return given.tolist()
    if given.index.has_duplicates:
        label = given.index[given.index.duplicated()].tolist()[0]
        raise ValueError(f"{name} has several entries for {label!r}; keep one, or sum them.")
    return given.to_dict()


def per_column(given: Any, columns: pd.Index, name: str) -> list[Any]:
    """One entry per column, from a sequence in column order or a mapping by column name."""
    given = by_label(given, columns, name)
    if isinstance(given, Mapping):
        if missing := [column for column in columns.tolist() if column not in given]:
            raise ValueError(f"{name} has no entry for column {listing(map(repr, missing))}.")
        return [given[column] for column in columns]
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list or a dict with an entry per column, not {given!r}.")
    entries = list(given)
    if len(entries) != len(columns):
        raise ValueError(f"{name} has {len(entries)} entries for {len(columns)} columns.")
    return entries


def read_numbers(given: Any, columns: pd.Index, name: str, levels: Levels | None = None) -> Array:
    """From one number for all columns, a list, or a dict of some; NaN where there is none."""
    given = by_label(given, columns, name)
    if isinstance(given, Mapping):
        if strange := [key for key in given if key not in columns.tolist()]:
            known = listing(map(repr, columns.tolist()))
            raise ValueError(f"{name} names the column {strange[0]!r}, which is not among {known}.")
        given = [given.get(column) for column in columns]
    single = given is None or isinstance(given, numbers.Real)
    entries = [given] * len(columns) if single else per_column(given, columns, name)
    for number, own in (levels or {}).items():
        if entries[number] is not None:
            (entries[number],) = to_places(columns.tolist()[number], [entries[number]], own)
    for entry in entries:
        if entry is not None and not (
            isinstance(entry, numbers.Real) and np.isfinite(float(entry))
        ):
            raise ValueError(
                f"{name} takes finite numbers, or None to leave a column out, not {entry!r}."
            )
    return np.array(entries, float)
