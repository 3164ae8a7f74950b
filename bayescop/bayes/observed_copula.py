"""The observed copula in a user's PyMC model, at the posterior's draws and the current data."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from bayescop.arrays import Array
from bayescop.base.pairwise import FULL, PAIRWISE, PairwiseLikelihood
from bayescop.base.parameters import Value
from bayescop.base.points import middles
from bayescop.base.structure import Structure
from bayescop.bayes.joint import JointRV, each_margin, points_of
from bayescop.bayes.probabilities import finite_logit_of, has_cells, inner_point, quantile_of
from bayescop.bayes.random_variable import CopulaRV
from bayescop.compat import InferenceData, group
from bayescop.notices import listing

#: The values of the free variables that the copula and its margins depend on.
State = Sequence[Array]

#: The scores of a `Joint` are their means over so many draws of its margins.
_MARGIN_DRAWS = 50


def is_own_model(source: object, idata: object, caller: str) -> bool:
    """Whether a function was given a PyMC model, which alone comes with its draws."""
    if isinstance(source, pm.Model) != (idata is not None):
        raise TypeError(
            f"{caller} takes the result of bayescop.fit, or a PyMC model and its draws, as in "
            f"{caller}(model, idata=idata); not a {type(source).__name__} "
            f"{'without' if idata is None else 'with'} idata."
        )
    return idata is not None


class ObservedCopula:
    """A `Copula` or `Joint` that has data. Its functions take tables as (..., rows, columns).

    The model's `pm.Data` are the current ones; or if it is `as_fitted`, those that `idata` keeps.

    Attributes
    ----------
    structure, likelihood
        The copula's structure, and the kind of likelihood that the model has of it.
    margins
        Those of a `Joint`: one for each column, or one for all.
    """

    def __init__(
        self,
        model: pm.Model,
        idata: InferenceData,
        name: str | None,
        as_fitted: bool = False,
        draws: str = "posterior",
    ) -> None:
        self._variable = variable = _find(model, name)
        self.name: str = variable.name
        is_joint = isinstance(variable.owner.op, JointRV)
        copula = variable.owner.inputs[1] if is_joint else variable
        self.margins: list[Value] = variable.owner.inputs[2:] if is_joint else []
        self.structure: Structure = copula.owner.op.structure
        self.likelihood = FULL
        self.times_counted = self.structure.traits.times_counted
        if isinstance(self.structure, PairwiseLikelihood):
            self.structure, self.likelihood = self.structure.whole, PAIRWISE
        self._parameters = copula.owner.op.dist_params(copula.owner)
        self._observed = pt.as_tensor_variable(model.rvs_to_values[variable])
        self.columns = _columns_of(model, variable, self.structure.dim)
        reached = set(ancestors([*self._parameters, *self.margins], blockers=model.free_RVs))
        self._free = [rv for rv in model.free_RVs if rv in reached]
        self._draws = _draws_of([rv.name for rv in self._free], idata, draws)
        # Answers stay those of today's data, whatever `pm.set_data` does later.
        shared = (x for x in model.data_vars if isinstance(x, SharedVariable))
        kept = _kept_data(model, idata) if as_fitted else {}
        values = {x: np.array(kept.get(x.name, x.get_value()), x.dtype) for x in shared}
        self._data = {x: pytensor.shared(own, shape=x.type.shape) for x, own in values.items()}
        self._lock = threading.Lock()  # Threads share a function's storage.
        self._arguments = self._function(self._parameters)

    def _function(self, outputs: Any, *inputs: Value) -> Callable[..., Any]:
        """It takes a state, and then the inputs."""
        function = pytensor.function(
            [*self._free, *inputs],
            outputs,
            givens=self._data,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            allow_input_downcast=True,
        )

        def call(*values: Array) -> Any:
            with self._lock, np.errstate(all="ignore"):
                return function(*values)

        return call

    @property
    def size(self) -> int:
        """How many numbers a state has."""
        return sum(draws[0].size for draws in self._draws)

    @property
    def count(self) -> int:
        """How many draws there are."""
        return len(self._draws[0]) if self._draws else 1

    def states(self, rng: np.random.Generator, count: int) -> list[State]:
        """So many draws, picked at random."""
        chosen = np.resize(rng.permutation(self.count), count)
        return [[draws[number] for draws in self._draws] for number in chosen]

    @property
    def typical_state(self) -> State:
        """The posterior means; of whole numbers, the medians."""
        return [
            x.mean(axis=0) if x.dtype.kind == "f" else np.quantile(x, 0.5, axis=0, method="lower")
            for x in self._draws
        ]

    def arguments(self, state: State) -> list[Array]:
        """The structure's."""
        return [np.atleast_2d(argument) for argument in self._arguments(*state)]

    @property
    def values(self) -> Array:
        """The observed table."""
        return np.asarray(self._function(self._observed)(*self.typical_state), float)

    def scores(self, rng: np.random.Generator) -> pd.DataFrame:
        """That table on the copula scale."""
        u = self.values
        if self.margins:
            points = (self.points(*state, u[None])[0] for state in self.states(rng, _MARGIN_DRAWS))
            u = np.mean([*map(middles, points)], axis=0)
        return pd.DataFrame(u, columns=self.columns)

    def log_likelihoods(self, states: Sequence[State]) -> Array:
        """As (states, rows)."""
        of_rows = self._function(pm.logp(self._variable, self._observed, warn_rvs=False))
        return np.array([of_rows(*state) for state in states])

    @cached_property
    def margin_rows(self) -> int:
        """For how many rows the margins have parameters of their own, or 1."""
        found = self._function([*map(inner_point, self.margins)])(*self.typical_state)
        shapes = [x.shape[:-1] if len(found) == 1 else x.shape for x in found]
        return max((shape[-1] for shape in shapes if shape), default=1)

    def has_cells(self, column: int) -> bool:
        """Whether a column's margin has values with a probability of their own."""
        return has_cells(self.margins[column % len(self.margins)])

    @cached_property
    def quantiles(self) -> Callable[..., Array]:
        """From a state and tables of probabilities, the values."""
        u = pt.dtensor3()
        return self._function(each_margin(quantile_of, self.margins, u), u)

    @cached_property
    def logits(self) -> Callable[..., Array]:
        """From a state and tables of values, the logits of at most those."""
        values = pt.dtensor3()
        return self._function(each_margin(finite_logit_of, self.margins, values), values)

    @cached_property
    def points(self) -> Callable[..., Array]:
        """From the same, their `base.points`."""
        values = pt.dtensor3()
        return self._function(points_of(self.margins, values), values)


