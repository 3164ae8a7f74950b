import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit, ndtri

import bayescop as bc
from benchmarks.calibration import garch_returns

TRUE = bc.FactorCopula(bc.Gaussian(0.7, dim=4))
U = bc.pseudo_obs(TRUE.rvs(3000, random_state=1))
DATA = pd.DataFrame(ndtri(U), columns=list("abcd"))


@pytest.fixture(scope="module")
def fit():
    return bc.fit(bc.FactorCopula(bc.Gaussian()), DATA, "laplace", random_seed=1)


@pytest.fixture(scope="module")
def risk(fit):
    return bc.risk(fit, draws=100, random_seed=1)


def test_a_normal_portfolio_has_its_closed_form(risk):
    table = risk.portfolio({"a": 2, "b": 1, "d": -1}, [0.02, 0.9], prob=0.98)
    sd, z = np.sqrt(6 - 2 * 0.49), ndtri([0.02, 0.9])
    expected = sd * np.r_[z, stats.norm.pdf(z) / [-0.02, 0.1]]
    assert ((table["1%"] < expected) & (expected < table["99%"])).all()
    assert_allclose(table["estimate"], expected, rtol=0.05)


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_scatter_between_seeds(fit):
    runs = [bc.risk(fit, draws=40, random_seed=seed) for seed in range(25)]
    for answer in (
        lambda risk: risk.portfolio(levels=0.05, simulations=500).iloc[0],
        lambda risk: risk.exceedance(below=0.01),
    ):
        table = pd.DataFrame(map(answer, runs))
        assert_allclose(table["mc_error"].mean(), table["estimate"].std(), rtol=0.35)


def test_simulation_noise_does_not_widen_the_interval(risk):
    few, many = (risk.portfolio(levels=0.05, simulations=size).iloc[0] for size in (1000, 10_000))
    assert_allclose(few["95%"] - few["5%"], many["95%"] - many["5%"], rtol=0.25)
    assert few["mc_error"] > 1.5 * many["mc_error"]


def test_a_rare_event_is_integrated(fit, risk):
    answer, rho = risk.exceedance(above=1 - 1e-4), fit.params["rho"].values
    z = np.linspace(-12, 12, 4001)[:, None]
    chances = stats.norm.cdf((ndtri(1e-4) + rho * z) / np.sqrt(1 - rho**2)).prod(axis=1)
    expected = chances @ stats.norm.pdf(z[:, 0]) * 0.006
    assert 1e-9 < answer["5%"] < expected < answer["95%"] < 1e-7
    assert_allclose(answer["estimate"], expected, rtol=0.08)


def test_conditional_events_match_the_bivariate_normal(fit, risk):
    rho = fit.params["rho"].values[:2].prod()
    normal = stats.multivariate_normal(cov=[[1, -rho], [-rho, 1]])
    both = normal.cdf(ndtri([0.3, 0.1]))
    on_levels = risk.exceedance(above={"a": 0.7}, given_below=[None, 0.1, None, None])
    on_data = risk.exceedance(above={"a": ndtri(0.7)}, given_below={"b": ndtri(0.1)}, scale="data")
    assert_allclose(on_levels["estimate"], both / 0.1, rtol=0.02)
    shares = (U[:, 0] > 0.7).mean(), (U[:, 1] <= 0.1).mean()
    assert_allclose(on_data["estimate"], normal.cdf(ndtri(shares)) / shares[1], rtol=0.02)
    for answer in on_levels, on_data:
        assert answer["5%"] < both / 0.1 < answer["95%"]
    assert_allclose(risk.exceedance(above={"a": 0.99}, given_above={"a": 0.9}).iloc[:3], 0.1)


