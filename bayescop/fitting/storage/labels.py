"""The labels of rows, columns and groups as plain data, each with its type."""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas._libs.tslibs.timezones import get_timezone


def _describe_timestamp(time: pd.Timestamp) -> list[Any]:
    """Its zone goes by the name that pandas reads. Without one, the offset alone is kept."""
    zone = get_timezone(time.tz) if time.tz else None
    return [time.isoformat(), time.unit, _portable(zone) if isinstance(zone, str) else None]


def _portable(zone: str) -> str:
    """dateutil names a zone by the path of its file, which differs between machines."""
    return re.sub(r"^(?:dateutil/|tzfile\(')(?:.*zoneinfo/)?(.*?)(?:'\))?$", r"dateutil/\1", zone)


def _restore_timestamp(text: str, unit: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    if zone is None:
        return time
    try:
        in_zone = time.tz_convert(_portable(zone))
    except (KeyError, ValueError):  # This machine does not know the zone.
        in_zone = time.tz_convert("UTC")
    return in_zone if in_zone.tz else time.tz_convert("UTC")


#: By name: a type, the parts of a value, and the value from its parts. Subclasses come first.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "missing": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "no time": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": (dt.datetime, lambda x: _describe_timestamp(pd.Timestamp(x)), _restore_timestamp),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda x: [pd.Timedelta(x).value], pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
}


def describe_label(label: Any) -> Any:
    """One label, in the types of JSON."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, str | int | float | None):
        return label
    for name, (kind, parts, _) in _TYPES.items():
        if isinstance(label, kind):
            return [name, *map(describe_label, parts(label))]
    raise TypeError(
        f"The fit cannot be saved, because the label {label!r} is a {type(label).__name__}. "
        "Label rows, columns and groups with text, numbers or dates."
    )


def restore_label(stored: Any) -> Any:
    """The inverse of `describe_label`."""
    if not isinstance(stored, list):
        return stored
    return _TYPES[stored[0]][2](*map(restore_label, stored[1:]))


def describe_index(index: pd.Index) -> dict[str, Any]:
    """The labels of a table's rows or columns."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": [describe_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    stored = {"name": describe_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return stored | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex) and index.freq:
        stored["frequency"] = index.freqstr
    return stored | {"labels": [describe_label(label) for label in index]}


def restore_index(stored: dict[str, Any]) -> pd.Index:
    """The inverse of `describe_index`."""
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([restore_index(level) for level in stored["levels"]])
    labels = (
        range(*stored["range"]) if "range" in stored else [*map(restore_label, stored["labels"])]
    )
    index = pd.Index(labels, name=restore_label(stored["name"]), tupleize_cols=False)
    if "frequency" in stored:
        with suppress(ValueError):  # The name of a frequency does not hold a calendar of holidays.
            return pd.DatetimeIndex(index, freq=stored["frequency"])
    return index
