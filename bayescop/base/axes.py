"""The axes along which parameters run, and their labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

#: The dimension along which a fit labels the data's columns.
VARIABLE = "variable"
FACTOR = "factor"


@dataclass(frozen=True)
class Axis:
    """A name and labels. With `of_columns`, each entry is a tuple of the data's column numbers.

    An axis with `crossed` runs through a matrix row by row, and results fold it into those two.
    """

    name: str
    entries: tuple[Any, ...]
    of_columns: bool = False
    crossed: tuple["Axis", ...] = ()

    @classmethod
    def of_loadings(cls, dim: int, factors: int) -> "Axis":
        """An axis over the columns and, for each, the factors numbered from 1."""
        sides = cls.of_variables(range(dim)), cls(FACTOR, tuple(range(1, 1 + factors)))
        return cls(f"{VARIABLE}_{FACTOR}", tuple(range(dim * factors)), crossed=sides)

    @property
    def sides(self) -> tuple["Axis", ...]:
        """The axes of a result."""
        return self.crossed or (self,)

    def fold(self, values: Any) -> Any:
        """Values along this axis, which is their last, along its `sides`."""
        return (
            values.reshape((*values.shape[:-1], *map(len, self.crossed)))
            if self.crossed
            else values
        )

    @classmethod
    def of_variables(cls, columns: Iterable[int], prefix: str = "") -> "Axis":
        """An axis over some of the data's columns, or without a prefix over all."""
        return cls(prefix + VARIABLE, tuple((column,) for column in columns), True)

    @classmethod
    def of_pairs(cls, dim: int, prefix: str = "") -> "Axis":
        """An axis over the upper triangle, row by row."""
        return cls(prefix + "pair", tuple(combinations(range(dim), 2)), True)

    def __len__(self) -> int:
        return len(self.entries)

    def labels(self, columns: Iterable[Any]) -> list[Any]:
        """The labels, for data with these column names."""
        if self.crossed:
            rows, inner = self.crossed
            return [f"{a}, {inner.name} {b}" for a in rows.labels(columns) for b in inner.entries]
        if not self.of_columns:
            return flat_labels(self.entries)
        names = flat_labels(columns)
        return [_join([names[column] for column in entry]) for entry in self.entries]


def _join(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else "-".join(map(str, names))


def flat_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels that can be coordinates of xarray, which tuples cannot."""
    return [str(label) if isinstance(label, tuple) else label for label in labels]