def test_margins_are_drawn_in_step_with_the_copula():
    """Normal data's sample correlation and log variance have the correlation rho / sqrt(2)."""
    risk = bc.risk(
        bc.fit(bc.Gaussian(), ndtri(bc.Gaussian(0.8).rvs(2000, 1)), "mpl"), random_seed=1
    )
    grid = logit(np.arange(0.5, 500) / 500)
    spreads = [risk._outcomes.margins(draw)[0].quantile(grid).std() for draw in range(400)]
    rhos = [risk._outcomes.prospects.arguments(draw, None)[0].item() for draw in range(400)]
    assert_allclose(np.corrcoef(spreads, rhos)[0, 1], 0.8 / np.sqrt(2), atol=0.12)


def test_garch_risk_is_that_of_the_next_period():
    returns = garch_returns(U[:1000, :2])
    returns[-1] = -6
    fit = bc.fit(bc.Gaussian(), returns, "mpl", "garch")
    own, risk = fit.margins.iloc[0], bc.risk(fit, draws=60, random_seed=1)
    value = risk.portfolio([1, 0], 0.05).iloc[0]["estimate"]
    expected = own["next_mean"] + own["next_volatility"] * stats.t.ppf(0.05, 6) / np.sqrt(1.5)
    assert_allclose(value, expected, rtol=0.1)
    assert value < 1.5 * np.quantile(returns[:, 0], 0.05)
    assert 0 < risk.exceedance(below=-60, scale="data")["estimate"] < 1e-5


def test_heavy_tails_warn_and_keep_their_intervals_in_order():
    fit = bc.fit(bc.Gaussian(), stats.genextreme(-0.8, 10).ppf(U[:50, :2]), "mpl", "gev")
    with pytest.warns(bc.FitWarning, match="CTE is unstable"):
        table = bc.risk(fit, draws=100, random_seed=1).portfolio(levels=0.99, simulations=1000)
    assert 10 < table["5%"].iloc[0] < table["5%"].iloc[1]


def test_a_condition_that_some_draws_rule_out_is_answered_from_the_others():
    maxima = stats.genextreme(0.2).ppf(U[:40, :2])
    risk = bc.risk(bc.fit(bc.Gaussian(), maxima, "mpl", {1: "gev"}), draws=100, random_seed=1)
    with pytest.warns(bc.FitWarning, match="impossible in"):
        answer = risk.exceedance(above={0: 0}, given_above={1: maxima[:, 1].max()}, scale="data")
    assert 0.7 < answer["estimate"] < 1
    with pytest.raises(ValueError, match="impossible under the fit"):
        risk.exceedance(above={0: 0}, given_above={1: 1e9}, scale="data")


def test_a_series_of_weights_is_read_by_its_labels():
    fit = bc.fit(bc.Gaussian(), pd.DataFrame(ndtri(U[:, :2]) * [1, 9], columns=[1, 0]), "mpl")
    risk = bc.risk(fit, draws=40, random_seed=1)
    assert risk.portfolio(pd.Series([1, 0]), 0.1).equals(risk.portfolio({0: 1}, 0.1))


def test_a_level_beyond_ranked_data_warns(risk):
    with pytest.warns(bc.FitWarning, match="extrapolated"):
        bc.risk(bc.fit(bc.Gaussian(), U[:50, :2], "mpl"), draws=40).portfolio(simulations=1000)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("exceedance", {}, "Say which event"),
        ("exceedance", {"below": -1.5}, "use scale='data'"),
        ("exceedance", {"below": -9, "scale": "data"}, "beyond the data of column 'a'"),
        ("exceedance", {"below": {"z": 0.1}}, "names the column 'z'"),
        ("exceedance", {"below": 0.9, "above": {"b": 0.1}}, "'b' has a limit on both sides"),
        ("exceedance", {"below": np.nan}, "finite numbers"),
        ("portfolio", {"weights": [1, 2]}, "2 entries for 4 columns"),
        ("portfolio", {"weights": pd.Series(1, ["a", "a"])}, "several entries for 'a'"),
        ("portfolio", {"weights": {}}, "all zero"),
        ("portfolio", {"levels": 95}, "between 0 and 1"),
        ("portfolio", {"levels": 0.001, "simulations": 5000}, "at least 10000"),
    ],
)
def test_bad_input_names_its_cause(risk, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(risk, method)(**options)
