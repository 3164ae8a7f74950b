"""The PyMC model that a Bayesian fit stands for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.axes import VARIABLE, Axis, flat_labels
from bayescop.base.ops import Rowwise
from bayescop.base.parameters import Value
from bayescop.bayes.priors import Prior
from bayescop.bayes.random_variable import (
    GuardedDensity,
    as_observed,
    copula_rv,
    double_precision,
    log_density,
)
from bayescop.estimators.least_squares import LeastSquares
from bayescop.estimators.objective import Objective

OBSERVED = "u"
ROW = "observation"
#: ArviZ keeps the name "variable" for a dimension of its own.
COLUMN = "variate"


def _writable(labels: Iterable[Any]) -> list[Any]:
    """Labels that netCDF can hold: numbers, times in UTC without their zone, or else text."""
    index = pd.Index(flat_labels(labels))
    if isinstance(index, pd.DatetimeIndex) and index.tz:
        index = index.tz_convert(None)
    return [*index] if index.dtype.kind in "biufMm" else [*map(str, index)]


def _distinct(labels: Iterable[Any]) -> list[Any]:
    """Writable labels, with any repeats numbered, since ArviZ picks entries by their labels."""
    writable = pd.Series(_writable(labels))
    if writable.is_unique:
        return list(writable)
    repeats = writable.groupby(writable, dropna=False).cumcount()
    return [f"{x} ({n + 1})" if n else str(x) for x, n in zip(writable, repeats, strict=True)]


class Dimensions:
    """The labelled dimensions that a model and its draws share."""

    def __init__(self, u: pd.DataFrame) -> None:
        self._columns = u.columns
        self.coords = {COLUMN: _distinct(u.columns), ROW: _writable(u.index)}

    def of(
        self, axis: Axis | None, name: str = "", positions: Sequence[int] = ()
    ) -> tuple[str, ...]:
        """The dimension of an axis, or of some positions along it, made if it is new."""
        if axis is None:
            return ()
        dim = COLUMN if axis.name == VARIABLE else axis.name
        labels = axis.labels(self._columns)
        if 0 < len(positions) < len(axis):
            dim = f"{name}_{dim}"
            labels = [labels[position] for position in positions]
        self.coords.setdefault(dim, _distinct(labels))
        return (dim,)

    def fold(self, axis: Axis | None, values: Value) -> tuple[tuple[str, ...], Value]:
        """A quantity's dimensions, and its values along them."""
        if axis is None:
            return (), values[..., 0]
        return tuple(dim for side in axis.sides for dim in self.of(side)), axis.fold(values)

    def label(self, variables: Mapping[str, tuple[Sequence[str], Array]]) -> xr.Dataset:
        """Arrays along these dimensions, as a data set."""
        dataset = xr.Dataset(variables)
        return dataset.assign_coords({d: x for d, x in self.coords.items() if d in dataset.dims})


def build_model(objective: Objective, priors: Sequence[Prior]) -> pm.Model:
    """Priors, the reported parameters as deterministics, and the observed scores."""
    specification = objective.specification
    u = objective.scores.u
    dimensions = Dimensions(u)
    with pm.Model(coords=dimensions.coords, model=None) as model, double_precision():

        def declared(dims: tuple[str, ...]) -> tuple[str, ...] | None:
            model.add_coords({d: dimensions.coords[d] for d in dims if d not in model.coords})
            return dims or None

        unknown_values = {}
        for prior in priors:
            dims = declared(dimensions.of(prior.unknown.axis, prior.name, prior.unknown.positions))
            variable = model.register_rv(
                prior.distribution, prior.name, dims=dims, default_transform=prior.transform
            )
            unknown_values[prior.unknown] = prior.parameter(pt.atleast_1d(variable))
        for joint in (prior.joint for prior in priors if prior.joint):
            pm.Potential(f"{joint.name}_prior", joint.log_density(unknown_values))
        for name, (values, axis, estimated) in specification.report(unknown_values).items():
            if estimated.any() and name not in model.named_vars:
                dims, folded = dimensions.fold(axis, values)
                pm.Deterministic(name, folded, dims=declared(dims))
        arguments = specification.arguments(unknown_values)
        if isinstance(objective, LeastSquares):
            rows = (argument[None] for argument in arguments)
            pm.Potential("correlations", Rowwise.of(objective.discrepancy, *rows)[0])
        elif objective.scores.has_cells.any():
            cells = objective.scores.logits.reshape(len(u), -1)
            density = GuardedDensity(objective.structure, cells=True)
            pm.Potential(
                OBSERVED,
                log_density(density, pt.constant(cells), [*map(pt.as_tensor_variable, arguments)]),
            )
        else:
            scores = copula_rv(objective.structure, *arguments, size=len(u))
            model.register_rv(
                scores, OBSERVED, observed=as_observed(u.to_numpy()), dims=(ROW, COLUMN)
            )
    return model
