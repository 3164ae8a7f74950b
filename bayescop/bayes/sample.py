"""`pm.sample` for a model that holds a copula, on the quick likelihood that `fit` uses."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from joblib import cpu_count
from pymc.blocking import RaveledVars
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull

from bayescop.arrays import Array, keep_freed_memory
from bayescop.bayes.chain import Chain
from bayescop.bayes.own_model import OwnModel, filled_with
from bayescop.bayes.posterior import adjust_draws
from bayescop.bayes.reweighting import resampling_indices
from bayescop.bayes.samplers import STEPS, thinning_for
from bayescop.bayes.straightened import Straightened
from bayescop.bayes.surrogates import sample_checked
from bayescop.compat import InferenceData, group, set_group
from bayescop.estimators.log_weights import MOST_SD_BEFORE_SAMPLING, log_weight_problems
from bayescop.estimators.mode import Mode, find_mode
from bayescop.estimators.objective import LogDensity
from bayescop.notices import FitWarning, warn
from bayescop.options import read_count
from bayescop.workers import seeds

#: Beyond so many coordinates, the search for a peak and its Hessian would cost more than they save.
_MOST_COORDINATES = 2000
#: Steps of warm-up where the normal curve at the peak gives the mass matrix, and where it does not.
_SHORT_TUNE = 150
_TUNE = 1000
#: A chain on a response surface that shows how much to thin.
_TRIAL = {"draws": 1000, "tune": _SHORT_TUNE, "save_warmup": False}
#: The options that `pm.sample` hands on to its NUTS.
_OF_NUTS = "target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "Emax"


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    adjust: bool = False,
    random_seed: Any = None,
    **sampler: Any,
) -> InferenceData:
    """Sample a PyMC model of your own that holds an observed `Copula` or `Joint`.

    It is `pm.sample` with the speed of `bayescop.fit`: factors are integrated out on a few fixed
    nodes, which are checked against the exact density at the draws.

    Parameters
    ----------
    draws
        The number in each chain.
    model
        By default the one in context.
    adjust
        True says that the observed scores are ranks, as from `pseudo_obs`, and allows for that.
    random_seed
        The same seed gives the same result.
    **sampler
        Other arguments of `pm.sample`. `tune` is 150 where the posterior is nearly normal.

    Returns
    -------
    InferenceData
        What `pm.sample` returns. The posterior's attribute `log_weight_sd` is as in `Fit`. With
        `adjust`, the plain draws are in the group `unadjusted_posterior`.

    Warns
    -----
    FitWarning
        If the check fails; or if the model has to be sampled on the exact density, which is slower,
        as with discrete variables or a `step`, `init` or `nuts_sampler` of your choice.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> u = bc.FactorCopula(bc.Gumbel(tau=0.5, dim=6)).rvs(300, random_state=1)
    >>> with pm.Model():
    ...     tau = pm.Beta("tau", 2, 2)
    ...     _ = bc.Copula("u", bc.FactorCopula(bc.Gumbel(tau=tau)), observed=bc.pseudo_obs(u))
    ...     idata = bc.sample(300, adjust=True, random_seed=1, cores=1, progressbar=False)
    >>> round(float(idata.posterior["tau"].mean()), 1)
    0.5
    """
    model = pm.modelcontext(model)
    draws = read_count(draws, "draws", 1)
    rng = np.random.default_rng(random_seed)
    exact = OwnModel(model, _starting_point(model, sampler.get("initvals"), rng))
    reason = _why_not_quick(model, exact, sampler)
    if adjust:
        _check_adjustable(exact, reason, sampler)
    integrates = any(density.structure.depth for density in exact.densities)
    if reason and integrates:
        warn(f"The copula's exact density is used, which is slower, because {reason}.", FitWarning)
    if reason or not exact.densities:
        return pm.sample(draws, model=model, random_seed=random_seed, **sampler)

    exact.compile(**sampler.get("compile_kwargs") or {})
    chains = sampler.pop("chains", None) or max(2, sampler.get("cores") or min(4, cpu_count()))
    gradients = STEPS * read_count(chains, "chains", 1) * draws
    bounds = np.full(len(exact.start), -np.inf), np.full(len(exact.start), np.inf)
    mode = find_mode(exact, exact.start, bounds, adjust, MOST_SD_BEFORE_SAMPLING)

    def run(surrogate: LogDensity) -> tuple[tuple[InferenceData, Array], Array]:
        idata, plain = _run_nuts(model, exact, surrogate, mode, draws, chains, rng, sampler)
        return (idata, plain), np.concatenate(plain)

    resample = _resample if sampler.get("return_inferencedata", True) else None
    (idata, plain), check = sample_checked(exact, mode, run, gradients, resample)
    for problem in log_weight_problems(check.sd) + check.tail_problems():
        warn(problem.message, FitWarning)
    if adjust:
        pairwise = any(density.structure.times_counted > 1 for density in exact.densities)
        stretched, shortfall = adjust_draws(plain, mode, may_narrow=pairwise)
        _replace_posterior(idata, model, exact, stretched)
        if shortfall:
            warn(f"Intervals may be too narrow, as {shortfall}.", FitWarning)
    if hasattr(idata, "posterior"):
        idata.posterior.attrs["log_weight_sd"] = check.sd
    return idata


def _starting_point(model: pm.Model, initvals: Any, rng: np.random.Generator) -> dict[str, Array]:
    """The model's, moved a little: where all links are independent, the gradient is zero."""
    overrides = initvals[0] if isinstance(initvals, list | tuple) else initvals
    point = make_initial_point_fn(model=model, overrides=overrides)(int(rng.integers(2**30)))
    return {name: x + 0.01 * np.ones_like(x) for name, x in point.items()}


