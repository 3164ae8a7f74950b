"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.specification import Guess
from bayescop.bayes.diagnostics import convergence_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.posterior import JointPrior, adjust_draws
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Chains, Sampler
from bayescop.bayes.surrogates import MOST_SD_BEFORE_SAMPLING, Check, sample_checked
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.log_weights import MOST_SD
from bayescop.estimators.mode import find_mode
from bayescop.estimators.objective import Objective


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
    most_sd = MOST_SD_BEFORE_SAMPLING if sampler.gradients else MOST_SD
    mode = find_mode(exact, start, bounds, sandwich, most_sd)

    def draw(surrogate: Any) -> tuple[Chains, Array]:
        chains = sampler.draw(surrogate, mode, rng)
        return chains, np.concatenate(chains.draws)

    if sampler.gradients:
        chains, check = sample_checked(exact, mode, draw, sampler.gradients)
    else:
        chains = sampler.draw(exact, mode, rng)
        check = Check(mode.log_weight_sd)
    plain, log_prior_over_proposal, statistics = chains
    pairwise = objective.structure.times_counted > 1
    draws = Draws(
        objective.specification,
        description,
        values_at(plain),
        values_at(adjust_draws(plain, mode, may_narrow=pairwise)) if sandwich else None,
        {prior.unknown: prior.on_scale for prior in priors},
        log_prior_over_proposal,
        statistics,
        check.sd,
    )
    if statistics is None:
        return draws, [] if mode.is_maximum else [NOT_CONVERGED]
    return draws, convergence_problems(draws.mixing, statistics) + check.tail_problems()
