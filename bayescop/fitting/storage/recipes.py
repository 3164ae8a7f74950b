"""A copula as the calls of public classes that make it, which no release may break."""

import importlib
import inspect
from functools import cache
from typing import Any

from bayescop import mappings
from bayescop.copulas.layer import Layer
from bayescop.core.copula import BaseCopula
from bayescop.core.mapping import Curve, FactorMapping, Tabulated
from bayescop.families.base import Family
from bayescop.fitting.storage.labels import describe_label, restore_label

_PARTS = BaseCopula, Layer, FactorMapping
#: The arguments that hold labels.
_LABELS = "groups", "on", "edges"


@cache
def _classes() -> dict[str, type]:
    """All that a file may name."""
    modules = importlib.import_module("bayescop"), mappings
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {n: x for n, x in public.items() if isinstance(x, type) and issubclass(x, _PARTS)}


def describe_copula(part: Any) -> Any:
    """A copula, or any argument of one."""
    if isinstance(part, list | tuple):
        return [describe_copula(each) for each in part]
    if not isinstance(part, _PARTS):
        return part
    if isinstance(part, Tabulated):
        raise TypeError(
            "The fit cannot be saved, because its inner copula has a function of yours as a "
            "mapping, and a file holds no code. Use one of bayescop.mappings instead."
        )
    if _classes().get(name := type(part).__name__) is not type(part):
        raise TypeError(
            f"The fit cannot be saved, because {name} is a class of yours, and a file holds no "
            "code. Keep fit.summary() and fit.idata instead, or use a built-in family."
        )
    arguments = {
        key: describe_label(value) if key in _LABELS else describe_copula(value)
        for key, value in _arguments(part).items()
    }
    frame = getattr(part, "_frame", None)
    return {"class": name, "arguments": arguments} | ({} if frame is None else {"frame": frame})


def restore_copula(stored: Any) -> Any:
    """The inverse of `describe_copula`."""
    if isinstance(stored, list):
        return [restore_copula(each) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if stored["class"] not in _classes():
        raise ValueError(f"The file has a {stored['class']}, which is newer than this bayescop.")
    arguments = {
        key: restore_label(value) if key in _LABELS else restore_copula(value)
        for key, value in stored["arguments"].items()
    }
    part = _classes()[stored["class"]](*arguments.pop("layers", ()), **arguments)
    return part._framed(stored["frame"]) if "frame" in stored else part


def _arguments(part: Any) -> dict[str, Any]:
    """Those of its class, each of which it keeps as an attribute, except for a family's tau."""
    parameters = inspect.signature(type(part)).parameters
    arguments = {name: getattr(part, name) for name in parameters if name != "tau"}
    first = part._values[0] if isinstance(part, Family) and part._values else None
    if isinstance(first, Curve) and first.on_scale and "tau" in parameters:
        arguments["tau"] = arguments.pop(first.parameter.name)
    return {name: x for name, x in arguments.items() if not (x is parameters[name].default is None)}
