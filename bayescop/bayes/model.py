"""The PyMC model that a Bayesian fit stands for."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayescop.bayes.priors import Prior
from bayescop.bayes.random_variable import copula_rv
from bayescop.core.specification import VARIABLE, Specification

OBSERVED, ROW = "u", "observation"


def flat_labels(index: pd.Index) -> list[Any]:
    """Labels that can be coordinates of xarray, which tuples cannot."""
    return [str(label) if isinstance(label, tuple) else label for label in index]


def build_model(specification: Specification, priors: Sequence[Prior], u: pd.DataFrame) -> pm.Model:
    """Priors, the reported parameters as deterministics, and the observed scores."""
    coords = {VARIABLE: flat_labels(u.columns), ROW: flat_labels(u.index)}
    with pm.Model(coords=coords, model=None) as model:
        filling = {}
        for prior in priors:
            axis, positions = prior.unknown.axis, prior.unknown.positions
            if axis is not None and len(positions) < len(coords[axis]):
                model.add_coord(f"{prior.name}_{axis}", [coords[axis][p] for p in positions])
                axis = f"{prior.name}_{axis}"
            dims = (axis,) if axis else None
            variable = model.register_rv(
                prior.distribution, prior.name, dims=dims, default_transform=prior.transform
            )
            filling[prior.unknown] = prior.parameter(pt.atleast_1d(variable))
        for name, (values, axis, estimated) in specification.report(filling).items():
            if estimated.any() and name not in model.named_vars:
                pm.Deterministic(name, values if axis else values[0], dims=axis)
        scores = copula_rv(specification.structure, *specification.arguments(filling), size=len(u))
        model.register_rv(scores, OBSERVED, observed=u.to_numpy(), dims=(ROW, VARIABLE))
    return model
