"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescop.bayes.diagnostics import convergence_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.posterior import LogPrior, adjust_draws
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Chains, Sampler
from bayescop.core.specification import Guess
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.objective import Objective
from bayescop.estimators.peak import BEFORE_SAMPLING, MOST_SPREAD, find_peak, sample_checked
from bayescop.kernels.formula import Array


def fit_posterior(
    objective: Objective,
    guess: Guess,
    priors: Sequence[Prior],
    sampler: Sampler,
    adjust: bool,
    description: str,
    rng: np.random.Generator,
) -> tuple[Draws, list[Problem]]:
    """Draw from the posterior; with `adjust`, stretch the draws to the sandwich covariance."""
    log_prior = LogPrior(priors)
    exact, filling = objective.on(log_prior.coordinates, log_prior), log_prior.coordinates.filling
    most_spread = BEFORE_SAMPLING if sampler.gradients else MOST_SPREAD
    peak = find_peak(exact, *log_prior.start(guess), adjust, most_spread)

    def draw(stand_in: Any) -> tuple[Chains, Array]:
        chains = sampler.draw(stand_in, peak, rng)
        return chains, np.concatenate(chains.draws)

    if sampler.gradients:
        (plain, log_base, statistics), spread = sample_checked(exact, peak, draw, sampler.gradients)
    else:
        (plain, log_base, statistics), spread = draw(peak.stand_in)[0], peak.spread
    pairwise = objective.structure.overlap > 1
    draws = Draws(
        objective.specification,
        description,
        filling(plain),
        filling(adjust_draws(plain, peak, may_narrow=pairwise)) if adjust else None,
        {prior.unknown: prior.on_scale for prior in priors},
        log_base,
        statistics,
        spread,
    )
    if statistics is None:
        return draws, [] if peak.is_summit else [NOT_CONVERGED]
    return draws, convergence_problems(draws.mixing, statistics)
