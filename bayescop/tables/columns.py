"""Read the arguments that name columns, or have an entry for each."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.notices import listing
from bayescop.tables.categories import Levels, to_places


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


def require_unambiguous(given: Collection[Any], columns: pd.Index, name: str) -> None:
    """Refuse a name that several columns share."""
    for column in columns[columns.duplicated()].tolist():
        if column in given:
            raise ValueError(
                f"{name} names the column {column!r}, which is ambiguous: the data have that name "
                f"{columns.tolist().count(column)} times. Rename the columns, or give a list."
            )


def require_known(
    given: Collection[Any], columns: pd.Index, name: str, spare: bool = False
) -> None:
    """Refuse a name that is not one column's. Names may be `spare` if all columns have theirs."""
    strange = [key for key in given if key not in columns.tolist()]
    if strange and not (spare and all(column in given for column in columns)):
        known = listing(map(repr, columns.tolist()))
        raise ValueError(f"{name} names the column {strange[0]!r}, which is not among {known}.")
    require_unambiguous(given, columns, name)


def per_column(given: Any, columns: pd.Index, name: str) -> list[Any]:
    """One entry per column, from a sequence in column order or a mapping by column name."""
    given = by_label(given, columns, name)
    if isinstance(given, Mapping):
        require_unambiguous(given, columns, name)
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
        require_known(given, columns, name)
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


def read_weights(given: Any, columns: pd.Index) -> Array:
    """A portfolio's, by default those of the mean."""
    weights = read_numbers(1 / len(columns) if given is None else given, columns, "weights")
    if not np.nan_to_num(weights).any():
        raise ValueError("weights are all zero; give at least one column a weight.")
    return np.nan_to_num(weights)


def read_columns(given: Any, name: str) -> tuple[Any, ...]:
    """Distinct column numbers or names."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of column numbers or names, not {given!r}.")
    columns = tuple(c.item() if isinstance(c, np.generic) else c for c in given)
    if any(isinstance(column, bool | float) for column in columns):
        raise TypeError(f"{name} must hold column numbers or names, not {list(columns)}.")
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} names a column twice: {list(columns)}.")
    if negative := [column for column in columns if isinstance(column, int) and column < 0]:
        raise ValueError(f"{name} has the column {negative[0]}, but columns count from 0.")
    return columns


def look_up(columns: Sequence[Any], names: pd.Index, name: str) -> tuple[int, ...]:
    """Numbers in place of names. An integer is a number already."""
    known = names.tolist()
    for column in columns:
        if not isinstance(column, int) and known.count(column) != 1:
            raise ValueError(
                f"{name} names the column {column!r}, which the data have {known.count(column)} "
                f"times. Their columns are {listing(map(repr, known))}."
            )
    return tuple(c if isinstance(c, int) else known.index(c) for c in columns)


def require_numbers(columns: Sequence[Any], dim: int, name: str) -> tuple[int, ...]:
    """The columns, which by now must be numbers below `dim`."""
    for column in columns:
        if not isinstance(column, int):
            raise ValueError(
                f"{name} names the column {column!r}, but there is no DataFrame to look it up in. "
                "Give column numbers instead."
            )
        if column >= dim:
            raise ValueError(f"{name} has the column {column}, but there are only {dim}, from 0.")
    return tuple(columns)
