"""Fits of the linear models and their limits, by every kind of likelihood."""

from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayescop as bc
from bayescop.estimators.moments import spearman

ALPHA = np.array([1.4, 1.8, 1.8, 2.4, 2.0])
THETA = np.array(
    [
        [0.05, 0.85, 0.7, 0.6, 0.1, 0.45, 0.75, 0.08, 0.65],
        [0.7, 0.08, 0.1, 0.2, 0.55, 0.45, 0.1, 0.8, 0.15],
    ]
).T
MAXIMA = pd.DataFrame(bc.ExtremeFactorCopula(ALPHA).rvs(500, random_state=1), columns=list("abcde"))
SHOCKED = bc.MarshallOlkinCopula(THETA).rvs(3000, random_state=1)
SHORT = {"chains": 2, "tune": 150, "draws": 400, "progressbar": False}


def assert_recovers(fit, name, truth):
    errors = abs(fit.params[name].values - truth)
    assert (errors <= 3.5 * fit.stderr[name].values + 1e-9).all()
    assert errors.mean() < 0.1 * np.mean(truth)


@pytest.mark.parametrize("method", ["mpl", "laplace", "pairwise"])
@pytest.mark.parametrize("kind", [bc.LinearFactorCopula, bc.ExtremeFactorCopula])
def test_one_factor_is_recovered(kind, method):
    fit = bc.fit(kind(), kind(ALPHA).rvs(1000, random_state=2), method, random_seed=1)
    assert_recovers(fit, "alpha", ALPHA)
    assert fit.likelihood == ("pairwise" if method == "pairwise" else "full")
    assert_allclose(fit.copula.alpha, fit.params["alpha"])


def test_many_linear_variables_are_fitted():
    alpha = np.linspace(0.5, 3, 40)
    u = bc.LinearFactorCopula(alpha).rvs(500, random_state=1)
    fit = bc.fit(bc.LinearFactorCopula(), u, "mpl", "uniform")
    assert_recovers(fit, "alpha", alpha)
    assert fit.loglik > bc.LinearFactorCopula(alpha).logpdf(u).sum()


@pytest.mark.slow
def test_the_probability_of_tail_dependence_is_that_of_both_alphas_above_one():
    u = bc.LinearFactorCopula([1, 1.05, 3]).rvs(150, random_state=1)
    fit = bc.fit(bc.LinearFactorCopula(), u, random_seed=1, **SHORT | {"draws": 1000})
    above = fit.idata.posterior["alpha"].values.reshape(-1, 3) > 1
    expected = [above[:, pair].all(axis=1).mean() for pair in combinations(range(3), 2)]
    table = fit.tail_dependence(size=2000)
    assert_allclose(table["p_dependent"], expected)
    assert 0.02 < expected[0] < 0.98
    assert not fit.tail_dependence("lower", size=10).to_numpy().any()


def test_the_pairwise_estimate_maximises_the_sum_over_pairs():
    u, fit = bc.pseudo_obs(MAXIMA.to_numpy()), bc.fit(bc.ExtremeFactorCopula(), MAXIMA, "pairwise")

    def total(alpha):
        pairs = map(list, combinations(range(5), 2))
        return sum(bc.ExtremeFactorCopula(alpha[p]).logpdf(u[:, p]).sum() for p in pairs)

    best = optimize.minimize(lambda a: -total(a), ALPHA, bounds=[(1.1, 5)] * 5)
    assert_allclose(fit.params["alpha"], best.x, atol=0.01)
    assert_allclose(fit.loglik, total(fit.copula.alpha))


def test_beyond_ten_variables_the_posterior_is_pairwise():
    u = bc.ExtremeFactorCopula(2, dim=11).rvs(300, random_state=1)
    fit = bc.fit(bc.ExtremeFactorCopula(), u, "laplace", random_seed=1)
    assert fit.likelihood == "pairwise"
    assert "pairwise likelihood, adjusted" in fit.summary().columns.name
    assert_recovers(fit, "alpha", 2)
    with pytest.raises(ValueError, match=r"methods are 'nuts', 'laplace', 'pairwise'.*up to 10"):
        bc.fit(bc.ExtremeFactorCopula(), u, "mpl")