def _why_not_quick(model: pm.Model, exact: OwnModel, options: Mapping[str, Any]) -> str | None:
    for name, usual in ("step", None), ("init", "auto"), ("nuts_sampler", "pymc"):
        if options.get(name) not in (None, usual):
            return f"{name}= was given"
    if model.discrete_value_vars:
        return "the model has discrete variables"
    if not 0 < len(exact.start) <= _MOST_COORDINATES:
        return f"the model has {len(exact.start)} free values, not 1 to {_MOST_COORDINATES}"
    return None


def _check_adjustable(exact: OwnModel, reason: str | None, options: Mapping[str, Any]) -> None:
    if not exact.densities:
        reason = "the model has no observed bayescop.Copula"
    elif any(0 in own for own in exact.moving) or any(x.cells for x in exact.densities):
        reason = "the scores are not plain ranks. A Joint infers its margins, and needs none"
    elif not options.get("return_inferencedata", True):
        reason = "return_inferencedata is False"
    if reason:
        raise ValueError(f"adjust=True cannot be used, because {reason}.")


class _NUTS(pm.NUTS):
    """PyMC's, which carries the densities that it uses to whichever process it runs in."""

    densities: Any = ()
    #: The coordinates in which it moves, if they are not the model's.
    straightened: Straightened | None = None
    #: How many moves in those make one draw.
    thinning = 1
    #: Where it last stopped: in the model's coordinates, and in those.
    _last = np.empty(0), np.empty(0)

    def step(self, point: Any) -> Any:
        keep_freed_memory()
        with filled_with(self.densities):
            return super().step(point)

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, Any]:
        if self.straightened is None:
            return super().astep(q0)
        x, y = self._last
        if not np.array_equal(x, q0.data):
            y = self.straightened.straighten(q0.data)
        end = q0._replace(data=y)
        each = []
        for _ in range(1 if self.tune else self.thinning):
            end, (statistics,) = super().astep(end)
            each.append(statistics)
        statistics["diverging"] = any(own["diverging"] for own in each)
        self._last = self.straightened.coordinates(end.data), end.data
        return end._replace(data=self._last[0].copy()), [statistics]


