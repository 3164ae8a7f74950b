"""`pm.sample` for a model that holds a copula, on the quick likelihood that `fit` uses."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
from joblib import cpu_count
from pymc.initial_point import make_initial_point_fn
from pymc.stats.convergence import log_warnings, run_convergence_checks

from bayescop.arrays import Array, Mask
from bayescop.bayes import model_draws
from bayescop.bayes.adjustment import Adjustment, Observed, observed_scores
from bayescop.bayes.convergence import posterior_problems
from bayescop.bayes.mirrors import (
    fold,
    opposite_signs,
    possible_mirrors,
    true_mirrors,
    with_majority,
)
from bayescop.bayes.own_model import OwnModel
from bayescop.bayes.pymc_sampler import foreign_option, read_sampling, replay
from bayescop.compat import InferenceData, group
from bayescop.inference.budget import DEFAULT, Budget
from bayescop.inference.curve import is_nearly_normal
from bayescop.inference.mode import Mode, accuracies_for, find_maximum, find_mode
from bayescop.inference.peaks import Peak, find_peaks
from bayescop.inference.run import Posterior, draw_posterior
from bayescop.notices import FitWarning, warn
from bayescop.options import read_chains, read_count, require_room
from bayescop.progress import watching

#: Beyond so many coordinates, the search for a peak and its Hessian would cost more than they save.
_MOST_COORDINATES = 2000
#: How many random starts are tried if the model's own is impossible.
_MOST_STARTS = 20


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    adjust: bool | Literal["auto"] = "auto",
    clusters: Any = None,
    random_seed: Any = None,
    budget: Budget = DEFAULT,
    **sampler: Any,
) -> InferenceData:
    """Sample a PyMC model of your own that holds an observed `Copula` or `Joint`.

    It is `pm.sample` with the speed of `bayescop.fit`: factors are integrated out on a few fixed
    nodes, which are checked against the exact density at the draws.

    Ranks are only estimates of the true scores, but a likelihood treats them as exact, so its
    intervals are too narrow. The draws are widened for that, and for rows that depend on each other
    in time. If the posterior cannot tell a factor from its mirror image, all draws are turned so
    that the factor's links are positive on the whole.

    Parameters
    ----------
    draws
        The number in each chain.
    model
        By default the one in context.
    adjust
        ``"auto"`` widens the draws if the observed scores are ranks, as from `pseudo_obs`, or if
        `clusters` are given. True takes any scores as ranks, and False takes them as exact.
    clusters
        Rows that depend on each other, as for `bayescop.fit`: the length of a block, a frequency
        such as ``"ME"``, or a label per row. By default, blocks are found for a series in time.
    random_seed
        The same seed gives the same result.
    budget
        The `Budget` of accuracy and time.
    **sampler
        Other arguments of `pm.sample`. `tune` is 150 where the posterior is nearly normal.

    Returns
    -------
    InferenceData
        What `pm.sample` returns. The posterior's attributes `log_weight_sd` and `route` are as in
        `Fit`. If the draws were widened, the plain ones are in the group `unadjusted_posterior`.

    Raises
    ------
    ValueError
        If the scores are heavily tied; or if they are ranks, and the draws cannot be widened.

    Warns
    -----
    FitWarning
        If the check fails; if there are separate peaks; or if the model has to be sampled on the
        exact density, which is slower, as with a `step`, `init` or `nuts_sampler` of your choice.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> u = bc.FactorCopula(bc.Gumbel(tau=0.5, dim=6)).rvs(300, random_state=1)
    >>> with pm.Model():
    ...     tau = pm.Beta("tau", 2, 2)
    ...     _ = bc.Copula("u", bc.FactorCopula(bc.Gumbel(tau=tau)), observed=bc.pseudo_obs(u))
    ...     idata = bc.sample(300, random_seed=1, cores=1, progressbar=False)
    >>> round(float(idata.posterior["tau"].mean()), 1)
    0.5
    """
    model = pm.modelcontext(model)
    chains = sampler.get("chains") or max(2, sampler.get("cores") or min(4, cpu_count()))
    chains, draws = read_chains(chains, draws, 1)
    read_count(sampler.get("tune") or 0, "tune", 0)
    if not model.free_RVs:
        return pm.sample(draws, model=model, random_seed=random_seed, **sampler)
    rng = np.random.default_rng(random_seed)
    exact = OwnModel(model, _starting_point(model, sampler.get("initvals"), rng))
    require_room(chains=chains, draws=draws, parameters=len(exact.start))
    tables = observed_scores(exact)
    adjusts = _adjusts(adjust, clusters, exact, tables, sampler)
    if not exact.densities:
        return pm.sample(draws, model=model, random_seed=random_seed, **sampler)

    options = model_draws.options_for_all_variables(model, sampler)
    returns_idata = sampler.get("return_inferencedata", True)
    reason = _why_no_mode(exact)
    peaks, mirrors, adjustment = list[Peak](), list[Mask](), None
    with watching(bool(sampler.get("progressbar", True)) and not sampler.get("quiet")) as watch:
        if not reason:
            reason = _prepare(exact, sampler, rng)
            if adjusts:
                adjustment = Adjustment(exact, tables, adjust is True, clusters)
            candidates = possible_mirrors(exact)
            if adjusts or candidates or not reason:
                peaks, mirrors = _settled_peaks(exact, candidates, budget)
        if not reason:
            sampling = read_sampling(chains, draws, sampler)
            posterior = draw_posterior(exact, peaks, sampling, budget, rng)

    if reason:
        if any(density.structure.traits.depth for density in exact.densities):
            slower = f"The copula's exact density is used, which is slower, because {reason}."
            warn(slower, FitWarning)
        idata, stretched = _by_pymc(exact, draws, peaks, mirrors, adjustment, rng, options)
    else:
        for problem in posterior_problems(posterior, sampling):
            warn(problem.message, FitWarning)
        idata, stretched = _by_engine(exact, posterior, mirrors, adjustment, options)
        if returns_idata:
            idata.posterior.attrs["log_weight_sd"] = posterior.check.sd
            idata.posterior.attrs["route"] = "\n".join(map(": ".join, watch.steps))
    if stretched is not None:
        model_draws.set_adjusted_draws(idata, exact, stretched)
    if returns_idata:
        model_draws.finish_groups(idata, model, sampler)
    return idata


def _by_engine(
    exact: OwnModel,
    posterior: Posterior,
    mirrors: Sequence[Mask],
    adjustment: Adjustment | None,
    options: Mapping[str, Any],
) -> tuple[InferenceData, Array | None]:
    """What `pm.sample` returns for the engine's draws, and their coordinates once adjusted."""
    parts = [
        (mode, chains._replace(draws=fold(exact, chains.draws, mode.x, mirrors)))
        for mode, chains in posterior.parts
    ]
    idata, kept = replay(exact, posterior._replace(parts=parts).chains, options)
    if not adjustment:
        return idata, None
    each = [_adjusted(exact, adjustment, mode, chains.draws) for mode, chains in parts]
    return idata, posterior.mixed(each)[kept]


