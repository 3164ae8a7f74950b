"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence

import numpy as np

from bayescop.bayes.diagnostics import convergence_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.posterior import Posterior
from bayescop.bayes.priors import Prior
from bayescop.bayes.samplers import Sampler
from bayescop.core.specification import Guess, Specification
from bayescop.estimators.estimate import NOT_CONVERGED, Problem
from bayescop.margins.scores import Scores


def fit_posterior(
    specification: Specification,
    scores: Scores,
    guess: Guess,
    priors: Sequence[Prior],
    sampler: Sampler,
    adjust: bool,
    rng: np.random.Generator,
) -> tuple[Draws, list[Problem]]:
    """Draw from the posterior; with `adjust`, allow for the margins having been estimated."""
    posterior = Posterior(specification, scores, priors)
    normal, filling = posterior.approximate(guess, adjust), posterior.coordinates.filling
    plain, log_base, statistics = sampler(posterior, normal, rng)
    centre = plain.mean(axis=(0, 1))
    kind = "Laplace" if statistics is None else "NUTS"
    draws = Draws(
        specification,
        f"{kind} posterior, " + (f"adjusted for {scores.source}" if adjust else "unadjusted"),
        filling(plain),
        None if normal.stretch is None else filling(centre + (plain - centre) @ normal.stretch.T),
        {prior.unknown: prior.on_scale for prior in priors},
        log_base,
        statistics,
    )
    if statistics is None:
        return draws, [] if normal.converged else [NOT_CONVERGED]
    return draws, convergence_problems(draws.mixing, statistics)
