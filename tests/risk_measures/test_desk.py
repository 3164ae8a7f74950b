"""Risk over a horizon and under stress, contributions, backtests, and the hand-over to skfolio."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.risk_measures.coverage_tests import coverage_tests
from tests.support import garch_returns

RETURNS = garch_returns(1100)
GAUSSIAN = bc.EllipticalFactorCopula()


@pytest.fixture(scope="module")
def normal():
    """Three standard normal columns with the correlation 0.5."""
    data = stats.multivariate_normal(cov=np.where(np.eye(3), 1, 0.5)).rvs(8000, 1)
    return bc.fit(bc.Gaussian(), data, "mpl")


@pytest.fixture(scope="module")
def garch():
    return bc.fit(GAUSSIAN, RETURNS[:1000], "mpl", "garch")


def test_a_horizon_of_independent_rows_scales_by_its_root(normal):
    risk = bc.risk(normal, horizon=4, draws=40, random_seed=1)
    sd = np.sqrt(4 * 2 / 3)
    expected = sd * stats.norm.ppf(0.05), -sd * stats.norm.pdf(1.645) / 0.05
    assert_allclose(risk.portfolio(levels=0.05)["estimate"], expected, 0.04)
    chance = risk.exceedance(below={0: -2, 1: -2}, scale="data")["estimate"]
    assert_allclose(chance, stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([-1, -1]), 0.1)


def test_garch_paths_have_the_variances_of_the_package(garch):
    paths = garch.simulate_paths(20_000, 20, random_seed=1)["a"].groupby("period").var()
    model = arch_model(100 * RETURNS["a"][:1000], mean="AR", lags=1, dist="t").fit(disp="off")
    assert_allclose(1e4 * paths, model.forecast(horizon=20).variance.iloc[-1], 0.12)


def test_risk_under_stress(normal):
    rows = stats.multivariate_normal(cov=np.where(np.eye(3), 1, 0.5)).rvs(1_000_000, 2)
    stressed = rows[rows[:, 0] < stats.norm.ppf(0.05), 1]
    risk = bc.risk(normal, draws=40, random_seed=1)
    found = risk.portfolio({1: 1}, 0.05, given_below={0: 0.05}).loc[("VaR", 0.05), "estimate"]
    assert_allclose(found, np.quantile(stressed, 0.05), 0.04)
    with pytest.raises(ValueError, match="too small to simulate"):
        risk.portfolio(given_below=0.001)


def test_contributions_sum_to_the_whole_and_follow_the_covariances(normal):
    risk = bc.risk(normal, draws=40, random_seed=1)
    weights = np.array([1.0, 0.5, -0.3])
    shares = risk.contributions(weights, 0.05)["estimate"]
    assert_allclose(shares.sum(), risk.portfolio(weights, 0.05).loc[("CTE", 0.05), "estimate"])
    parts = weights * (np.where(np.eye(3), 1, 0.5) @ weights)
    assert_allclose(shares / shares.sum(), parts / parts.sum(), atol=0.02)


def test_the_density_on_the_datas_scale():
    """It is that of the package's margins, joined by the copula."""
    garch = bc.fit(GAUSSIAN, RETURNS[:1000], "mpl", bc.GARCH())
    new = RETURNS[1000:]
    logs, u = [], []
    for _, column in (100 * RETURNS).items():
        model = arch_model(column, mean="AR", lags=1, dist="t")
        own = model.fix(model.fit(last_obs=1000, disp="off").params)
        nu = own.params["nu"]
        law = stats.t(nu, scale=own.conditional_volatility[1000:] * np.sqrt(1 - 2 / nu) / 100)
        logs.append(law.logpdf(own.resid[1000:] / 100))
        u.append(law.cdf(own.resid[1000:] / 100))
    expected = np.sum(logs, axis=0) + garch.copula.logpdf(np.transpose(u))
    assert_allclose(garch.predictive_logpdf(new, scale="data", random_seed=1), expected, atol=0.1)


def test_the_tests_of_coverage_against_their_formulas():
    hits = np.zeros(250, bool)
    hits[[10, 11, 50, 120, 121, 200]] = True
    found = coverage_tests(hits, 0.01)
    coverage = 2 * (stats.binom.logpmf(6, 250, 6 / 250) - stats.binom.logpmf(6, 250, 0.01))
    independence = stats.chi2_contingency([[239, 4], [4, 2]], False, "log-likelihood").statistic
    assert_allclose(found["kupiec_p"], stats.chi2(1).sf(coverage))
    assert_allclose(found["christoffersen_p"], stats.chi2(2).sf(coverage + independence))


