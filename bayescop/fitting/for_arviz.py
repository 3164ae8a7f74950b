"""A Bayesian fit in ArviZ's groups. Those that take work are computed when they are first read."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.pairwise import FULL
from bayescop.base.specification import Unknown, UnknownValues
from bayescop.bayes.draws import Draws, labelled_draws
from bayescop.bayes.lazy import lazy
from bayescop.bayes.model import OBSERVED, ROW, Dimensions
from bayescop.bayes.predictive import observed_group, predictive_group
from bayescop.bayes.prior_draws import can_draw, draw_priors
from bayescop.bayes.priors import Prior
from bayescop.compat import InferenceData, inference_data
from bayescop.estimators.pointwise import at_draws
from bayescop.fitting.record import Record
from bayescop.options import MOST_VALUES

_PRIOR_DRAWS = 1000
#: About so many draws get a replicate of the whole table.
_REPLICATES = 100


def fit_for_arviz(
    record: Record, draws: Draws, priors: Callable[[], Sequence[Prior]] | None
) -> InferenceData:
    """Without `priors`, their groups are left out; and so is any group that would be too large."""
    u = record.scores.u
    dimensions = Dimensions(u)
    label = partial(labelled_draws, record.specification, draws.on_scale, dimensions)
    chains, length = draws.shape
    groups = {"posterior": label(draws.shown), "observed_data": observed_group(u)}
    if draws.sample_stats is not None:
        groups["sample_stats"] = draws.sample_stats
    if draws.adjusted:
        groups["unadjusted_posterior"] = label(draws.plain)
    if draws.warmup:
        groups["warmup_posterior"] = label(draws.warmup)

    predict = partial(predictive_group, record.specification, u)
    thinned = range(0, length, max(chains * length // _REPLICATES, 1))
    deferred = {"posterior_predictive": predict(lambda: draws.shown, chains, thinned)}
    if record.likelihood == FULL:
        rows = lazy((chains, length, len(u)), partial(_log_likelihood, record, draws))
        likelihood = dimensions.label({OBSERVED: (("chain", "draw", ROW), rows)})
        deferred["log_likelihood"] = likelihood.assign_coords(
            chain=range(chains), draw=range(length)
        )
    if priors:
        deferred["log_prior"] = _log_prior(groups["posterior"], draws, priors)
    if priors and can_draw(record.specification):

        @cache
        def prior_draws() -> UnknownValues:
            return draw_priors(priors(), _PRIOR_DRAWS, np.random.default_rng(0))

        deferred["prior"] = _like(groups["posterior"], cache(lambda: label(prior_draws())))
        deferred["prior_predictive"] = predict(prior_draws, 1, range(_REPLICATES))
    for name, group in deferred.items():
        if all(math.prod(variable.shape) <= MOST_VALUES for variable in group.values()):
            groups[name] = group
    return inference_data(groups)


def _log_likelihood(record: Record, draws: Draws) -> Array:
    flat = {unknown: np.concatenate(values) for unknown, values in draws.shown.items()}
    return at_draws(record.objective(), flat).reshape(*draws.shape, -1)


def _log_prior(
    posterior: xr.Dataset, draws: Draws, priors: Callable[[], Sequence[Prior]]
) -> xr.Dataset:
    """For each variable that has a prior, the sum over its entries."""

    def of_unknown(unknown: Unknown) -> Array:
        (prior,) = (prior for prior in priors() if prior.unknown is unknown)
        return prior.log_density(draws.shown)

    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    variables = {
        unknown.name_on(on_scale) + unknown.suffix: lazy(draws.shape, partial(of_unknown, unknown))
        for unknown, on_scale in draws.on_scale.items()
    }
    return xr.Dataset({name: (tuple(coords), x) for name, x in variables.items()}, coords)


def _like(posterior: xr.Dataset, prior: Callable[[], xr.Dataset]) -> xr.Dataset:
    """The prior's draws, which have the posterior's variables."""

    def values_of(name: object) -> Array:
        return prior()[name].to_numpy()

    variables = {
        name: (x.dims, lazy((1, _PRIOR_DRAWS, *x.shape[2:]), partial(values_of, name)))
        for name, x in posterior.items()
    }
    coords = dict(posterior.coords) | {"chain": [0], "draw": range(_PRIOR_DRAWS)}
    return xr.Dataset(variables, coords)
