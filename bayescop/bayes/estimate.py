"""A Bayesian fit: sample, adjust, and say what went wrong."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayescop.base.specification import Guess
from bayescop.bayes.convergence import convergence_problems, posterior_problems
from bayescop.bayes.draws import Draws
from bayescop.bayes.joint_prior import JointPrior
from bayescop.bayes.priors import Prior
from bayescop.bayes.stretch import adjust_draws
from bayescop.estimators.coordinates import Coordinates, to_scales
from bayescop.estimators.estimate import Problem
from bayescop.estimators.objective import Objective
from bayescop.inference.budget import Budget, for_curve
from bayescop.inference.chains import Sampling
from bayescop.inference.mode import GRADIENTS_TO_MAXIMUM, Mode
from bayescop.inference.peaks import find_peaks
from bayescop.inference.run import draw_posterior
from bayescop.options import require_room
from bayescop.progress import begin


def fit_posterior(
    objective: Objective,
    guess: Guess,
    priors: Sequence[Prior],
    sampling: Sampling,
    sandwich: bool,
    description: str,
    budget: Budget,
    rng: np.random.Generator,
) -> tuple[Draws, list[Problem]]:
    """Draw from the posterior; with `sandwich`, stretch the draws to the sandwich covariance."""
    log_prior = JointPrior(priors)
    exact = objective.on(log_prior.coordinates, log_prior)
    values_at = log_prior.coordinates.values_at
    start, bounds = log_prior.start(guess.start)
    require_room(draws=sampling.chains * sampling.draws, parameters=len(start))
    others = [log_prior.start(other)[0] for other in guess.other_starts]
    if sampling.takes_curve:
        budget = for_curve(budget, GRADIENTS_TO_MAXIMUM * exact.seconds, len(start))
    peaks = find_peaks(exact, [start, *others], bounds, sandwich, budget)
    posterior = draw_posterior(exact, peaks, sampling, budget, rng)
    chains = posterior.chains
    if sampling.takes_curve and posterior.has_markov_chains:
        description += ", sampled as the curve did not fit"
    adjusted = None
    if sandwich:
        begin("Adjustment")
        is_pairwise = objective.structure.traits.times_counted > 1
        each = [
            adjust_draws(own.draws, mode, exact.bias_from_ranks(mode.x), is_pairwise)
            for mode, own in posterior.parts
        ]
        adjusted = values_at(posterior.mixed([stretched for stretched, _ in each]))
        description += next((f" ({shortfall})" for _, shortfall in each if shortfall), "")
    log_prior_over_proposal = None
    if chains.log_proposal is not None:
        with np.errstate(all="ignore"):
            log_priors = log_prior(chains.pooled)[0].reshape(chains.log_proposal.shape)
        log_prior_over_proposal = log_priors - chains.log_proposal
    draws = Draws(
        objective.specification,
        description,
        values_at(chains.draws),
        adjusted,
        {prior.unknown: prior.on_scale for prior in priors},
        log_prior_over_proposal,
        None if sampling.takes_curve else chains.statistics,
        posterior.check.sd,
        None if chains.warmup is None else values_at(chains.warmup),
    )
    mode = peaks[0].mode
    if not _mean_fits(draws, exact, mode):
        draws = replace(draws, mode=values_at(mode.x))
    problems = posterior_problems(posterior, sampling)
    if draws.sample_stats is not None:
        problems += convergence_problems(draws.mixing, draws.sample_stats)
    return draws, problems


def _mean_fits(draws: Draws, exact: Objective, mode: Mode) -> bool:
    """Whether the parameters' means are as likely as a usual draw. On a ridge they are not."""
    on_scales = Coordinates.on_scales(draws.specification.unknowns)
    assert isinstance(mode.rule.density, Objective)
    likelihood = mode.rule.density.on(on_scales)
    at_mode, at_mean = (
        likelihood.value(on_scales.join(to_scales(point)))
        for point in (exact.coordinates.values_at(mode.x), draws.point)
    )
    return at_mode - at_mean <= (1 + len(mode.x)) / 2
