"""What the copulas of grouped variables share."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd

from bayescop.copulas.columns import Groups
from bayescop.copulas.layer import show_families
from bayescop.core.copula import BaseCopula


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