@pytest.mark.filterwarnings("ignore::bayescop.FitWarning")
@pytest.mark.parametrize(
    ("copula", "options"),
    [
        (GAUSSIAN, {}),
        (bc.Dynamic(GAUSSIAN, 0.05, 0.9), {}),
        (GAUSSIAN, {"refit": 20, "window": 500}),
    ],
)
def test_a_later_row_never_changes_an_earlier_forecast(copula, options):
    fit = bc.fit(copula, RETURNS[:1000], "mpl", {"a": "garch", "b": bc.GARCH(o=1), "c": "garch"})
    changed = RETURNS[1000:1050].copy()
    changed.iloc[30:] *= -3
    first, second = (
        bc.backtest(fit, rows, simulations=1000, random_seed=1, **options).forecasts
        for rows in (RETURNS[1000:1050], changed)
    )
    pd.testing.assert_frame_equal(first[:30], second[:30], check_exact=True)
    forecasts = ["VaR", "CTE", "joint_chance"]
    pd.testing.assert_frame_equal(first[forecasts][30:31], second[forecasts][30:31])
    assert (first["VaR"][31:] != second["VaR"][31:]).all(axis=None)


def test_a_backtest_passes_a_true_model_and_starts_from_its_risk(garch):
    result = bc.backtest(garch, RETURNS[1000:], levels=[0.05, 0.95], random_seed=1)
    table = result.summary()
    assert (table.filter(like="_p") > 0.01).all(axis=None)
    assert table["expected"].tolist() == pytest.approx([5, 5])
    tomorrow = bc.risk(garch, draws=40, random_seed=1).portfolio(levels=[0.05, 0.95])["estimate"]
    assert_allclose(result.forecasts[["VaR", "CTE"]].iloc[0], tomorrow, 0.06)
    assert_allclose(result.log_score, garch.predictive_logpdf(RETURNS[1000:]).mean(), atol=0.01)
    assert "hits" in result.plot().get_legend_handles_labels()[1][-1]


def test_an_update_is_the_backtests_next_forecast(garch, tmp_path):
    garch.update(RETURNS[1000:1099]).save(tmp_path / "fit.nc")
    risk = bc.risk(bc.load(tmp_path / "fit.nc"), draws=40, random_seed=1)
    last = bc.backtest(garch, RETURNS[1000:], random_seed=1).forecasts["VaR", 0.05].iloc[-1]
    assert_allclose(risk.portfolio(levels=0.05)["estimate"].iloc[0], last, 0.06)


@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "ignore::DeprecationWarning"
)
def test_scenarios_go_to_skfolio(garch):
    skfolio = pytest.importorskip("skfolio")
    pytest.importorskip("skfolio.optimization")
    scenarios = garch.simulate(4000, random_seed=1)
    optimiser = skfolio.optimization.MeanRisk(risk_measure=skfolio.RiskMeasure.CVAR).fit(scenarios)
    risk = bc.risk(garch, draws=40, random_seed=1)
    best, equal = (
        risk.portfolio(own, 0.05)["estimate"].iloc[1] for own in (optimiser.weights_, None)
    )
    assert_allclose(-best, optimiser.predict(scenarios).cvar, 0.1)
    assert best > equal * 1.01


def test_far_losses_agree_with_the_simulations_of_the_fit():
    """Two outliers beyond a light tail must not be drawn as impossible."""
    returns = 0.01 * stats.norm.ppf(np.random.default_rng(1).uniform(0.01, 0.99, (1200, 2)))
    returns[[300, 700], 0] = -0.045, -0.05
    fit = bc.fit(bc.Gaussian(), returns, "mpl", "garch")
    limit = fit.simulate(100_000, random_seed=1).iloc[:, 0].quantile(0.001)
    risk = bc.risk(fit, draws=100, random_seed=1)
    chance = risk.exceedance(below=[limit, None], scale="data")
    assert 1e-12 < chance["5%"] < 0.001 < chance["95%"]


def test_a_backtests_error_is_the_spread_over_seeds(normal):
    new = stats.multivariate_normal(cov=np.where(np.eye(3), 1, 0.5)).rvs(2, 2)
    tests = [
        bc.backtest(normal, new, levels=0.05, simulations=400, random_seed=k) for k in range(25)
    ]
    first = pd.concat([test.forecasts[:1] for test in tests])
    assert_allclose(first["mc_error", 0.05].mean(), first["VaR", 0.05].std(), rtol=0.35)