def test_two_factors_are_recovered_in_any_order_of_columns():
    alpha = np.array([[2.2, 1.0], [2.2, 1.9], [2.5, 2.2], [1.9, 0.3], [2.4, 1.3]])
    u = bc.ExtremeFactorCopula(alpha).rvs(2000, random_state=1)
    fit, other = (
        bc.fit(bc.ExtremeFactorCopula(factors=2), x, "pairwise") for x in (u, np.roll(u, -1, 1))
    )
    assert fit.params["alpha"].dims == ("variable", "factor")
    assert_recovers(fit, "alpha", alpha)
    assert_allclose(other.params["alpha"][0, 1], 1)
    assert other.params["alpha"].min() < 0 <= other.copula.alpha.min()
    assert_allclose(other.copula.cdf(np.roll(u[:5], -1, 1)), fit.copula.cdf(u[:5]), 0.002)


@pytest.mark.slow
def test_other_factor_copulas_have_the_pairwise_method():
    u = bc.FactorCopula(bc.Gumbel(tau=[0.3, 0.5, 0.6, 0.7])).rvs(600, random_state=1)
    pairwise, full = (bc.fit(bc.FactorCopula(bc.Gumbel()), u, m) for m in ("pairwise", "mpl"))
    assert_recovers(pairwise, "tau", [0.3, 0.5, 0.6, 0.7])
    assert_allclose(pairwise.stderr["tau"], full.stderr["tau"], 0.3)
    with pytest.raises(ValueError, match="not on one scale"):
        bc.compare([pairwise, full])
    fits = {"Gaussian": bc.FactorCopula(bc.Gaussian()), "Gumbel": bc.FactorCopula(bc.Gumbel())}
    fits = {
        k: bc.fit(x, u, "laplace", likelihood="pairwise", random_seed=1) for k, x in fits.items()
    }
    table = bc.compare(fits, draws=400, replicates=2, random_seed=1)
    assert table.index[0] == "Gumbel"
    assert_allclose(table["elpd_loo"], -table["aic"] / 2, atol=6)


def test_a_rows_effect_on_spearmans_rho_is_what_leaving_it_out_does():
    u, pairs = SHOCKED[:400, :3], np.triu_indices(3, 1)
    whole = stats.spearmanr(u).statistic[pairs]
    changes = [whole - stats.spearmanr(np.delete(u, row, 0)).statistic[pairs] for row in range(20)]
    assert_allclose(spearman(u).effects[:20], changes, atol=1.5e-4)


@pytest.mark.parametrize(
    "options", [{"method": "wls"}, {"method": "wls", "weights": "optimal"}, {"method": "laplace"}]
)
def test_shocks_are_recovered_with_their_factors_in_order(options):
    # Weight can pass from one shock to the other at little cost, so this takes many rows.
    u = bc.MarshallOlkinCopula(THETA).rvs(30_000, random_state=1)
    fit = bc.fit(bc.MarshallOlkinCopula(factors=2), u, random_seed=1, **options)
    assert_recovers(fit, "theta", THETA)
    assert "Spearman" in fit.summary().columns.name
    assert np.isnan(fit.loglik)


def test_plain_least_squares_is_the_papers_estimator():
    u = bc.MarshallOlkinCopula([0.3, 0.5, 0.7, 0.6]).rvs(500, random_state=1)
    rho, (i, j) = stats.spearmanr(u).statistic, np.triu_indices(4, 1)
    best = optimize.least_squares(lambda t: 3 / (2 / t[i] + 2 / t[j] - 1) - rho[i, j], [0.5] * 4)
    assert_allclose(bc.fit(bc.MarshallOlkinCopula(), u, "wls").params["theta"][:, 0], best.x, 1e-3)


FITS = {
    "linear": (bc.LinearFactorCopula(), bc.LinearFactorCopula(ALPHA).rvs(500, 1), "laplace"),
    "extreme": (bc.ExtremeFactorCopula(), MAXIMA, "pairwise"),
    "two factors": (
        bc.ExtremeFactorCopula(factors=2),
        bc.ExtremeFactorCopula([[2, 1], [2, 1.8], [2, 0.2]]).rvs(500, 1),
        "laplace",
    ),
    "shocks": (bc.MarshallOlkinCopula(factors=2), SHOCKED[:1000], "laplace"),
}


