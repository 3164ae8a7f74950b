"""`bc.Copula` inside users' own models."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import kendalltau

import bayescop as bc
from tests.support import assert_uniform_margins, differences

TAUS = np.array([0.3, 0.5, 0.6, 0.7])
TRUE = bc.FactorCopula(bc.Gumbel(tau=TAUS))
U = TRUE.rvs(300, random_state=1)
QUICK = {"draws": 150, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK["compute_convergence_checks"] = False


def gumbel_model(observed=U):
    with pm.Model(coords={"asset": list("abcd"), "day": range(len(observed))}) as model:
        tau = pm.Beta("tau", 2, 2, dims="asset")
        copula = bc.FactorCopula(bc.Gumbel(tau=tau))
        bc.Copula("u", copula, observed=observed, dims=("day", "asset"))
    return model


def assert_recovers(draws, truth):
    assert (abs(draws.mean(("chain", "draw")) - truth) < 4 * draws.std(("chain", "draw"))).all()
    assert (draws.std(("chain", "draw")) < 0.15).all()


@pytest.mark.parametrize(
    ("make", "at"),
    [
        (lambda x: bc.FactorCopula(bc.StudentT(tau=x[:4], nu=x[4])), [0.3, 0.5, -0.2, 0.7, 5]),
        (lambda x: bc.FactorCopula(bc.Joe(tau=x[:4], rotation=180)), [0.3, 0.5, 0.2, 0.7]),
        (
            lambda x: bc.FactorCopula(
                [bc.Frank(tau=x[0]), bc.BB1(x[1], x[2]), bc.Clayton(2), bc.Independence()]
            ),
            [0.4, 0.5, 1.5],
        ),
        (lambda x: bc.FactorCopula(bc.Frank(x[0] * np.linspace(0, 3, 20)[:, None], dim=4)), [2.0]),
    ],
)
def test_logp_and_its_gradient_are_the_frozen_copulas(make, at):
    x, u = pt.vector("x", shape=(len(at),)), pt.dmatrix("u")
    logp = pm.logp(bc.Copula.dist(make(x)), u)
    function = pytensor.function([x, u], [logp, *pt.grad(logp.sum(), [x, u])])
    value, in_x, in_u = function(at, U[:20])
    assert_allclose(value, make(np.array(at)).logpdf(U[:20]), atol=1e-9)
    assert_allclose(in_x, differences(lambda y: make(y).logpdf(U[:20]).sum(), at), 1e-4, 1e-3)
    assert_allclose(in_u, differences(make(np.array(at)).logpdf, U[:20], 1e-6), 1e-3, 1e-3)


def test_a_family_on_its_own():
    theta = pt.dscalar()
    logp = pm.logp(bc.Copula.dist(bc.Clayton(theta)), U[:, :2])
    assert_allclose(logp.eval({theta: 2}), bc.Clayton(2).logpdf(U[:, :2]))


@pytest.mark.parametrize("name", ["theta", "tau"])
def test_bad_values_give_minus_infinity(name):
    x, u = pt.vector(shape=(2,)), pt.dmatrix()
    logp = pm.logp(bc.Copula.dist(bc.FactorCopula(bc.Gumbel(**{name: x}))), u)
    function = pytensor.function([x, u], [logp, pt.grad(logp.sum(), x)])
    good = [1.5, 2] if name == "theta" else [0.3, 0.5]
    for bad in -0.5, np.nan, np.inf:
        value, gradient = function([good[0], bad], [[0.2, 0.3]])
        assert_array_equal(value, -np.inf)
        assert not np.isnan(gradient).any()
    value, _ = function(good, [[0.2, 0.3], [0, 0.3], [0.2, 1.2]])
    assert_array_equal(np.isneginf(value), [False, True, True])


def test_draws_follow_the_copula_and_their_seed():
    variable = bc.Copula.dist(TRUE, size=5000)
    first, second = pm.draw(variable, 2, random_seed=1)
    assert_uniform_margins(first)
    assert abs(kendalltau(*first.T[2:]).statistic - TRUE.kendall_tau()[2, 3]) < 0.03
    assert not (first == second).any()
    assert_array_equal(pm.draw(variable, random_seed=1), first)


@pytest.mark.parametrize(
    ("copula", "options", "shape"),
    [
        (TRUE, {}, (4,)),
        (TRUE, {"size": (2, 3)}, (2, 3, 4)),
        (bc.FactorCopula(bc.Frank(3)), {"shape": (5, 6)}, (5, 6)),
        (bc.FactorCopula(bc.Frank(np.ones((7, 3)))), {}, (7, 3)),
        (bc.Frank([1, 2, 3]), {"size": (2, 3)}, (2, 3, 2)),
        (bc.Independence(), {"size": 3}, (3, 2)),
    ],
)
def test_shapes(copula, options, shape):
    variable = bc.Copula.dist(copula, **options)
    draw = pm.draw(variable, random_seed=1, mode="FAST_COMPILE")
    assert variable.type.shape == draw.shape == shape
    assert_allclose(pm.logp(variable, draw).eval(mode="FAST_COMPILE"), copula.logpdf(draw))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_pymc_samples_in_other_processes(start):
    with gumbel_model(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
        idata = pm.sample(nuts_sampler="pymc", cores=2, mp_ctx=start, **QUICK)
    assert_recovers(idata.posterior["tau"], TAUS)


@pytest.mark.slow
def test_the_workflow_with_nutpie():
    with gumbel_model(pd.DataFrame(U)):
        idata = pm.sample(nuts_sampler="nutpie", **QUICK)
        pm.compute_log_likelihood(idata, progressbar=False)
        prior = pm.sample_prior_predictive(5, random_seed=1).prior_predictive["u"]
        later = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert_recovers(idata.posterior["tau"], TAUS)
    assert prior.dims[2:] == ("day", "asset")
    loo = az.loo(idata)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - TRUE.logpdf(U).sum()) < 8
    replicates = later.posterior_predictive["u"].to_numpy().reshape(-1, 4)
    assert_allclose(np.corrcoef(replicates.T), TRUE.spearman_rho(), atol=0.1)


@pytest.mark.slow
def test_a_regression_on_tau_with_data_that_change():
    x = np.linspace(-2, 2, 400)
    u = bc.FactorCopula(bc.Frank(tau=expit(0.8 * x)[:, None], dim=5)).rvs(random_state=1)
    with pm.Model() as model:
        covariate, observed = pm.Data("x", x), pm.Data("observed", u)
        tau = pm.math.sigmoid(pm.Normal("slope") * covariate)[:, None]
        bc.Copula("u", bc.FactorCopula(bc.Frank(tau=tau)), observed=observed)
        idata = pm.sample(nuts_sampler="pymc", cores=1, **QUICK)
        assert_recovers(idata.posterior["slope"], 0.8)
        pm.set_data({"x": [-3.0, 3.0], "observed": u[:2]})
        later = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    weak, strong = np.moveaxis(later.posterior_predictive["u"].to_numpy().reshape(-1, 2, 5), 1, 0)
    assert np.corrcoef(weak.T)[0, 1] < 0.2 < 0.9 < np.corrcoef(strong.T)[0, 1]
    frozen = bc.FactorCopula(bc.Frank(tau=expit([[-3], [3]])))
    logp = model.compile_logp(model["u"])({"slope": 1.0})
    assert_allclose(logp, frozen.logpdf(u[:2]).sum())


@pytest.mark.slow
def test_a_latent_copula_has_its_own_law():
    with pm.Model():
        bc.Copula("u", bc.FactorCopula(bc.Gaussian([0.8, 0.8, -0.6])))
        idata = pm.sample(nuts_sampler="pymc", cores=1, **QUICK | {"draws": 1500})
    draws = idata.posterior["u"].to_numpy().reshape(-1, 3)
    assert_allclose(draws.std(axis=0), 12**-0.5, atol=0.02)
    assert_allclose(np.corrcoef(draws.T)[0], 6 / np.pi * np.arcsin([0.5, 0.32, -0.24]), atol=0.07)


@pytest.mark.parametrize(
    ("copula", "observed", "error", "message"),
    [
        (TRUE, U * 2, ValueError, "pseudo_obs"),
        (TRUE, U[:, :3], ValueError, "4 variables, but the data have 3"),
        (bc.FactorCopula(bc.Gumbel()), U, ValueError, "no value for theta"),
        (bc.FactorCopula(bc.Gumbel(np.full((7, 4), 2))), U, ValueError, "7 rows"),
        (bc.Gumbel, U, TypeError, "Call the class"),
    ],
)
def test_bad_input_names_its_cause(copula, observed, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        bc.Copula("u", copula, observed=observed)
