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
from bayescop.bayes.mirrors import (
    fold,
    opposite_signs,
    possible_mirrors,
    true_mirrors,
    with_majority,
)
from bayescop.bayes.own_model import OwnModel
from bayescop.bayes.pymc_nuts import foreign_option, is_nearly_normal, run_nuts
from bayescop.bayes.samplers import STEPS
from bayescop.bayes.surrogates import sample_checked
from bayescop.compat import InferenceData, group
from bayescop.estimators.log_weights import MOST_SD_BEFORE_SAMPLING, log_weight_problems
from bayescop.estimators.mode import Mode, find_mode
from bayescop.estimators.objective import LogDensity
from bayescop.notices import FitWarning, warn
from bayescop.options import read_chains, read_count, require_room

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
    **sampler
        Other arguments of `pm.sample`. `tune` is 150 where the posterior is nearly normal.

    Returns
    -------
    InferenceData
        What `pm.sample` returns. The posterior's attribute `log_weight_sd` is as in `Fit`. If the
        draws were widened, the plain ones are in the group `unadjusted_posterior`.

    Raises
    ------
    ValueError
        If the scores are heavily tied; or if they are ranks, and the draws cannot be widened.

    Warns
    -----
    FitWarning
        If the check fails; if the chains sit at two peaks; or if the model has to be sampled on the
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
    reason = _why_no_mode(exact)
    mode, mirrors, adjustment = None, list[Mask](), None
    if not reason:
        reason = _prepare(exact, sampler, rng)
        if adjusts:
            adjustment = Adjustment(exact, tables, adjust is True, clusters)
        candidates = possible_mirrors(exact)
        if adjusts or candidates or not reason:
            mode, mirrors = _settled_mode(exact, candidates)
    returns_idata = sampler.get("return_inferencedata", True)
    if mirrors and returns_idata:  # Chains at mirror images would seem not to have converged.
        options["compute_convergence_checks"] = False

    if mode and not reason:
        idata, plain = _sample_quickly(exact, mode, mirrors, chains, draws, rng, options)
    else:
        if any(density.structure.depth for density in exact.densities):
            slower = f"The copula's exact density is used, which is slower, because {reason}."
            warn(slower, FitWarning)
        idata = pm.sample(draws, model=model, random_seed=random_seed, **options)
        plain = model_draws.coordinates_of(idata, exact) if returns_idata else np.empty(0)
    if not returns_idata:
        return idata

    if mode and mirrors:
        plain = fold(exact, plain, mode.x, mirrors)
        model_draws.set_draws(idata, exact, plain)
        if sampler.get("compute_convergence_checks", True) and not sampler.get("quiet"):
            log_warnings(run_convergence_checks(idata, model))
    if peaks := _two_peaks(idata, exact, plain):
        warn(peaks + (" The draws were not adjusted for ranks." if adjusts else ""), FitWarning)
    elif mode and adjustment:
        stretched, shortfall = adjustment(plain, _curve_for(exact, mode, plain, rng))
        model_draws.set_adjusted_draws(idata, exact, stretched)
        if shortfall:
            warn(f"Intervals may be too narrow, as {shortfall}.", FitWarning)
    model_draws.finish_groups(idata, model, sampler)
    return idata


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


def _settled_mode(exact: OwnModel, candidates: Sequence[Mask]) -> tuple[Mode, list[Mask]]:
    """The peak at which each factor points with the majority of its links, and the mirrors."""
    bounds = np.full(len(exact.start), -np.inf), np.full(len(exact.start), np.inf)
    mode = find_mode(exact, exact.start, bounds, False, MOST_SD_BEFORE_SAMPLING)
    mirrors = true_mirrors(exact, mode, candidates)
    image = with_majority(exact, mode.x, mirrors)
    if (image != mode.x).any():
        mode = find_mode(exact, image, bounds, False, MOST_SD_BEFORE_SAMPLING)
    return mode, mirrors


def _sample_quickly(
    exact: OwnModel,
    mode: Mode,
    mirrors: Sequence[Mask],
    chains: int,
    draws: int,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> tuple[InferenceData, Array]:
    """What `pm.sample` returns on the first surrogate that passes, and the draws' coordinates."""
    gradients = STEPS * chains * draws
    mirrored = np.asarray(np.any([np.zeros(len(mode.x), bool), *mirrors], axis=0))

    def run(surrogate: LogDensity) -> tuple[tuple[InferenceData, Array], Array]:
        idata, plain = run_nuts(exact, surrogate, mode, mirrored, draws, chains, rng, options)
        return (idata, plain), np.concatenate(plain)

    returns_idata = options.get("return_inferencedata", True)
    resample = model_draws.resample if returns_idata else None
    (idata, plain), check = sample_checked(exact, mode, run, gradients, resample)
    for problem in log_weight_problems(check.sd) + check.tail_problems():
        warn(problem.message, FitWarning)
    if returns_idata:
        idata.posterior.attrs["log_weight_sd"] = check.sd
    return idata, plain


def _curve_for(exact: OwnModel, mode: Mode, draws: Array, rng: np.random.Generator) -> Mode:
    """The normal curve at the mode; or at the draws' mean, since a funnel's mode is in its neck."""
    mean = draws.mean(axis=(0, 1))
    if is_nearly_normal(mode.surrogate, mode, rng) or not np.isfinite(exact.value(mean)):
        return mode
    return find_mode(exact, mean, (mean, mean), False)._replace(bounds=mode.bounds)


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
