"""The sketch of many free factors, against the posterior that it stands for."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.base.copula import prepare_for_data, specify
from bayescop.bayes.joint_prior import JointPrior
from bayescop.bayes.priors import choose_priors
from bayescop.estimators.likelihood import Likelihood
from bayescop.inference.log_density import Tilted
from bayescop.inference.mode import find_mode
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data

LOADINGS = np.column_stack([np.full(8, 0.6), np.linspace(-0.5, 0.5, 8), np.resize([0.2, -0.2], 8)])


def sketched(copula, table):
    scores = to_scores(table, "auto", None, None)
    summary = summarise_data(scores)
    specification = specify(prepare_for_data(copula, summary), 8)
    guess = specification.guess(summary)
    prior = JointPrior(choose_priors(specification, guess, None))
    exact = Likelihood(specification, scores).on(prior.coordinates, prior)
    mode = find_mode(exact, *prior.start(guess.start), False)
    return mode, mode.rule.density.sketch(mode.x, mode.root, mode.normal_draws())


def check_gradient(sketch, x):
    steps = 1e-6 * np.eye(len(x))
    slopes = (sketch.totals(x + steps)[0] - sketch.totals(x - steps)[0]) / 2e-6
    assert_allclose(sketch.total(x)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("nu", "levels", "most_sd"), [(np.inf, None, 0.1), (5, None, 0.7), (np.inf, 5, 0.7)]
)
def test_it_follows_the_posterior_where_the_normal_curve_does_not(nu, levels, most_sd):
    u = bc.EllipticalFactorCopula(LOADINGS, nu=nu).rvs(600, random_state=1)
    copula = bc.EllipticalFactorCopula(factors=3, nu=None if nu == 5 else nu)
    mode, sketch = sketched(copula, np.floor(levels * u) if levels else u)
    noise = np.random.default_rng(1).standard_normal((40, len(mode.x)))
    draws = mode.x + noise @ mode.root
    truth = mode.rule.density.totals(draws)[0]
    of_curve = np.std(truth + (noise**2).sum(axis=1) / 2)
    assert np.std(truth - sketch.totals(draws)[0]) < min(most_sd, of_curve / 2)
    check_gradient(sketch, draws[0])


def test_a_strong_skew_counts_as_one_more_factor():
    u = bc.Skewed(bc.EllipticalFactorCopula(LOADINGS, nu=40), 6).rvs(600, random_state=1)
    mode, sketch = sketched(bc.Skewed(bc.EllipticalFactorCopula(factors=3, nu=None)), u)
    draws = np.array([*islice(mode.normal_draws(), 32, 72)])
    assert np.std(mode.rule.density.totals(draws)[0] - sketch.totals(draws)[0]) < 0.7
    check_gradient(sketch, draws[0])


def test_links_have_none():
    u = bc.EllipticalFactorCopula(LOADINGS).rvs(100, random_state=1)
    assert sketched(bc.FactorCopula(bc.Frank()), u)[1] is None


def test_a_tilt_cannot_outweigh_the_prior_far_out():
    u = bc.EllipticalFactorCopula(LOADINGS).rvs(100, random_state=1)
    mode, sketch = sketched(bc.EllipticalFactorCopula(factors=3), u)
    tilted = Tilted(sketch, mode.rule.density, mode.x[None], mode.away_from_ends)
    tilted._slope += 5
    far = mode.x + np.outer([20, 25], np.eye(len(mode.x))[0])
    assert np.diff(tilted.totals(far)[0]) < 0
    check_gradient(tilted, mode.x)
