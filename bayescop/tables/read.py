"""Read users' data, once, at the door."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array, Mask
from bayescop.notices import listing
from bayescop.options import MOST_VALUES
from bayescop.tables.categories import Levels, levels_of, to_places
from bayescop.tables.conversion import refuse_unsplit, to_numbers

MOST_COLUMNS = 5000


class Table(NamedTuple):
    """Numbers, with NaN for a gap, their row and column labels, and any categories."""

    values: Array
    rows: pd.Index
    columns: pd.Index
    levels: Levels
    #: The rows' covariates, if a fit needs any.
    covariates: pd.DataFrame | None = None

    def take(self, rows: Any) -> "Table":
        """Some rows, by their places."""
        covariates = None if self.covariates is None else self.covariates.iloc[rows]
        return self._replace(values=self.values[rows], rows=self.rows[rows], covariates=covariates)

    def refuse(self, bad: Mask, problem: str, mend: str) -> None:
        """Raise a ValueError that names the columns with a bad entry, if there are any."""
        if bad.any():
            row, column = np.argwhere(bad)[0]
            names = listing(map(repr, self.columns[bad.any(axis=0)].tolist()))
            first = f"{self.values[row, column]:g} in row {self.rows[row]}"
            raise ValueError(f"Column {names} has {problem} (the first is {first}). {mend}")


def read_table(data: Any, gaps: bool = False, levels: Levels | None = None) -> Table:
    """Any table, checked; only with `gaps` may values be missing. `levels` replace its own."""
    frame = as_frame(data)
    _require_size(frame)  # Aligning labels may have made it larger than foreseen.
    refuse_unsplit(frame)
    values = np.empty(frame.shape)
    levels = levels_of(frame) if levels is None else levels
    for number, (name, column) in enumerate(frame.items()):
        if number in levels:
            values[:, number] = to_places(name, column.tolist(), levels[number])
        else:
            values[:, number] = to_numbers(name, column)
    table = Table(values, frame.index, frame.columns, levels)
    if not gaps:
        table.refuse(np.isnan(values), "missing values", "Drop or fill them, as with dropna().")
    table.refuse(np.isinf(values), "infinite values", "Make them NaN, or mend the source.")
    return table


def _shape_of(data: Any) -> tuple[int, ...]:
    """About the shape that a table will have, found without copying it."""
    if isinstance(data, xr.Dataset):
        return math.prod(data.sizes.values()), len(data.data_vars)
    if isinstance(data, Mapping):
        lengths = [math.prod(_shape_of(column)) for column in data.values()]
        return max(lengths, default=0), len(data)
    if isinstance(data, list | tuple | range):
        first = data[0] if data else None
        return len(data), *((len(first),) if isinstance(first, Mapping) else _shape_of(first))
    fields = getattr(getattr(data, "dtype", None), "names", None)
    shape = getattr(data, "shape", ())
    if not isinstance(shape, tuple) or not all(isinstance(length, Integral) for length in shape):
        return ()  # It is symbolic, or lazy.
    return (*shape, len(fields)) if fields else shape


def _require_size(data: Any) -> None:
    *batch, columns = _shape_of(data) or (0,)
    rows = math.prod(batch)
    if (batch and columns > MOST_COLUMNS) or rows * columns > MOST_VALUES:
        raise ValueError(
            f"The data are {rows:,} x {columns:,}, but the limits are {MOST_COLUMNS:,} "
            f"columns and {MOST_VALUES:,} values. Observations go in rows, and variables in "
            "columns; if they do, take a sample."
        )


def column_names(data: Any) -> pd.Index | None:
    """A table's column names, if it has any."""
    if isinstance(data, xr.DataArray):
        return data.get_index(data.dims[-1]) if data.ndim == 2 else None
    if isinstance(data, Mapping):
        return pd.Index(list(data))
    if _is_arrow(data):
        return data.slice(0, 0).to_pandas().columns
    if _has_named_rows(data):
        return as_frame(data).columns
    names = getattr(data, "columns", None)
    return None if names is None else pd.Index(names)


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names")


def _has_named_rows(data: Any) -> bool:
    """Whether it is a record array, or a list of dicts or Series."""
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(row, Mapping | pd.Series) for row in data)
    return bool(getattr(getattr(data, "dtype", None), "names", None))


def _foreign_column(column: Any) -> Any:
    """A column of polars or the like, where an Enum is ordered."""
    if type(getattr(column, "dtype", None)).__name__ == "Enum":
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    return np.asarray(column)


def as_frame(data: Any) -> pd.DataFrame:
    """A table of pandas, polars, Arrow, xarray or NumPy, a dict of columns or a list of rows."""
    _require_size(data)
    if isinstance(data, xr.Dataset):
        if len(data.dims) != 1:
            raise ValueError(
                f"A Dataset must have one dimension, its rows, but this has {listing(data.dims)}. "
                "Pass one of its variables, as a DataArray of rows and columns."
            )
        data = data.to_dataframe()[list(data.data_vars)]
    elif (isinstance(data, xr.DataArray) and data.ndim == 2) or _is_arrow(data):
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, dict) and all(map(pd.api.types.is_scalar, data.values())):
        data = [data]
    if isinstance(data, dict) or _has_named_rows(data):
        return pd.DataFrame(data)
    if hasattr(data, "collect"):
        raise TypeError("This table is lazy. Call its collect() first.")
    names = column_names(data)
    if names is not None:
        return pd.DataFrame({name: _foreign_column(data[name]) for name in names})
    try:
        shape = np.shape(data)
    except ValueError as error:
        raise ValueError("The rows of the data have different lengths.") from error
    if len(shape) != 2:
        raise ValueError(
            "The data must be a table with one row per observation and one column per variable, "
            f"but this {type(data).__name__} has shape {shape}."
        )
    return pd.DataFrame(data if isinstance(data, list | tuple) else np.asarray(data))


def require_uniform(table: Table, closed: bool = False) -> None:
    """Refuse values that are not on the copula scale."""
    u = table.values
    table.refuse(
        (u < 0) | (u > 1) if closed else (u <= 0) | (u >= 1),
        f"values outside {'[0, 1]' if closed else '(0, 1)'}",
        "A copula takes uniform scores; bayescop.pseudo_obs makes them from data on any scale.",
    )


def require_width(columns: int) -> None:
    """Refuse data with too few columns to have any dependence."""
    if columns < 2:
        raise ValueError(f"A copula needs at least 2 columns, but the data have {columns}.")


def read_rows(x: Any, gaps: bool = False) -> tuple[Table, tuple[int, ...]]:
    """Rows with the variables on the last of any number of axes, as a table; and their shape."""
    _require_size(x)
    if column_names(x) is not None:
        table = read_table(x, gaps)
        return table, table.values.shape
    shape = np.shape(x)
    if not shape:
        raise ValueError("A point needs one value per variable, not a single number.")
    rows = x if len(shape) == 2 or np.ma.isMaskedArray(x) else np.asarray(x)
    return read_table(x if len(shape) == 2 else rows.reshape(-1, shape[-1]), gaps), shape


def read_points(u: Any, closed: bool = False, gaps: bool = False) -> Array:
    """Such rows on the copula scale."""
    table, shape = read_rows(u, gaps)
    require_uniform(table, closed)
    return table.values.reshape(shape)
