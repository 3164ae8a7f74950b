"""A fit with covariates, and all that follows it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit, ndtr, ndtri

import bayescop as bc

TRUTH = bc.FactorCopula(bc.Gumbel(tau=0.5, dim=4))
MODEL = bc.FactorCopula(bc.Gumbel())
WINTER, SUMMER = ({"date": pd.Timestamp(day)} for day in ("2030-01-01", "2030-07-02 12:00"))


def winter(dates):
    return np.cos(2 * np.pi * (dates.day_of_year - 1) / 365.25).to_numpy()


def seasonal(rows, seed, copula=TRUTH):
    """Three measurements and a grade, all higher in winter."""
    dates = pd.date_range("2001-01-01", periods=rows)
    u, high = copula.rvs(rows, seed), winter(dates)
    data = pd.DataFrame(10 + high[:, None] + ndtri(u), dates, list("abcd"))
    return data.assign(d=np.digitize(logit(u[:, 3]) + 2 * high, [-1, 0, 2]))


@pytest.fixture(scope="module")
def data():
    return seasonal(2922, 1)


@pytest.fixture(scope="module")
def fit(data):
    return bc.fit(MODEL, data[:2192], "laplace", formula="season(date, 1)", random_seed=1)


def test_the_seasons_are_not_taken_for_dependence(fit, data):
    assert_allclose(fit.params["tau"], 0.5, atol=0.04)
    assert bc.fit(MODEL, data, "mpl").params["tau"].min() > 0.56
    assert fit.record.scores.clusters is None
    summary = fit.summary()["estimate"]
    assert_allclose(summary["location", "a: season(date, 1)[cos1]"], 1, atol=0.08)
    assert_allclose(summary["log_odds", "d: season(date, 1)[cos1]"], 2, atol=0.15)


def test_columns_that_share_only_a_covariate_are_found_independent():
    data = seasonal(730, 2, bc.Independence(dim=4))
    assert bc.discover(data, formula="season(date)", random_seed=1).name == "independence"


def test_the_check_passes_the_true_model_and_fails_another(fit, data):
    assert bc.tail_check(fit, replicates=200, random_seed=1).passed
    wrong = bc.fit(bc.FactorCopula(bc.Clayton()), data, "mpl", formula="season(date, 1)")
    check = bc.tail_check(wrong, replicates=400, random_seed=1)
    assert not check.passed
    assert 'formula="season(date, 1)"' in check.verdict


def chance_of_all_above(value, high):
    limits = ndtr(value - 10 - np.atleast_1d(high))[:, None] + np.zeros(3)
    return bc.FactorCopula(bc.Gumbel(tau=0.5, dim=3, rotation=180)).cdf(1 - limits)


ABOVE = {"above": dict.fromkeys("abc", 11.5), "scale": "data"}


@pytest.mark.parametrize(("covariates", "high"), [(WINTER, 1), (SUMMER, -1)])
def test_risk_is_that_of_the_day_asked_about(fit, covariates, high):
    risk = bc.risk(fit, covariates=covariates, draws=100, random_seed=1)
    found = risk.exceedance(**ABOVE, prob=0.99)
    assert found.iloc[1] < chance_of_all_above(11.5, high) < found.iloc[2]
    assert_allclose(risk.return_level(1, 20)["estimate"][:3], 10 + high + 1.645, atol=0.15)
    var = risk.portfolio({"a": 1}, 0.95, simulations=500).loc["VaR", "estimate"]
    assert_allclose(var, 10 + high + 1.645, atol=0.15)


def test_a_return_period_adds_up_over_the_year(fit):
    year = pd.date_range("2030-01-01", periods=365)
    true = 1 / chance_of_all_above(11.5, winter(year)).sum()
    for covariates in None, pd.DataFrame(index=year):
        risk = bc.risk(fit, covariates=covariates, draws=100, random_seed=1)
        assert_allclose(risk.return_period(**ABOVE, per_year=365)["estimate"], true, rtol=0.15)
    rows = fit.simulate(100_000, 1)[list("abc")] > 11.5
    for count in 2, 3:
        found = risk.exceedance(**ABOVE, at_least=count)["estimate"]
        assert_allclose(found, np.mean(rows.sum(axis=1) >= count), rtol=0.05)
    assert_allclose(risk.exceedance(above={"a": 0.9})["estimate"], 0.1, atol=0.005)
    level = risk.return_level(1, 50).loc["a", "estimate"]
    assert_allclose(ndtr(10 + winter(year) - level).mean(), 0.02, rtol=0.25)


def test_a_stress_makes_its_season_likelier(fit):
    rows = fit.simulate(300_000, 1)
    risk = bc.risk(fit, draws=40, random_seed=1)
    found = risk.portfolio({"b": 1}, 0.5, given_above={"a": 12}, scale="data", simulations=600)
    assert_allclose(found.loc["VaR", "estimate"], rows["b"][rows["a"] > 12].median(), atol=0.05)


def test_simulated_rows_and_paths_have_their_own_covariates(fit):
    days = pd.DataFrame([WINTER, SUMMER])
    rows = fit.simulate(2000, 1, covariates=pd.concat([days] * 1000))
    paths = fit.simulate_paths(1000, 2, 1, covariates=days)
    for table in rows, paths:
        assert_allclose([table["a"][::2].mean(), table["a"][1::2].mean()], [11, 9], atol=0.15)
        assert_allclose((table["d"][::2] == 3).mean(), expit(0), atol=0.06)
    given = fit.simulate(300, 1, given={"a": 11}, covariates=SUMMER)["b"].median()
    assert 10 < given < 11
    sums = bc.risk(fit, 2, covariates=days, draws=40, random_seed=1).portfolio({"a": 1}, 0.5)
    assert_allclose(sums.loc["VaR", "estimate"], 20, atol=0.15)


def test_new_rows_are_scored_and_filled_given_their_covariates(fit, data):
    new = data[2192:]
    still = bc.fit(MODEL, data[:2192], "mpl")
    moving, without = (x.predictive_logpdf(new, scale="data", draws=10) for x in (fit, still))
    assert (moving - without).mean() > 0.15
    alone = fit.predictive_logpdf(new.assign(b=np.nan, c=np.nan, d=np.nan), scale="data", draws=2)
    assert_allclose(
        alone.mean(), stats.norm.logpdf(new["a"], 10 + winter(new.index)).mean(), atol=0.02
    )
    some = new[::7]
    filled = fit.impute(random_seed=1, data=some.assign(a=np.nan, b=np.nan, c=np.nan, d=np.nan))
    assert_allclose(filled["a"], 10 + winter(some.index), atol=0.4)
    apart = some.reset_index(drop=True)
    for table, covariates in (apart, {"date": some.index}), (apart.assign(date=some.index), None):
        found = fit.factor_scores(table, covariates=covariates, draws=20, random_seed=1)
        assert_allclose(found, fit.factor_scores(some, draws=20, random_seed=1))


def test_a_backtest_follows_the_seasons(fit, data):
    new = data[2192:2492]
    test = bc.backtest(
        fit, new, {"a": 1}, 0.9, refit=200, method="mpl", simulations=400, random_seed=1
    )
    assert_allclose(test.forecasts["VaR", 0.9], 10 + winter(new.index) + 1.28, atol=0.2)
    assert test.summary().loc[0.9, ["kupiec_p", "joint_p"]].min() > 0.01


@pytest.mark.parametrize("margins", ["auto", {"a": "gev", "b": "gpd"}])
def test_a_saved_and_updated_fit_gives_the_same_answers(data, tmp_path, margins):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"x y": rng.random(800), "g": rng.choice(list("pq"), 800)}, data.index[:800]
    )
    frame["g"] = pd.Categorical(frame["g"], ["q", "p"])
    table = data[:800].assign(c=np.where(data["c"][:800] > 10, "high", rng.choice(["l", "m"], 800)))
    table.iloc[::9, 0] = np.nan
    options = {"covariates": frame, "formula": "g + center(`x y`) + season(date, 1)"}
    fit = bc.fit(bc.EllipticalFactorCopula(), table[:700], "mpl", margins, **options)
    fit = fit.update(table[700:], covariates=frame)
    fit.save(tmp_path / "fit.nc")
    for again in bc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        pd.testing.assert_frame_equal(again.simulate(20, 1), fit.simulate(20, 1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.simulate(5, given={"a": 10}), "needs covariates="),
        (lambda fit: fit.simulate(5, covariates=[WINTER, SUMMER]), "one for each new row"),
        (lambda fit: bc.risk(fit, 3), "one for each period"),
        (lambda fit: fit.predictive_logpdf([[10, 10, 10, 1]]), "lack 'date'"),
        (lambda fit: fit.impute(covariates=WINTER), "for new rows"),
        (lambda fit: bc.risk(fit).return_level(10, 365, at_least=2), "one row of covariates"),
    ],
)
def test_a_question_that_lacks_its_covariates_is_refused(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)


def test_covariates_that_cannot_be_used_are_refused(data):
    with pytest.raises(ValueError, match="has no covariates"):
        bc.risk(bc.fit(MODEL, data[:200], "mpl"), covariates=WINTER)
    with pytest.raises(ValueError, match='cannot move the margins "garch"'):
        bc.fit(MODEL, data[list("abc")], margins="garch", formula="season(date)")
    with pytest.raises(ValueError, match="'a' is fixed by the covariates"):
        bc.fit(MODEL, data, covariates=data[["a"]])
    with pytest.raises(ValueError, match="too few for a formula with 59 terms"):
        bc.fit(MODEL, data[:60], covariates={"name": [f"n{k}" for k in range(60)]})


def test_each_window_takes_its_own_covariates(data):
    table, covariates = data.reset_index(drop=True), pd.DataFrame({"high": winter(data.index)})
    fits = bc.fit_many(MODEL, table, "mpl", window=1461, covariates=covariates)
    slopes = fits.summary().xs("a: high", level="variable").xs("location", level="parameter")
    assert_allclose(slopes["estimate"], [1, 1], atol=0.1)
