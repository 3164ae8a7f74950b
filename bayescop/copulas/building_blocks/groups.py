"""Groups of columns, and what the copulas of grouped variables share."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula
from bayescop.base.parts import locate
from bayescop.copulas.building_blocks.layer import show_families
from bayescop.notices import listing
from bayescop.tables.columns import per_column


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
    positions = [locate(group, columns)[1] for group in members]
    kept = tuple(number for number, own in enumerate(positions) if own)
    return kept, tuple(positions[number] for number in kept)


class GroupedCopula(BaseCopula):
    """Two sets of families, under the attribute names in `_roles`, and a label per column."""

    _roles: ClassVar[tuple[str, str]]
    _groups: Groups

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.groups)

    @property
    def groups(self) -> tuple[Any, ...]:
        """Each column's label."""
        return self._groups.of_column

    def __repr__(self) -> str:
        shown = ", ".join(show_families(getattr(self, role)) for role in self._roles)
        return f"{type(self).__name__}({shown}, groups={self._groups!r})"

    def _for_columns(self, names: pd.Index) -> BaseCopula:
        if self._groups.names is None:
            return self
        other = copy.copy(self)
        other.__dict__["_groups"] = self._groups.for_columns(names)
        return other

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        return [("common", None), *zip(self._groups.labels, self._groups.members, strict=True)]

    def _with(self, *families: Any) -> BaseCopula:
        other = copy.copy(self)
        for role, own in zip(self._roles, families, strict=True):
            other.__dict__[role] = tuple(own) if isinstance(own, list) else own
        return other
