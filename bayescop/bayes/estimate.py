"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayescop.base.specification import Guess
from bayescop.bayes.diagnostics import convergence_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.posterior import JointPrior, adjust_draws
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Sampler
from bayescop.estimators.coordinates import Coordinates, to_scales
from bayescop.estimators.estimate import Problem
from bayescop.estimators.mode import Mode, find_mode
from bayescop.estimators.objective import Objective
from bayescop.options import require_room


def fit_posterior(
    objective: Objective,
    guess: Guess,
    priors: Sequence[Prior],
    sampler: Sampler,
    sandwich: bool,
    description: str,
    rng: np.random.Generator,
) -> tuple[Draws, list[Problem]]:
    """Draw from the posterior; with `sandwich`, stretch the draws to the sandwich covariance."""
    log_prior = JointPrior(priors)
    exact = objective.on(log_prior.coordinates, log_prior)
    values_at = log_prior.coordinates.values_at
    start, bounds = log_prior.start(guess)
    require_room(draws=sampler.draws, parameters=len(start))
    mode = find_mode(exact, start, bounds, sandwich, sampler.most_sd)
    chains, check, problems = sampler.sample(exact, mode, rng)
    description += chains.remark
    adjusted = None
    if sandwich:
        is_pairwise = objective.structure.times_counted > 1
        stretched, shortfall = adjust_draws(chains.draws, mode, may_narrow=is_pairwise)
        adjusted = values_at(stretched)
        description += f" ({shortfall})" if shortfall else ""
    draws = Draws(
        objective.specification,
        description,
        values_at(chains.draws),
        adjusted,
        {prior.unknown: prior.on_scale for prior in priors},
        chains.log_prior_over_proposal,
        chains.statistics,
        check.sd,
        None if chains.warmup is None else values_at(chains.warmup),
    )
    if not _mean_fits(draws, exact, mode):
        draws = replace(draws, mode=values_at(mode.x))
    if chains.statistics is not None:
        problems += convergence_problems(draws.mixing, chains.statistics)
    return draws, problems + check.tail_problems()


def _mean_fits(draws: Draws, exact: Objective, mode: Mode) -> bool:
    """Whether the parameters' means are as likely as a usual draw. On a ridge they are not."""
    on_scales = Coordinates.on_scales(draws.specification.unknowns)
    assert isinstance(mode.surrogate, Objective)
    likelihood = mode.surrogate.on(on_scales)
    at_mode, at_mean = (
        likelihood.value(on_scales.join(to_scales(point)))
        for point in (exact.coordinates.values_at(mode.x), draws.point)
    )
    return at_mode - at_mean <= (1 + len(mode.x)) / 2
