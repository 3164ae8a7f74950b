"""A copula as the calls of public classes that make it, which no release may break."""

import inspect
from functools import cache
from typing import Any

from scipy import stats

from bayescop.base.copula import BaseCopula, built_in_classes
from bayescop.base.mapping import Curve, FactorMapping, Tabulated
from bayescop.copulas.building_blocks.layer import Layer
from bayescop.copulas.custom_archimedean import CustomArchimedean
from bayescop.families.custom import CustomFamily
from bayescop.families.links.family import Family
from bayescop.families.multivariate.correlation_models import CorrelationFunction, CorrelationModel
from bayescop.fitting.storage.labels import describe_label, restore_label

_PARTS: tuple[type, ...] = BaseCopula, Layer, FactorMapping, CorrelationModel
_WITH_CODE = CustomFamily, CustomArchimedean, Tabulated, CorrelationFunction
#: The arguments that hold labels.
_LABELS = "groups", "on", "edges"


@cache
def _classes() -> dict[str, type]:
    """All that a file may name."""
    classes: dict[str, type] = {"Layer": Layer}
    for base in _PARTS:
        classes |= built_in_classes(base)
    return {name: x for name, x in classes.items() if not issubclass(x, _WITH_CODE)}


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
    if isinstance(part, CorrelationFunction):
        raise TypeError(
            "The fit cannot be saved, because its correlations are a function of yours, and a file "
            "holds no code. Keep fit.summary() and fit.idata instead."
        )
    name = type(part).__name__
    if _classes().get(name) is not type(part):
        raise TypeError(
            f"The fit cannot be saved, because {name} is a class of yours, and a file holds no "
            "code. Keep fit.summary() and fit.idata instead, or use a built-in family."
        )
    arguments = {
        key: describe_label(value) if key in _LABELS else describe_copula(value)
        for key, value in _arguments(part).items()
    }
    reference = getattr(part, "_reference_loadings", None)
    return {"class": name, "arguments": arguments} | (
        {} if reference is None else {"frame": reference}
    )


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
    return part._with_reference(stored["frame"]) if "frame" in stored else part


def _arguments(part: Any) -> dict[str, Any]:
    """Those of its class, each of which it keeps as an attribute, except for a family's tau."""
    parameters = inspect.signature(type(part)).parameters
    arguments = {name: getattr(part, name) for name in parameters if name != "tau"}
    first = part._values[0] if isinstance(part, Family) and part._values else None
    if isinstance(first, Curve) and first.on_scale and "tau" in parameters:
        arguments["tau"] = arguments.pop(first.parameter.name)
    return {name: x for name, x in arguments.items() if not (x is parameters[name].default is None)}


def describe_distribution(frozen: Any) -> dict[str, Any]:
    """One of SciPy's, by its name and its parameters."""
    name = frozen.dist.name
    if type(getattr(stats, name, None)) is not type(frozen.dist):
        raise TypeError(
            "The fit cannot be saved, because a margin is a distribution of your own, and a file "
            "holds no code. Use one of scipy.stats, or keep fit.summary() and fit.idata instead."
        )
    named = {key: float(value) for key, value in frozen.kwds.items()}
    return {"name": name, "values": [*map(float, frozen.args)], "named": named}


def restore_distribution(stored: dict[str, Any]) -> Any:
    """The inverse of `describe_distribution`."""
    family = getattr(stats, stored["name"], None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"The file has a margin {stored['name']!r}, which this SciPy lacks.")
    return family(*stored["values"], **stored["named"])
