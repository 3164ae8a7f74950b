"""PyMC's NUTS, run on a surrogate of the log-posterior of a user's model."""

from collections import defaultdict
from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull

from bayescop.arrays import Array, Mask, keep_freed_memory
from bayescop.bayes.chain import Chain
from bayescop.bayes.own_model import OwnModel, filled_with
from bayescop.bayes.samplers import thinning_for
from bayescop.bayes.straightened import Straightened
from bayescop.compat import InferenceData
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity
from bayescop.workers import seeds

#: Steps of warm-up where the normal curve at the peak gives the mass matrix, and where it does not.
_SHORT_TUNE = 150
_TUNE = 1000
#: A chain on a response surface that shows how much to thin.
_TRIAL = {"draws": 1000, "tune": _SHORT_TUNE, "save_warmup": False}
#: The options that `pm.sample` hands on to its NUTS, and those that may hold them as a dict.
_OF_NUTS = "target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "Emax"
_DICTS_FOR_NUTS = "nuts", "nuts_sampler_kwargs"
#: Options of `pm.sample` that ask for another sampler, unless they are None or as here.
_USUAL = {"step": None, "init": "auto", "nuts_sampler": "pymc", "backend": "numba"}


def foreign_option(options: Mapping[str, Any]) -> str | None:
    """The name of an option that only `pm.sample` itself can honour, if there is one."""
    settings, rest = _split(options)
    compiling = options.get("compile_kwargs") or {}
    names = [name for name, usual in _USUAL.items() if options.get(name) not in (None, usual)]
    names += [name for name in settings if name not in _OF_NUTS]
    names += [name for name in rest if name not in signature(pm.sample).parameters]
    names += [name for name in compiling if name not in signature(pytensor.function).parameters]
    if compiling.get("mode") == "JAX":  # Its threads would not find the densities.
        names.append("mode")
    return next(iter(names), None)


def _split(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of NUTS, and the others."""
    rest = dict(options)
    settings = {name: rest.pop(name) for name in _OF_NUTS if name in rest}
    for name in _DICTS_FOR_NUTS:
        settings |= rest.pop(name, None) or {}
    return settings, rest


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
        statistics["diverging"] = any(move["diverging"] for move in each)
        self._last = self.straightened.coordinates(end.data), end.data
        statistics["model_logp"] = self.straightened.posterior.value(self._last[0])
        return end._replace(data=self._last[0].copy()), [statistics]


def run_nuts(
    exact: OwnModel,
    surrogate: LogDensity,
    mode: Mode,
    mirrored: Mask,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[InferenceData, Array]:
    """What `pm.sample` returns, and the coordinates as (chain, draw, entry).

    In the `mirrored` coordinates, which can change their signs together, chains start at the mode.
    """
    model = exact.model
    settings, options = _split(options)
    size = len(mode.x)
    noise = rng.uniform(-2, 2, (chains, size))
    if is_nearly_normal(surrogate, mode, rng):
        potential: Any = QuadPotentialFull(mode.root @ mode.root)
        starts = mode.x + noise @ mode.root
        tune = _SHORT_TUNE
    else:
        potential = QuadPotentialDiagAdapt(size, exact.start, np.ones(size), 10)
        starts = np.where(mirrored, mode.x + noise / 20, exact.start + noise / 2)
        tune = _TUNE
    starts[[not np.isfinite(surrogate.value(x)) for x in starts]] = mode.x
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


def is_nearly_normal(posterior: LogDensity, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the log-posterior falls about as the normal curve does. A funnel's does not."""
    noise = rng.standard_normal((32, len(mode.x)))
    errors = [posterior.value(mode.x + mode.root @ z) + z @ z / 2 for z in noise]
    usable = mode.is_maximum and np.isfinite(errors).all()
    return bool(usable and np.std(errors) < 1 + np.sqrt(len(mode.x)) / 2)
