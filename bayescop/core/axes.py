"""The axes along which parameters run, and their labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

#: The dimension along which a fit labels the data's columns.
VARIABLE = "variable"


@dataclass(frozen=True)
class Axis:
    """A name and labels. With `of_columns`, each entry is a tuple of the data's column numbers."""

    name: str
    entries: tuple[Any, ...]
    of_columns: bool = False

    @classmethod
    def of_variables(cls, columns: Iterable[int], prefix: str = "") -> "Axis":
        """An axis over some of the data's columns, or without a prefix over all."""
        return cls(prefix + VARIABLE, tuple((column,) for column in columns), True)

    def __len__(self) -> int:
        return len(self.entries)

    def labels(self, columns: Iterable[Any]) -> list[Any]:
        """The labels, for data with these column names."""
        if not self.of_columns:
            return flat_labels(self.entries)
        names = flat_labels(columns)
        return [_join([names[column] for column in entry]) for entry in self.entries]


def _join(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else "-".join(map(str, names))


def flat_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels that can be coordinates of xarray, which tuples cannot."""
    return [str(label) if isinstance(label, tuple) else label for label in labels]
