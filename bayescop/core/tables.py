"""Read users' data, once, at the door."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.core.notices import listing
from bayescop.core.structure import Mask
from bayescop.kernels.formula import Array


class Table(NamedTuple):
    """Finite numbers with their row and column labels."""

    values: Array
    rows: pd.Index
    columns: pd.Index

    def refuse(self, bad: Mask, problem: str, mend: str) -> None:
        """Raise a ValueError that names the columns with a bad entry, if there are any."""
        if bad.any():
            row, column = np.argwhere(bad)[0]
            names = listing(map(repr, self.columns[bad.any(axis=0)].tolist()))
            first = f"{self.values[row, column]:g} in row {self.rows[row]}"
            raise ValueError(f"Column {names} has {problem} (the first is {first}). {mend}")


def read_table(data: Any) -> Table:
    """A DataFrame, a two-dimensional array or a list of rows, as a checked table."""
    frame = data if isinstance(data, pd.DataFrame) else _as_frame(data)
    for (name, column), dtype in zip(frame.items(), frame.dtypes, strict=True):
        if dtype.kind not in "iufb":
            _require_numbers(name, column)
    values = frame.astype("Float64") if (frame.dtypes == np.dtype(object)).any() else frame
    table = Table(np.array(values.to_numpy(float, na_value=np.nan)), frame.index, frame.columns)
    table.refuse(np.isnan(table.values), "missing values", "Drop or fill them, as with dropna().")
    table.refuse(np.isinf(table.values), "infinite values", "Drop those rows, or mend the source.")
    return table


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if hasattr(data, "columns"):
        return pd.DataFrame(np.asarray(data), columns=list(data.columns)).infer_objects()
    if isinstance(data, dict):
        return pd.DataFrame(data)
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


def _require_numbers(name: object, column: pd.Series) -> None:
    present = column.dropna()
    odd = next((entry for entry in present if not isinstance(entry, numbers.Real)), None)
    if odd is None:
        return
    if isinstance(odd, str):
        kind, mend = "text", "Drop it, or convert it with pandas.to_numeric."
    elif hasattr(odd, "year"):
        kind, mend = "dates", "Drop it, or make it the index with set_index."
    else:
        kind, mend = f"{type(odd).__name__} values", "Drop it, or convert it to real numbers."
    raise TypeError(f"Column {name!r} holds {kind} such as {odd!r}, not numbers. {mend}")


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


def read_points(u: Any, closed: bool = False) -> Array:
    """Points on the copula scale, with the variables on the last of any number of axes."""
    shape = np.shape(u)
    if not shape:
        raise ValueError("A point needs one value per variable, not a single number.")
    table = read_table(u if len(shape) == 2 else np.reshape(u, (-1, shape[-1])))
    require_uniform(table, closed)
    return table.values.reshape(shape)


def read_count(value: object, name: str, least: int) -> int:
    """A whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def read_choice(value: object, name: str, choices: Sequence[str | None]) -> None:
    """Refuse anything but one of some words."""
    if not isinstance(value, str | None) or value not in choices:
        words = listing(map(repr, filter(None, choices)))
        raise ValueError(f"{name} must be among {words}, not {value!r}.")


def read_dates(rows: pd.Index) -> pd.DatetimeIndex | None:
    """The rows' labels if all are dates, periods or ISO dates as text."""
    if isinstance(rows, pd.PeriodIndex):
        rows = rows.to_timestamp()
    if rows.inferred_type not in ("datetime64", "datetime", "date", "string"):
        return None
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(rows, format="ISO8601"))
    except ValueError:
        return None
    return None if dates.hasnans else dates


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


def read_probability(value: float, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number between 0 and 1, not {value!r}.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return float(value)


def interval_ends(prob: float) -> dict[str, float]:
    """The levels at the ends of a central interval, by their labels, such as "5%"."""
    tail = (1 - read_probability(prob, "prob")) / 2
    return {f"{100 * level:g}%": level for level in (tail, 1 - tail)}


def correlation(values: Array) -> Array:
    """The correlation matrix of a table's columns."""
    return np.asarray(np.corrcoef(values.T))