@pytest.mark.parametrize("name", FITS)
def test_every_model_can_be_checked_asked_and_saved(name, tmp_path):
    fit = bc.fit(*FITS[name], random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert loaded.likelihood == fit.likelihood
    assert bc.tail_check(loaded, replicates=200, random_seed=1).passed
    risk, pair = bc.risk(loaded, draws=40, random_seed=1), dict.fromkeys(fit.u.columns[:2], 0.999)
    expected = fit.copula.sf([0.999, 0.999] + [0] * (fit.u.shape[1] - 2))
    assert_allclose(risk.exceedance(above=pair)["estimate"], expected, 0.08)
    value = risk.portfolio(levels=0.9, simulations=1000)["estimate"].iloc[0]
    assert_allclose(value, np.quantile(np.mean(FITS[name][1], axis=1), 0.9), 0.05)


@pytest.mark.parametrize("name", ["two factors", "shocks"])
def test_the_model_of_a_fit_peaks_near_its_draws(name):
    fit = bc.fit(*FITS[name], random_seed=1)
    means = fit.idata.posterior.mean(["chain", "draw"])
    point = {}
    for rv in fit.model.free_RVs:
        transform = fit.model.rvs_to_transforms[rv]
        value = transform.forward(means[rv.name].values, *rv.owner.inputs)
        point[fit.model.rvs_to_values[rv].name] = value.eval(mode="FAST_COMPILE")
    logp, rng = fit.model.compile_logp(mode="FAST_COMPILE"), np.random.default_rng(1)
    moved = [{k: x + rng.normal(0, 0.5, x.shape) for k, x in point.items()} for _ in range(10)]
    assert logp(point) > max(map(logp, moved)) > -np.inf


def test_a_users_model_takes_either_likelihood():
    u = MAXIMA.to_numpy()[:20]
    pairs = map(list, combinations(range(5), 2))
    expected = {
        "full": bc.ExtremeFactorCopula(ALPHA).logpdf(u),
        "pairwise": sum(bc.ExtremeFactorCopula(ALPHA[p]).logpdf(u[:, p]) for p in pairs) / 4,
    }
    for likelihood, rows in expected.items():
        with pm.Model() as model:
            alpha = pm.Flat("alpha", shape=5)
            bc.Copula("u", bc.ExtremeFactorCopula(alpha), observed=u, likelihood=likelihood)
        logp = model.compile_logp()
        assert_allclose(logp({"alpha": ALPHA}), rows.sum())
        assert logp({"alpha": ALPHA - 1}) == -np.inf


@pytest.mark.parametrize(
    ("copula", "options", "message"),
    [
        (bc.MarshallOlkinCopula(), {"method": "mpl"}, "'nuts', 'laplace', 'wls'.*no density"),
        (bc.MarshallOlkinCopula(factors=3), {"method": "wls"}, "at least 7 columns"),
        (bc.MarshallOlkinCopula(), {"method": "wls", "weights": "best"}, "'diagonal', 'optimal'"),
        (bc.ExtremeFactorCopula(), {"method": "wls"}, "'mpl', 'pairwise'"),
        (bc.ExtremeFactorCopula(), {"method": "mpl", "likelihood": "pairwise"}, "can be 'full'"),
        (bc.ExtremeFactorCopula(factors=2), {"likelihood": "full"}, "can be 'pairwise'"),
        (bc.LinearFactorCopula(terms="weibull", shape=0.7), {"method": "mpl"}, "shape below 1"),
    ],
)
def test_what_a_copula_lacks_is_named(copula, options, message):
    with pytest.raises(ValueError, match=message):
        bc.fit(copula, MAXIMA, **options)


def test_a_column_that_goes_against_the_others_is_named():
    with pytest.warns(bc.FitWarning) as caught:
        bc.fit(bc.ExtremeFactorCopula(), MAXIMA * [1, 1, -1, 1, 1], "pairwise")
    assert "Column 'c' falls" in str(caught[0].message)
