"""What the copulas share that add parameters to another."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula
from bayescop.base.corners import column_directions
from bayescop.base.parameters import Interval, read_value
from bayescop.base.specification import DataSummary


class CopulaWrapper(BaseCopula):
    """It has the variables and the factors of its `copula`."""

    copula: BaseCopula

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self.copula.dim

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def _for_columns(self, names: pd.Index) -> Self:
        return self._with(copula=self.copula._for_columns(names))

    def _prepared(self, data_summary: DataSummary) -> Self:
        return self._with(copula=self.copula._prepared(data_summary))

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        return self.copula._factor_labels()


class DirectedWrapper(CopulaWrapper):
    """What it adds acts on all variables alike, once those with the direction -1 are mirrored."""

    directions: Array | None = None

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        if self.directions is None or not self.directions.ndim:
            return self.copula.dim
        return self.copula.dim or len(self.directions)

    @property
    def _needs_directions(self) -> bool:
        return self.directions is None

    def _prepared(self, data_summary: DataSummary) -> Self:
        prepared = super()._prepared(data_summary)
        directions = column_directions(data_summary.correlation)
        if self._needs_directions and (directions < 0).any():
            return prepared._with(directions=read_directions(directions))
        return prepared

    def _each_direction(self, dim: int) -> tuple[float, ...]:
        directions = np.ones(dim) if self.directions is None else self.directions
        if directions.ndim and len(directions) != dim:
            raise ValueError(f"directions has {len(directions)} entries for {dim} variables.")
        return tuple(np.broadcast_to(directions, dim).tolist())


def read_directions(directions: Any) -> Array | None:
    """1 or -1 for each variable, or None if they are left to the data."""
    if directions is None:
        return None
    given = np.array(directions)
    if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.isin(given, (1, -1)).all():
        raise ValueError(f"directions must be 1 or -1 for each variable, not {directions!r}.")
    return read_value(given, "directions", Interval(-2, 2))
