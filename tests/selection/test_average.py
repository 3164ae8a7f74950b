"""A discovery as a posterior over models: against its models' own answers, and through a file."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import bayescop as bc
from bayescop.fitting.average import share_out
from bayescop.selection.discovery.together import strongest_factors
from bayescop.selection.discovery.trials import Trials
from bayescop.selection.discovery.weights import drawn_criteria, model_weights

#: So few rows leave the tails in doubt.
DATA = pd.DataFrame(bc.Gaussian(0.6).rvs(120, random_state=2), columns=["<i>a", "$b$"])


@pytest.fixture(scope="module")
def found():
    return bc.discover(DATA, random_seed=1, progressbar=False)


def test_rivals_with_other_tails_stay_in_play(found):
    assert found.weights.index[0] == found.name
    assert found.weights.sum() == pytest.approx(1)
    assert found.weights.max() < 0.8
    assert list(found.fits) == found.weights.index.tolist()
    assert found.summary()["weight"].sum() == pytest.approx(1)


def test_two_models_have_the_mean_of_a_logistic_normal_as_their_weights(found):
    trials = found._findings.trials
    best, other = trials.best, next(x for x in trials.done if x.name == "Frank()")
    gap = trials.gap(other)
    centre = gap.size + len(other.x) - len(best.x)
    expected = integrate.quad(
        lambda x: expit(-x / 2) * stats.norm.pdf(x, centre, gap.error), -99, 99
    )
    weights = model_weights(drawn_criteria(trials, [best, other]))
    assert weights["Frank()"] == pytest.approx(expected[0], abs=0.015)


@given(st.integers(0, 999), st.integers(2, 8), st.integers(40, 400))
def test_any_run_of_draws_has_nearly_the_right_shares(seed, models, count):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(models))
    drawn = share_out([(None, weight) for weight in weights], count, rng)
    assert_allclose(np.bincount(drawn, minlength=models), count * weights, atol=3)


def test_risk_is_the_weighted_mean_and_holds_the_doubt_about_the_model(found):
    table = found.answers(lambda risk: risk.exceedance(below=0.001), random_seed=1)
    average, each = table.loc["Average"], table.drop("Average")
    assert_allclose(average["estimate"], each["estimate"] @ each["weight"], rtol=0.06)
    assert each["estimate"].max() > 3 * each["estimate"].min()
    assert average["95%"] / average["5%"] > (each["95%"] / each["5%"]).iloc[0]
    ax = bc.plots.answers(table)
    ax.figure.canvas.draw()
    assert len(ax.get_yticklabels()) == len(table)


def test_tables_and_return_periods_are_averaged_too(found):
    table = found.answers(lambda risk: risk.portfolio(levels=0.05), draws=400, random_seed=1)
    cte = table.xs(("CTE", 0.05), level=[1, 2])
    sums = cte["weight"][1:] @ cte[1:]
    error = np.hypot(sums["mc_error"], cte["mc_error"].iloc[0])
    assert abs(cte["estimate"].iloc[0] - sums["estimate"]) < 3 * error
    assert bc.plots.answers(table, ("CTE", 0.05)).get_xlabel().startswith("CTE at 0.05")
    risk = bc.risk(found, draws=40, random_seed=1)
    chance = risk.exceedance(above=0.99)["estimate"]
    assert risk.return_period(0.99, per_year=2)["estimate"] == pytest.approx(0.5 / chance)


def test_the_density_is_the_models_mixture(found):
    new = [[0.01, 0.01], [0.99, 0.99], [0.3, 0.6]]
    each = [fit.predictive_logpdf(new, draws=2000, random_seed=1) for fit in found.fits.values()]
    expected = logsumexp(each, b=found.weights.to_numpy()[:, None], axis=0)
    assert_allclose(found.predictive_logpdf(new, draws=2000, random_seed=1), expected, atol=0.01)


def test_simulation_and_imputation_are_the_models_mixture(found):
    lowest = DATA.min()
    each = [
        fit.simulate(4000, 1, given=lowest[:1].to_dict()).iloc[:, 1] for fit in found.fits.values()
    ]
    expected = found.weights.to_numpy() @ np.mean(each, axis=1)
    simulated = found.simulate(4000, 1, given=lowest[:1].to_dict()).iloc[:, 1]
    imputed = found.impute(4000, 1, data=[[lowest.iloc[0], np.nan]]).iloc[:, 1]
    assert_allclose([simulated.mean(), imputed.mean()], expected, atol=0.012)
    assert found.simulate_paths(3, 2, 1).shape == (6, 2)
    with pytest.raises(ValueError, match="factors of its own"):
        found.simulate(5, factors=0.1)
    with pytest.raises(TypeError, match="the winner"):
        bc.tail_check(found)


def test_it_is_whole_after_a_file_or_a_pickle(found, tmp_path):
    found.save(tmp_path / "found.nc")
    for again in bc.load(tmp_path / "found.nc"), pickle.loads(pickle.dumps(found)):
        pd.testing.assert_frame_equal(again.summary(), found.summary())
        pd.testing.assert_frame_equal(again.together, found.together)
        pd.testing.assert_frame_equal(again.simulate(9, 1), found.simulate(9, 1))
        assert (again.groups, repr(again.rivals)) == (found.groups, repr(found.rivals))
        assert repr(again) == repr(found)


def test_a_model_that_fails_the_check_loses_to_one_a_little_behind(monkeypatch):
    u = bc.Clayton(1).rvs(150, random_state=1)
    table = bc.discover(u, random_seed=1).summary()
    failing = table.index[table["gap"] <= table["gap_se"]]
    monkeypatch.setattr(Trials, "passes", lambda _, trial: trial.name not in failing)
    found = bc.discover(u, random_seed=1)
    assert found.name == table.index.drop(failing)[0]
    assert not set(failing) & set(found.weights.index)


def test_clear_groups_are_sure_and_a_column_between_two_is_not():
    loadings = np.array([[0.8, 0]] * 4 + [[0, 0.8]] * 4 + [[0.15, 0.15]])
    u = bc.EllipticalFactorCopula(loadings).rvs(300, random_state=1)
    found = bc.discover(u, random_seed=1, progressbar=False)
    together = found.together.to_numpy()
    assert_allclose(together[:8, :8], np.kron(np.eye(2), np.ones((4, 4))), atol=0.1)
    assert 0.05 < together[8, 0] < 0.95
    assert found.factors.sum() == pytest.approx(1)
    assert found.factors.idxmax() == 2
    assert found.plot()[0].collections


def test_every_result_pickles():
    u = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(160, random_state=1)
    model = bc.FactorCopula(bc.Gumbel())
    fit = bc.fit(model, u[:120], "mpl")
    inner = bc.Clayton(tau=bc.mappings.Linear())
    mapped = bc.fit(bc.FactorCopula(bc.Frank(2), inner=inner), u, "laplace", random_seed=1)
    risk = bc.risk(fit, draws=40)
    results = [
        risk,
        risk.exceedance(above=0.9),
        risk.portfolio(levels=0.1, simulations=100),
        bc.tail_check(fit, replicates=20),
        bc.extremes_check(fit, replicates=20),
        bc.backtest(fit, u[120:], simulations=100),
        bc.fit_many(model, [u], "mpl"),
        bc.select(u, families=[bc.Frank()]),
        bc.structure_analysis(u),
        bc.goodness_of_fit(fit, replicates=20),
        bc.conditional_independence_test(model, u, replicates=20),
        bc.inner_dependence(mapped),
        bc.conditional_invariance_test(mapped),
    ]
    for result in results:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert pickle.loads(pickle.dumps(risk)).exceedance(above=0.9).equals(results[1])


@pytest.mark.slow
def test_an_average_takes_covariates_and_gaps(tmp_path):
    age = pd.DataFrame({"age": np.linspace(0, 1, 120)})
    table = pd.DataFrame(stats.norm.ppf(DATA) + 3 * age.to_numpy(), columns=["a", "b"])
    table.iloc[::9, 0] = np.nan
    found = bc.discover(table, covariates=age, random_seed=1, progressbar=False)
    assert len(found.weights) > 1
    old = {"age": [1]}
    assert_allclose(found.simulate(2000, 1, covariates=old).mean(), 3, atol=0.4)
    assert_allclose(found.impute(random_seed=1)["a"][::9], 3 * age["age"][::9], atol=1.5)
    table = bc.risk(found, covariates=old, draws=40, random_seed=1).portfolio(levels=0.5)
    assert_allclose(table["estimate"].iloc[0], 3, atol=0.4)
    assert "<h3>" in bc.report(found, tmp_path / "found.html").read_text("utf-8")


def test_beneath_a_shock_a_column_joins_no_group_that_it_moves_against():
    loadings = xr.DataArray([[0.7, 0], [-0.7, 0], [-0.4, 0.2], [0, 0.6]])
    shock_rho = xr.DataArray([0.5, -0.5, 0.5, 0.5])
    assert strongest_factors({"loadings": loadings}).tolist() == [0, 0, 0, 1]
    assert strongest_factors({"loadings": loadings, "shock_rho": shock_rho}).tolist() == [
        0,
        0,
        1,
        1,
    ]
