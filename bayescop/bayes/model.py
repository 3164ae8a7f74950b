"""The PyMC model that a Bayesian fit stands for."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayescop.bayes.priors import Prior
from bayescop.bayes.random_variable import copula_rv
from bayescop.core.axes import VARIABLE, Axis, flat_labels
from bayescop.core.specification import Specification

OBSERVED, ROW = "u", "observation"


def build_model(specification: Specification, priors: Sequence[Prior], u: pd.DataFrame) -> pm.Model:
    """Priors, the reported parameters as deterministics, and the observed scores."""
    coords = {VARIABLE: flat_labels(u.columns), ROW: flat_labels(u.index)}
    with pm.Model(coords=coords, model=None) as model:

        def dims_of(axis: Axis | None, name: str = "", positions: Sequence[int] = ()) -> Any:
            """The dimension of an axis, or of some positions along it, made if it is new."""
            if axis is None:
                return None
            dim, labels = axis.name, axis.labels(u.columns)
            if 0 < len(positions) < len(axis):
                dim, labels = f"{name}_{dim}", [labels[position] for position in positions]
            if dim not in model.coords:
                model.add_coord(dim, labels)
            return (dim,)

        filling = {}
        for prior in priors:
            dims = dims_of(prior.unknown.axis, prior.name, prior.unknown.positions)
            variable = model.register_rv(
                prior.distribution, prior.name, dims=dims, default_transform=prior.transform
            )
            filling[prior.unknown] = prior.parameter(pt.atleast_1d(variable))
        for name, (values, axis, estimated) in specification.report(filling).items():
            if estimated.any() and name not in model.named_vars:
                pm.Deterministic(name, values[0] if axis is None else values, dims=dims_of(axis))
        scores = copula_rv(specification.structure, *specification.arguments(filling), size=len(u))
        model.register_rv(scores, OBSERVED, observed=u.to_numpy(), dims=(ROW, VARIABLE))
    return model
