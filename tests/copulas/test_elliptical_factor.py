import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.multivariate.factor_rotation import rotate_factors

import bayescop as bc
from bayescop.bayes.joint_prior import JointPrior
from bayescop.bayes.priors import choose_priors
from bayescop.copulas.elliptical import rotation
from bayescop.estimators.likelihood import Likelihood
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data
from tests.support import assert_gradients, assert_matches_simulation, differences

LOADINGS = np.array([[0.8, 0.3], [0.7, 0.4], [0.85, 0.1], [0.6, -0.5], [0.5, -0.6], [-0.7, 0.3]])
MATRIX = LOADINGS @ LOADINGS.T + np.diag(1 - (LOADINGS**2).sum(axis=1))
CANONICAL = rotation.upright(rotation.canonical(LOADINGS))
NUS = pytest.mark.parametrize("nu", [np.inf, 3.5])


def sample(nu=np.inf, rows=800):
    return bc.EllipticalFactorCopula(LOADINGS, nu=nu).rvs(rows, random_state=1)


@NUS
def test_the_density_is_scipys(nu):
    u = sample(rows=20)
    margin, joint = stats.t(nu), stats.multivariate_t(shape=MATRIX, df=nu)
    expected = joint.logpdf(margin.ppf(u)) - margin.logpdf(margin.ppf(u)).sum(axis=1)
    assert_allclose(bc.EllipticalFactorCopula(LOADINGS, nu=nu).logpdf(u), expected, atol=1e-8)


@NUS
def test_gradients_and_simulation(nu):
    copula = bc.EllipticalFactorCopula(LOADINGS, nu=nu)
    assert_gradients(copula, sample(rows=5), 1e-6)
    assert_matches_simulation(copula)


def test_loadings_may_vary_by_row():
    u, each = sample(rows=3), LOADINGS * np.array([0.3, 0.7, 1])[:, None, None]
    expected = [
        bc.EllipticalFactorCopula(x, nu=4).logpdf(row) for x, row in zip(each, u, strict=True)
    ]
    assert_allclose(bc.EllipticalFactorCopula(each, nu=4).logpdf(u), expected)


def test_a_rare_event_keeps_its_digits():
    limit = stats.norm.ppf(1e-4)
    exact = integrate.quad(
        lambda v: stats.norm.pdf(v) * stats.norm.cdf((limit - 0.7 * v) / 0.51**0.5) ** 10, -12, 0,
        epsabs=0,
    )[0]  # fmt: skip
    assert_allclose(bc.EllipticalFactorCopula(0.7, dim=10).cdf([1e-4] * 10), exact, 1e-6)
    two = bc.EllipticalFactorCopula(np.tile([0.7 * 0.6, 0.7 * 0.8], (10, 1)))
    assert_allclose(two.cdf([1e-4] * 10), exact, 0.03)


@given(st.integers(0, 1000), st.integers(2, 4))
def test_rotations_keep_the_model_and_meet_their_conventions(seed, factors):
    loadings = np.random.default_rng(seed).uniform(-0.49, 0.49, (9, factors))
    canonical, simple = rotation.canonical(loadings), rotation.varimax(loadings)
    for turned in canonical, simple:
        assert_allclose(turned @ turned.T, loadings @ loadings.T, atol=1e-12)
    core = canonical.T / rotation.uniquenesses(loadings) @ canonical
    assert_allclose(core, np.diag(np.sort(core.diagonal())[::-1]), atol=1e-10)
    assert_allclose(rotate_factors(simple + 1e-6, "varimax")[0], simple, atol=1e-3)


@pytest.mark.parametrize("method", ["mpl", "laplace", "wls", "pairwise"])
@pytest.mark.parametrize("nu", [np.inf, None])
def test_every_method_gives_the_canonical_loadings(method, nu):
    fit = bc.fit(
        bc.EllipticalFactorCopula(factors=2, nu=nu), sample(nu or 4), method, random_seed=1
    )
    assert (abs(fit.params["loadings"] - CANONICAL) < 3.5 * fit.stderr["loadings"]).all()
    assert fit.stderr["loadings"].max() < 0.06
    assert_allclose(fit.copula.loadings, fit.params["loadings"], atol=0.01)
    if nu is None:
        assert abs(fit.params["nu"] - 4) < 3 * fit.stderr["nu"] < 2


