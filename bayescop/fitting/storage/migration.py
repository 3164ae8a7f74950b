"""Bring the contents of a file in an older format up to date. No other module knows of those."""

from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.garch import Garch
from bayescop.margins.volatility import Filter, after_row

#: What a "garch" margin up to version 2 lacks: it is a plain GARCH(1,1).
_PLAIN = {"unit": 1.0} | dict.fromkeys(
    ("leverage", "market", "market_leverage", "drift", "market_centre", "market_weight"), 0.0
)


def up_to_date(stored: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents of a file that has this version."""
    for migrate in (_from_version_1, _from_version_2)[version - 1 :]:
        stored = migrate(stored)
    return stored


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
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
            data = _unfiltered(residuals, parameters | _PLAIN, gaps_take_time)
            margin["settings"] = {"data": data}
    return stored


def _from_version_2(stored: dict[str, Any]) -> dict[str, Any]:
    """Give its "garch" margins the terms that leave them as they were."""
    for margin in stored["margins"]:
        if margin["kind"] == Garch.kind:
            margin["parameters"] |= _PLAIN | {"next_omega": margin["parameters"]["omega"]}
            margin["settings"]["market"] = np.zeros(len(margin["settings"]["data"]))
    return stored


def _unfiltered(residuals: Array, parameters: dict[str, float], gaps_take_time: bool) -> Array:
    """The values that the residuals came from, if the filter ran through gaps or skipped them."""
    terms = Filter(*(float(parameters[name]) for name in Filter._fields))
    state: Any = tuple(float(parameters[x]) for x in ("first_mean", "first_volatility", "omega"))
    values = list[float]()
    for residual in residuals:
        mean, volatility, _ = state
        value = mean + volatility * residual
        is_gap = np.isnan(value)
        if not is_gap:
            values.append(value)
        if not is_gap or (gaps_take_time and values):
            state = after_row(state, value, 0.0, terms)
    return np.array(values)
