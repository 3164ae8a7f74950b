"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence

import numpy as np

from bayescop.bayes.diagnostics import convergence_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.posterior import Posterior
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Sampler
from bayescop.core.specification import Guess
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.estimators.objective import Objective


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
    posterior = Posterior(objective, priors)
    normal, filling = posterior.approximate(guess, adjust), posterior.coordinates.filling
    plain, log_base, statistics = sampler(posterior, normal, rng)
    centre = plain.mean(axis=(0, 1))
    draws = Draws(
        objective.specification,
        description,
        filling(plain),
        None if normal.stretch is None else filling(centre + (plain - centre) @ normal.stretch.T),
        {prior.unknown: prior.on_scale for prior in priors},
        log_base,
        statistics,
    )
    if statistics is None:
        return draws, [] if normal.converged else [NOT_CONVERGED]
    return draws, convergence_problems(draws.mixing, statistics)
