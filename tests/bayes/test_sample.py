"""`bc.sample`, against `fit` and against grids of the exact posterior."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import bayescop as bc

QUICK = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
QUICK |= {"compute_convergence_checks": False}
U = bc.pseudo_obs(bc.FactorCopula(bc.Gumbel(tau=0.5, dim=5)).rvs(300, random_state=1))


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"site": list("abcde")}) as model:
        tau = pm.Uniform("tau", dims="site", initval=np.full(5, 0.3))
        pm.Deterministic("mean", tau.mean())
        bc.Copula("u", bc.FactorCopula(bc.Gumbel(tau=tau)), observed=U)
    return model


def assert_follows(draws, grid, heights):
    masses = softmax(heights)
    mean = masses @ grid
    spread = np.sqrt(masses @ (grid - mean) ** 2)
    assert_allclose(draws.mean(), mean, atol=0.2 * spread)
    assert_allclose(draws.std(), spread, rtol=0.15)


def test_it_gives_what_fit_does_with_and_without_the_adjustment(model):
    seen = []
    options = {"target_accept": 0.85, "callback": lambda trace, draw: seen.append(draw)}
    idata = bc.sample(600, model=model, **options, **QUICK)
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), U, chains=2, random_seed=1, progressbar=False)
    assert len(seen) == 2 * (150 + 600)
    assert 0 < idata.posterior.attrs["log_weight_sd"] < 0.1
    assert idata.posterior["site"].values.tolist() == list("abcde")
    for name in "posterior", "unadjusted_posterior":
        ours, theirs = (np.concatenate(x[name]["tau"].values) for x in (idata, fit.idata))
        assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.005)
        assert_allclose(idata[name]["mean"].values.ravel(), ours.mean(axis=1))
        assert_allclose(ours.mean(axis=1).std(), theirs.mean(axis=1).std(), rtol=0.12)
    assert idata.posterior["mean"].std() > 1.3 * idata.unadjusted_posterior["mean"].std()


@pytest.mark.slow
def test_a_regression_on_tau_in_other_processes():
    x, grid = np.linspace(-2, 2, 300)[:, None], np.linspace(0, 0.8, 81)

    def copula(tau):
        return bc.FactorCopula(bc.Frank(tau=tau, dim=5))

    u = copula(expit(0.4 * x)).rvs(random_state=1)
    with pm.Model():
        bc.Copula("u", copula(pm.math.sigmoid(pm.Normal("slope", 0, 0.2) * x)), observed=u)
        idata = bc.sample(400, **QUICK | {"cores": 2, "mp_ctx": "spawn"})
    heights = [copula(expit(b * x)).logpdf(u).sum() + stats.norm.logpdf(b, 0, 0.2) for b in grid]
    assert idata.posterior.attrs["log_weight_sd"] > 0
    assert_follows(idata.posterior["slope"], grid, heights)


@pytest.mark.slow
def test_a_joint_distribution_moves_the_scores_too():
    copula, grid = bc.FactorCopula(bc.Gumbel(2, dim=5)), np.linspace(0.8, 1.2, 81)
    x = stats.norm.ppf(copula.rvs(300, random_state=1))
    with pm.Model():
        bc.Joint("x", copula, pm.Normal.dist(0, pm.Uniform("sigma", 0.5, 2), shape=5), observed=x)
        idata = bc.sample(400, **QUICK)
        with pytest.raises(ValueError, match="A Joint infers its margins"):
            bc.sample(adjust=True)
    margins = [stats.norm(0, sigma) for sigma in grid]
    heights = [copula.logpdf(own.cdf(x)).sum() + own.logpdf(x).sum() for own in margins]
    assert idata.posterior.attrs["log_weight_sd"] > 0
    assert_follows(idata.posterior["sigma"], grid, heights)


def test_moves_in_tau_have_the_posterior_of_a_grid_up_to_the_end_of_the_range():
    def copula(tau):
        return bc.FactorCopula([bc.Frank(tau=tau), *[bc.Frank(tau=0.2)] * 3])

    u, grid = copula(0.95).rvs(300, random_state=1), 0.4 + 0.6 * (np.arange(60) + 0.5) / 60
    with pm.Model():
        bc.Copula("u", copula(pm.Uniform("tau", 0.4, 1)), observed=u)
        idata = bc.sample(300, **QUICK)
    heights = [copula(tau).logpdf(u).sum() for tau in grid]
    assert heights[-1] > max(heights) - 2
    assert "NUTS on the surface: accepted" in idata.posterior.attrs["route"]
    assert_follows(idata.posterior["tau"], grid, heights)


def test_another_sampler_gets_the_exact_density(model):
    with pytest.warns(bc.FitWarning, match="exact density is used.*step= was given"):
        idata = bc.sample(10, model=model, tune=5, step=pm.Metropolis(model=model), **QUICK)
    assert idata.posterior["tau"].shape == (2, 10, 5)
    assert "unadjusted_posterior" in idata


def test_a_regression_with_data_containers_and_dims():
    x = np.linspace(-1, 1, 300)
    u = bc.FactorCopula(bc.Frank(tau=expit(0.8 * x[:, None]), dim=4)).rvs(random_state=1)
    with pm.Model(coords={"site": list("abcd"), "row": range(300)}):
        level = pm.Normal("level", dims="site")
        tau = pm.math.sigmoid(level + pm.Normal("slope") * pm.Data("x", x, dims="row")[:, None])
        bc.Copula("u", bc.FactorCopula(bc.Frank(tau=tau)), observed=u, dims=("row", "site"))
        slope = bc.sample(150, adjust=True, **QUICK).posterior["slope"]
    assert abs(slope.mean() - 0.8) < 3 * slope.std() < 0.5
