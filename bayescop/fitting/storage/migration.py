"""Bring the contents of a file in an older format up to date. No other module knows of those."""

from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.garch import FILTER, Garch, after_row


def from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that such a file may lack, and the data of its "garch" margins."""
    stored = {"log_weight_sd": 0.0, "clusters": None, "levels": {}} | stored
    if "normal" in stored:
        stored["normal"] = {"narrowed": None} | stored["normal"]
    else:
        stored["posterior"] = {"warmup": None, "mode": None} | stored["posterior"]
    gaps_take_time = stored.pop("gaps_take_time", False)
    for margin, residuals in zip(stored["margins"], stored["samples"].T, strict=True):
        margin.setdefault("settings", {})
        if margin["kind"] == Garch.kind:
            parameters = margin["parameters"]
            # The filter soon forgets a stand-in for its first state.
            parameters.setdefault("first_volatility", parameters["next_volatility"])
            parameters.setdefault("first_mean", parameters["next_mean"])
            margin["settings"] = {"data": _unfiltered(residuals, parameters, gaps_take_time)}
    return stored


def _unfiltered(residuals: Array, parameters: dict[str, float], gaps_take_time: bool) -> Array:
    """The values that the residuals came from, if the filter ran through gaps or skipped them."""
    terms = tuple(float(parameters[name]) for name in FILTER)
    mean, volatility = float(parameters["first_mean"]), float(parameters["first_volatility"])
    values = list[float]()
    for residual in residuals:
        value = mean + volatility * residual
        is_gap = np.isnan(value)
        if not is_gap:
            values.append(value)
        if not is_gap or (gaps_take_time and values):
            mean, volatility = after_row(value, mean, volatility, terms)
    return np.array(values)