def _find(model: pm.Model, name: str | None) -> Any:
    copulas = {
        rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, CopulaRV | JointRV)
    }
    if not copulas:
        raise ValueError("The model has no bayescop.Copula or Joint with observed data.")
    if name not in copulas and (name is not None or len(copulas) > 1):
        raise ValueError(f"var_name must be among {listing(map(repr, copulas))}, not {name!r}.")
    return copulas[name] if name else copulas.popitem()[1]


def _kept_data(model: pm.Model, idata: InferenceData) -> dict[Any, Any]:
    """By the names of the model's data. Those that are observed are kept under their variable's."""
    constant, observed = (
        dict(group(idata, name).data_vars) if name in idata else {}
        for name in ("constant_data", "observed_data")
    )
    names = {rv.name: model.rvs_to_values[rv].name for rv in model.observed_RVs}
    return constant | {names[name]: values for name, values in observed.items() if name in names}


def _columns_of(model: pm.Model, variable: Value, dim: int) -> pd.Index:
    """The labels of its last dimension, or else of its data's; or the observed table's own."""
    for name in variable.name, getattr(model.rvs_to_values[variable], "name", None):
        dims = model.named_vars_to_dims.get(name) or [None]
        if labels := model.coords.get(dims[-1]):
            return pd.Index(labels, tupleize_cols=False)
    names = getattr(variable.tag, "columns", None)
    return pd.RangeIndex(dim) if names is None else names


def _draws_of(names: list[str], idata: InferenceData, group_name: str) -> list[Array]:
    """Each variable's, with all chains along the first axis."""
    if "posterior" not in idata:
        raise ValueError("idata has no posterior. Pass what pm.sample returned.")
    posterior = group(idata, group_name if group_name in idata else "posterior")
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The posterior has no draws of {listing(missing)}, which the copula needs."
        )
    return [np.concatenate(posterior[n].transpose("chain", "draw", ...).to_numpy()) for n in names]
