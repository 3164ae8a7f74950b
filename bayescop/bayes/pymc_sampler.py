"""Between `pm.sample` and the engine: its options on the way in, and the draws on the way out.

The draws are replayed through `pm.sample`, so that its result has all that its options ask for.
"""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import BlockedStep

from bayescop.bayes.own_model import OwnModel
from bayescop.compat import InferenceData
from bayescop.inference.chains import Chains, Sampling

#: The options that `pm.sample` hands on to its NUTS, with nutpie's names for them.
_OF_NUTS = {
    "target_accept": "target_accept",
    "max_treedepth": "maxdepth",
    "Emax": "max_energy_error",
    "step_scale": "initial_step",
    "early_max_treedepth": None,
}
_DICTS_FOR_NUTS = "nuts", "nuts_sampler_kwargs"
#: Options of `pm.sample` that ask for another sampler, unless they are None or as here.
_USUAL = {"step": None, "init": "auto", "nuts_sampler": "pymc", "backend": "numba"}
#: PyMC's names for the statistics of a draw, with nutpie's.
_STATISTICS = {
    "model_logp": "logp",
    "energy": "energy",
    "energy_error": "energy_error",
    "mean_tree_accept": "mean_tree_accept",
    "step_size": "step_size",
    "tree_size": "n_steps",
    "depth": "depth",
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
}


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


def read_sampling(chains: int, draws: int, options: Mapping[str, Any]) -> Sampling:
    """What the options of `pm.sample` ask of the engine."""
    settings = {ours: x for name, x in _split(options)[0].items() if (ours := _OF_NUTS[name])}
    settings |= {name: options.get(name) for name in ("tune", "cores")}
    return Sampling.read(chains, draws, **settings, save_warmup=True)


def _split(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of NUTS, and the others."""
    rest = dict(options)
    settings = {name: rest.pop(name) for name in _OF_NUTS if name in rest}
    for name in _DICTS_FOR_NUTS:
        settings |= rest.pop(name, None) or {}
    return settings, rest


class _Replay(BlockedStep):
    """A step method that hands over the points of finished chains, one chain after another."""

    name = "nuts"

    def __init__(self, variables: Any, posterior: OwnModel, chains: Chains, model: Any) -> None:
        assert chains.statistics is not None
        self.vars = variables
        self.tune = True
        self._posterior = posterior
        warmup = chains.draws[:, :0] if chains.warmup is None else chains.warmup
        self.warmup = warmup.shape[1]
        self._points = np.concatenate(np.hstack([warmup, chains.draws]))
        self._statistics = {  # The warm-up's were not kept.
            name: np.pad(chains.statistics[ours].to_numpy(), [(0, 0), (self.warmup, 0)]).ravel()
            for name, ours in _STATISTICS.items()
        }
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (x.dtype, []) for name, x in self._statistics.items()
        }
        self.stats_dtypes = [{name: x.dtype for name, x in self._statistics.items()}]
        self._taken = 0

    def step(self, point: Any) -> tuple[Any, list[dict[str, Any]]]:
        at = self._taken
        self._taken += 1
        statistics = {name: x[at] for name, x in self._statistics.items()}
        return point | self._posterior.point(self._points[at]), [statistics]


def replay(
    posterior: OwnModel, chains: Chains, options: Mapping[str, Any]
) -> tuple[InferenceData, Any]:
    """What `pm.sample` returns for some chains, and the index of the draws that it kept."""
    model = posterior.model
    step = _Replay(model.value_vars, posterior, chains, model=model)
    count, draws, _ = chains.draws.shape
    given = {name: x for name, x in _split(options)[1].items() if x is not None}
    starts = [posterior.point(x) for x in chains.draws[:, 0]]
    ours = {"step": step, "chains": count, "tune": step.warmup, "initvals": starts}
    idata = pm.sample(draws, model=model, **given | ours | {"cores": 1, "progressbar": False})
    if not hasattr(idata, "posterior"):
        return idata, np.s_[:]
    # A callback may have stopped it.
    return idata, np.s_[idata.posterior["chain"].values, : idata.posterior.sizes["draw"]]
