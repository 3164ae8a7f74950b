"""Between what `pm.sample` returns for a user's model, and draws of the model's coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.stats import compute_log_likelihood, compute_log_prior

from bayescop.arrays import Array
from bayescop.bayes.own_model import OwnModel
from bayescop.compat import InferenceData, group, set_group

#: The groups that follow from the posterior, which `idata_kwargs` may ask for.
DERIVED = {"log_likelihood": compute_log_likelihood, "log_prior": compute_log_prior}
#: What samplers call the log-posterior of a draw.
_LOG_POSTERIOR = "lp", "logp"


def coordinates_of(idata: InferenceData, posterior: OwnModel) -> Array:
    """The posterior's draws as (chain, draw, entry)."""
    model = posterior.model
    transformed = []
    for variable in map(model.values_to_rvs.get, model.value_vars):
        transform = model.rvs_to_transforms[variable]
        value = (
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        )
        transformed.append(value.ravel())
    forward = pytensor.function(
        model.free_RVs, transformed, mode="FAST_COMPILE", allow_input_downcast=True
    )
    draws = group(idata, "posterior")
    columns = [np.concatenate(draws[variable.name].values) for variable in model.free_RVs]
    flat = [np.concatenate(forward(*values)) for values in zip(*columns, strict=True)]
    return np.reshape(flat, (draws.sizes["chain"], draws.sizes["draw"], -1))


def set_draws(idata: InferenceData, posterior: OwnModel, draws: Array) -> None:
    """Give the posterior's variables their values at other coordinates."""
    model = posterior.model
    for name in "posterior", "unconstrained_posterior":
        if name not in idata:
            continue
        dataset = group(idata, name).copy(deep=True)
        variables = [x for x in model.unobserved_value_vars if x.name in dataset]
        values_at = model.compile_fn(
            variables, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        columns = zip(*(values_at(posterior.point(x)) for x in np.concatenate(draws)), strict=True)
        for variable, values in zip(variables, columns, strict=True):
            dataset[variable.name].values = np.reshape(values, dataset[variable.name].shape)
        set_group(idata, name, dataset)


def set_adjusted_draws(idata: InferenceData, posterior: OwnModel, draws: Array) -> None:
    """The same, but keep the old draws, and mark the log-posterior as theirs."""
    set_group(idata, "unadjusted_posterior", group(idata, "posterior").copy())
    statistics = group(idata, "sample_stats")
    names = {name: f"unadjusted_{name}" for name in _LOG_POSTERIOR if name in statistics}
    set_group(idata, "sample_stats", statistics.rename(names))
    set_draws(idata, posterior, draws)


def options_for_all_variables(model: pm.Model, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that record every free variable, and put off the groups that follow from those."""
    changed = dict(options)
    if options.get("var_names") is not None:
        changed["var_names"] = list({*options["var_names"], *(x.name for x in model.free_RVs)})
    asked = options.get("idata_kwargs") or {}
    return changed | {"idata_kwargs": {k: x for k, x in asked.items() if k not in DERIVED}}


def finish_groups(idata: InferenceData, model: pm.Model, options: Mapping[str, Any]) -> None:
    """Do for the final draws what `options_for_all_variables` put off."""
    for name, compute in DERIVED.items():
        if asked := (options.get("idata_kwargs") or {}).get(name):
            var_names = None if asked is True else asked
            compute(idata, var_names=var_names, model=model, progressbar=False)
    if options.get("var_names") is not None:
        unasked = [x.name for x in model.free_RVs if x.name not in options["var_names"]]
        for name in "posterior", "unadjusted_posterior", "warmup_posterior":
            if name in idata:
                set_group(idata, name, group(idata, name).drop_vars(unasked))