def _by_pymc(
    exact: OwnModel,
    draws: int,
    peaks: Sequence[Peak],
    mirrors: Sequence[Mask],
    adjustment: Adjustment | None,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[InferenceData, Array | None]:
    """The same for the draws of PyMC's own samplers."""
    if not options.get("return_inferencedata", True):
        return pm.sample(draws, model=exact.model, random_seed=rng, **options), None
    # Chains at mirror images would seem not to have converged.
    unchecked = {"compute_convergence_checks": False} if mirrors else {}
    idata = pm.sample(draws, model=exact.model, random_seed=rng, **{**options, **unchecked})
    plain = model_draws.coordinates_of(idata, exact)
    if mirrors:
        plain = fold(exact, plain, peaks[0].mode.x, mirrors)
        model_draws.set_draws(idata, exact, plain)
        if options.get("compute_convergence_checks", True) and not options.get("quiet"):
            log_warnings(run_convergence_checks(idata, exact.model))
    if words := _two_peaks(idata, exact, plain):
        warn(words + (" The draws were not adjusted for ranks." if adjustment else ""), FitWarning)
        return idata, None
    return idata, _adjusted(exact, adjustment, peaks[0].mode, plain) if adjustment else None


def _adjusted(exact: OwnModel, adjustment: Adjustment, mode: Mode, draws: Array) -> Array:
    """By the normal curve at the mode; or at the draws' mean, as a funnel's mode is in its neck."""
    mean = draws.mean(axis=(0, 1))
    if not is_nearly_normal(mode) and np.isfinite(exact.value(mean)):
        mode = find_mode(exact, mean, (mean, mean), False)._replace(bounds=mode.bounds)
    stretched, shortfall = adjustment(draws, mode)
    if shortfall:
        warn(f"Intervals may be too narrow, as {shortfall}.", FitWarning)
    return stretched


def _starting_point(model: pm.Model, initvals: Any, rng: np.random.Generator) -> dict[str, Array]:
    """The model's, moved a little: independent links and equal components are saddle points."""
    overrides = initvals[0] if isinstance(initvals, list | tuple) else initvals
    point = make_initial_point_fn(model=model, overrides=overrides)(int(rng.integers(2**30)))
    for variable in model.continuous_value_vars:
        x = point[variable.name]
        point[variable.name] = np.asarray(x + rng.uniform(0.005, 0.015, x.shape), x.dtype)
    return dict(point)


def _adjusts(
    adjust: object,
    clusters: Any,
    exact: OwnModel,
    tables: Sequence[Observed],
    options: Mapping[str, Any],
) -> bool:
    """Whether the draws are to be widened. If they should be but cannot, that is refused."""
    if adjust not in (True, False, "auto"):
        raise ValueError(f'adjust must be "auto", True or False, not {adjust!r}.')
    if not adjust and clusters is not None:
        raise ValueError("clusters= widens the draws, which adjust=False forbids.")
    is_asked = adjust != "auto" or clusters is not None
    if not adjust or not (is_asked or any(table.ranked.any() for table in tables)):
        return False
    reason = _why_no_mode(exact)
    if not exact.densities:
        reason = "the model has no observed bayescop.Copula with a free parameter"
    elif not tables or (clusters is not None and len(tables) < len(exact.densities)):
        reason = "the scores are not plain ranks. A Joint infers its margins, from independent rows"
    elif not options.get("return_inferencedata", True):
        reason = "return_inferencedata is False"
    if reason and is_asked:
        option = "adjust=True" if clusters is None else "clusters="
        raise ValueError(f"{option} cannot be used, because {reason}.")
    if reason:
        raise ValueError(
            "The observed scores are ranks, so the posterior is too narrow. It cannot be widened, "
            f"because {reason}. Infer the margins with bayescop.Joint, or accept narrow intervals "
            "with adjust=False."
        )
    return True


def _why_no_mode(exact: OwnModel) -> str | None:
    if exact.model.discrete_value_vars:
        return "the model has discrete variables"
    if len(exact.start) > _MOST_COORDINATES:
        return f"the model has {len(exact.start)} free values, more than {_MOST_COORDINATES}"
    return None


def _prepare(exact: OwnModel, options: Mapping[str, Any], rng: np.random.Generator) -> str | None:
    """Compile the model, and find a possible start. It returns why `pm.sample` must sample it."""
    foreign = foreign_option(options)
    exact.compile(**({"mode": "FAST_COMPILE"} if foreign else options.get("compile_kwargs") or {}))
    starts = exact.start + rng.uniform(-1, 1, (_MOST_STARTS, len(exact.start)))
    possible = (x for x in [exact.start, *starts] if np.isfinite(exact.value(x)))
    if (start := next(possible, None)) is None:
        exact.model.check_start_vals(exact.point(exact.start))
    else:
        exact.start = start
    if foreign:
        return f"{foreign}= was given"
    return None if exact.has_gradient else "an Op in the model has no gradient"


def _settled_peaks(
    exact: OwnModel, candidates: Sequence[Mask], budget: Budget
) -> tuple[list[Peak], list[Mask]]:
    """The peaks, at which each factor points with the majority of its links; and the mirrors."""
    bounds = np.full(len(exact.start), -np.inf), np.full(len(exact.start), np.inf)
    start = exact.start
    if candidates:
        start = find_maximum(exact, start, bounds, accuracies_for(exact, len(start), budget)).x
        image = with_majority(exact, start, candidates)
        start = image if np.isfinite(exact.value(image)) else start
    peaks = find_peaks(exact, [start], bounds, False, budget)
    return peaks, true_mirrors(exact, peaks[0].mode, candidates)


def _two_peaks(idata: InferenceData, exact: OwnModel, draws: Array) -> str | None:
    """The words for chains that have settled on opposite signs, if any have."""
    point = exact.point(exact.start)
    places = [
        (exact.model.values_to_rvs[variable].name, entry)
        for variable in exact.model.value_vars
        for entry in range(point[variable.name].size)
    ]
    for index, *chains in opposite_signs(draws):
        name, entry = places[index]
        means = group(idata, "posterior")[name].mean("draw").values.reshape(len(draws), -1)
        label = f"{name}[{entry}]" if means.shape[1] > 1 else name
        peaks = " and ".join(f"{means[chain, entry]:.2f} in chain {chain}" for chain in chains)
        return (
            f"The chains sit at two peaks, so their mean is of no use: {label} is {peaks}. If a "
            "factor's links all take either sign, the data cannot tell it from its mirror image. "
            "Give one strong link a prior that keeps it positive."
        )
    return None