def _run_nuts(
    model: pm.Model,
    exact: OwnModel,
    surrogate: LogDensity,
    mode: Mode,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[InferenceData, Array]:
    """What `pm.sample` returns, and the coordinates as (chain, draw, entry)."""
    options = dict(options)
    size = len(mode.x)
    noise = rng.uniform(-2, 2, (chains, size))
    if _is_nearly_normal(surrogate, mode, rng):
        potential: Any = QuadPotentialFull(mode.root @ mode.root)
        starts = mode.x + noise @ mode.root
        tune = _SHORT_TUNE
    else:
        potential = QuadPotentialDiagAdapt(size, exact.start, np.ones(size), 10)
        starts = exact.start + noise / 2
        tune = _TUNE
    starts[[not np.isfinite(surrogate.value(x)) for x in starts]] = mode.x
    settings = options.pop("nuts", {}) | {k: options.pop(k) for k in _OF_NUTS if k in options}
    step = _NUTS(
        model.value_vars,
        model=model,
        potential=potential,
        logp_dlogp_func=exact.function,
        initial_point=exact.point(mode.x),
        **settings,
    )
    if isinstance(surrogate, OwnModel):
        step.densities = surrogate.densities
    else:  # PyMC takes only a compiled graph, but its integrator calls any function.
        step.straightened = straightened = Straightened(surrogate, mode, exact.is_logit)
        trial, _ = Chain.around(mode, surrogate, _TRIAL, True).run(seeds(rng, 1)[0], lambda _: None)
        step.thinning = thinning_for(trial[None])
        step.integrator._logp_dlogp_func = lambda y, _: straightened.total(y)
    drawn = defaultdict[int, list[Array]](list)
    callback = options.pop("callback", None)

    def keep(trace: Any, draw: Any) -> None:
        if not draw.tuning:
            drawn[draw.chain].append(exact.coordinates(draw.point))
        if callback:
            callback(trace=trace, draw=draw)

    defaults = {"tune": tune, "initvals": [exact.point(x) for x in starts]}
    options = defaults | {name: x for name, x in options.items() if x is not None}
    options |= {"step": step, "chains": chains, "callback": keep, "random_seed": rng}
    idata = pm.sample(draws, model=model, **options)
    if hasattr(idata, "posterior"):  # An interrupted run keeps only some chains and draws.
        kept = idata.posterior["chain"].values
        draws = idata.posterior.sizes["draw"]
    else:
        kept = idata.chains
        draws = len(idata)
    return idata, np.array([drawn[chain][:draws] for chain in kept])


def _resample(
    result: tuple[InferenceData, Array], weights: Array
) -> tuple[tuple[InferenceData, Array], Array]:
    idata, plain = result
    chosen = resampling_indices(weights.reshape(plain.shape[:2]))
    indexer = xr.DataArray(chosen, dims=("chain", "draw"))
    for name in "posterior", "log_likelihood":
        if name in idata:
            draws = group(idata, name)
            resampled = draws.drop_vars("draw").isel(draw=indexer)
            set_group(idata, name, resampled.assign_coords(draw=draws["draw"]))
    plain = np.take_along_axis(plain, chosen[..., None], axis=1)
    return (idata, plain), np.concatenate(plain)


def _is_nearly_normal(posterior: LogDensity, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the log-posterior falls about as the normal curve does. A funnel's does not."""
    noise = rng.standard_normal((32, len(mode.x)))
    errors = [posterior.value(mode.x + mode.root @ z) + z @ z / 2 for z in noise]
    usable = mode.is_maximum and np.isfinite(errors).all()
    return bool(usable and np.std(errors) < 1 + np.sqrt(len(mode.x)) / 2)


def _replace_posterior(idata: InferenceData, model: pm.Model, own: OwnModel, draws: Array) -> None:
    """Make the posterior's variables those at other coordinates, and keep the old ones."""
    plain = group(idata, "posterior")
    variables = [x for x in model.unobserved_value_vars if x.name in plain]
    values_at = model.compile_fn(variables, inputs=model.value_vars, on_unused_input="ignore")
    columns = zip(*(values_at(own.point(x)) for x in np.concatenate(draws)), strict=True)
    adjusted = plain.copy(deep=True)
    for variable, values in zip(variables, columns, strict=True):
        adjusted[variable.name].values = np.reshape(values, plain[variable.name].shape)
    set_group(idata, "unadjusted_posterior", plain.copy())
    set_group(idata, "posterior", adjusted)
