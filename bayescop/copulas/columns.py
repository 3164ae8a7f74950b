"""How users point at columns: by number, or by name once data are at hand."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescop.core.axes import Axis
from bayescop.core.by_column import per_column
from bayescop.core.notices import listing
from bayescop.core.parts import locate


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


@dataclass(frozen=True)
class Groups:
    """A label per column, and the columns' names if the labels came by name."""

    of_column: tuple[Any, ...]
    names: tuple[Any, ...] | None = None

    @classmethod
    def read(cls, given: Any) -> "Groups":
        """From a sequence in column order, or a dict or Series by column name."""
        if isinstance(given, Groups):
            return given
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
            given = given.to_dict()
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise TypeError(
                f"groups must be a list or a dict with a label per column, not {given!r}."
            )
        if isinstance(given, Mapping) and set(given) == set(range(len(given))):
            given = [given[column] for column in range(len(given))]
        names = tuple(given) if isinstance(given, Mapping) else None
        labels = list(given.values() if isinstance(given, Mapping) else given)
        if any(isinstance(label, list | set | np.ndarray) for label in labels) or (
            all(isinstance(label, tuple) for label in labels) and len(set(labels)) == len(labels)
        ):
            raise TypeError("groups takes one label per column, such as [0, 0, 1, 1], not lists.")
        if missing := [j for j, label in enumerate(labels) if pd.isna(label) is True]:
            raise ValueError(
                f"groups has no label for column {(names or range(len(labels)))[missing[0]]!r}."
            )
        if len(labels) < 2:
            raise ValueError(
                f"groups needs a label for each of at least 2 columns, not {len(labels)}."
            )
        return cls(tuple(x.item() if isinstance(x, np.generic) else x for x in labels), names)

    def for_columns(self, columns: pd.Index) -> "Groups":
        """The labels in the order of the data's columns."""
        if self.names is None:
            return self
        by_name = dict(zip(self.names, self.of_column, strict=True))
        return Groups(tuple(per_column(by_name, columns, "groups")))

    @property
    def labels(self) -> list[Any]:
        """The distinct labels: sorted if they can be, else in order of appearance."""
        distinct = list(dict.fromkeys(self.of_column))
        try:
            return sorted(distinct)
        except TypeError:
            return distinct

    @property
    def members(self) -> tuple[tuple[int, ...], ...]:
        """Each group's columns."""
        numbered = list(enumerate(self.of_column))
        return tuple(tuple(j for j, own in numbered if own == label) for label in self.labels)

    def axis(self, prefix: str) -> Axis:
        """The axis over the groups."""
        return Axis(prefix + "group", tuple(self.labels))

    def __repr__(self) -> str:
        return f"[{listing(map(repr, self.of_column), most=12)}]"


def group_numbers(members: Sequence[Sequence[int]]) -> list[int]:
    """Each column's group."""
    numbers = {column: group for group, columns in enumerate(members) for column in columns}
    return [numbers[column] for column in range(len(numbers))]


def groups_among(
    members: Sequence[Sequence[int]], columns: Sequence[int]
) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """The groups that hold any of some columns, and each one's members' positions among those."""
    kept = {
        number: own for number, group in enumerate(members) if (own := locate(group, columns)[1])
    }
    return tuple(kept), tuple(kept.values())
