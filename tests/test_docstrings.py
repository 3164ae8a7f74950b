"""Everything public says what it takes and what it returns."""

import inspect
import re

import pytest

import bayescop as bc
from bayescop.base.copula import BaseCopula

#: Functions make these, so their constructors are not public.
RESULTS = """Backtest DefaultRates Discovery ExtremesCheck Fit Fits GoodnessOfFit IndependenceTest
InnerDependence InvarianceTest Risk StructureAnalysis TailCheck"""
#: PyMC calls these.
HOOKS = "rv_op", "rv_type", "support_point", "change_dist_size", "logp", "logcdf", "icdf"
PUBLIC = {
    name: getattr(module, name)
    for module in (bc, bc.plots, bc.mappings)
    for name in module.__all__
    if callable(getattr(module, name)) and not name.endswith("Warning")
}
METHODS = {
    member.__qualname__: member
    for owner in filter(inspect.isclass, PUBLIC.values())
    for name, member in inspect.getmembers(owner)
    if inspect.isfunction(member) or inspect.ismethod(member)
    if not name.startswith("_") and name not in HOOKS and member.__module__.startswith("bayescop")
}


@pytest.mark.parametrize("name", sorted((PUBLIC | METHODS).keys() - RESULTS.split()))
def test_parameters_and_result_are_described(name):
    member = (PUBLIC | METHODS)[name]
    text = inspect.getdoc(member)
    signature = inspect.signature(bc.GEV.dist if member is bc.GEV else member)
    section = text.partition("Parameters\n---")[2]
    described = re.findall(r"\w+", " ".join(re.findall(r"^[*\w].*", section, re.MULTILINE)))
    assert set(signature.parameters) - {"self", "cls"} <= set(described)
    if not inspect.isclass(member) and signature.return_annotation not in (None, "None"):
        assert "Returns\n---" in text


def test_every_model_has_a_formula_and_a_source():
    models = [x for x in PUBLIC.values() if inspect.isclass(x) and issubclass(x, BaseCopula)]
    for model in set(models) - {bc.CustomFamily}:
        assert re.search(r"On the unit|on the unit", model.__doc__), model
        assert "::\n" in model.__doc__, model
        assert re.search(r"\(\d{4}\)", model.__doc__), model