@pytest.mark.slow
def test_nuts_mixes_and_ignores_the_order_of_the_columns():
    u, order, model = sample(rows=400), [3, 5, 1, 0, 4, 2], bc.EllipticalFactorCopula(factors=2)
    posterior = bc.fit(model, u[:, order], chains=2, tune=200, progressbar=False, random_seed=1)
    assert posterior.summary()["r_hat"].max() <= 1.01
    assert (posterior.idata.posterior["uniquenesses"] > 0).all()
    for other in bc.fit(model, u, "mpl").params["loadings"], bc.structure_analysis(u, 2).loadings:
        gaps = abs(posterior.params["loadings"] - np.array(other)[order])
        assert (gaps < posterior.stderr["loadings"]).all()
    first, second = (bc.fit(model, x, "mpl").params["loadings"].values for x in (u, u[:, order]))
    assert_allclose(first[order], second, atol=1e-4)


def posterior_of(model, u):
    scores = to_scores(u, "uniform")
    specification = model._with_reference(model._reference_for(summarise_data(scores)))._specify(
        u.shape[1]
    )
    priors = choose_priors(specification, specification.guess(summarise_data(scores)), None)
    log_prior = JointPrior(priors)
    return Likelihood(specification, scores).on(log_prior.coordinates, log_prior)


def test_the_posteriors_gradient_is_right():
    posterior = posterior_of(bc.EllipticalFactorCopula(factors=3, nu=None), sample(rows=30))
    y = np.random.default_rng(1).normal(0, 0.6, 16)
    assert_allclose(posterior.total(y)[1], differences(posterior.value, y), 1e-6, 1e-6)


def test_the_prior_treats_pivots_like_other_variables():
    posterior = posterior_of(bc.EllipticalFactorCopula(factors=3), sample(rows=30))
    unknown_values = {
        p.unknown: p.parameter(pm.draw(p.distribution, 8000, 1, mode="FAST_COMPILE"))
        for p in posterior.log_prior.priors
    }
    loadings = posterior.specification.blocks[0].matrix(unknown_values)
    for unique in rotation.uniquenesses(loadings).T:
        assert stats.kstest(unique, stats.beta(2, 1.5).cdf).pvalue > 1e-3
    squares = ((loadings @ loadings.mT) ** 2).mean(axis=0)[np.triu_indices(6, 1)]
    assert_allclose(squares, (3 / 7) ** 2 / 3, 0.08)


@pytest.mark.parametrize(
    "options", [{"factors": 2, "rotation": "varimax", "nu": None}, {"pattern": 1 - np.eye(6, 2, 1)}]
)
def test_a_fit_is_saved_checked_and_has_a_model(options, tmp_path):
    fit = bc.fit(bc.EllipticalFactorCopula(**options), sample(5, 500), "laplace", random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert bc.tail_check(loaded, replicates=100, random_seed=1).passed == ("nu" in options)
    drawn = pm.draw(loaded.model["loadings"], 3, random_seed=1)
    assert drawn.shape == (3, 6, 2)
    assert (drawn[:, 0, 1] == 0).all() == ("pattern" in options)


def test_a_users_model_gives_minus_infinity_for_a_negative_uniqueness():
    with pm.Model() as model:
        copula = bc.EllipticalFactorCopula(pm.Flat("l", shape=(6, 2)), nu=pm.Flat("nu"))
        bc.Copula("u", copula, observed=sample(rows=9))
    logp = model.compile_logp()
    expected = bc.EllipticalFactorCopula(LOADINGS, nu=4).logpdf(sample(rows=9)).sum()
    assert_allclose(logp({"l": LOADINGS, "nu": 4.0}), expected)
    assert logp({"l": 1.2 * LOADINGS, "nu": 4.0}) == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loadings": [[0.8, 0.8], [0.1, 0.1]]}, "variable 0 sum to 1.28"),
        ({"factors": 4}, "at most 3"),
        ({"nu": 0}, "nu must lie"),
        ({"rotation": "quartimax"}, "'canonical'.*'varimax'"),
        ({"pattern": np.ones((6, 2))}, "does not identify"),
        ({"pattern": np.eye(6, 1) * 0.5}, "1 where a loading"),
        ({"pattern": np.ones((6, 1)), "factors": 2}, r"shape \(6, 1\)"),
    ],
)
def test_bad_models_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bc.fit(bc.EllipticalFactorCopula(**options), sample(rows=50))
