"""Margins from any model of the arch package, and the tests in the margins' report."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy.stats import chi2
from skfolio.datasets import load_sp500_dataset

import bayescop as bc
from bayescop.margins.draws import MarginDraws
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import moves_of, to_data, to_paths
from tests.support import garch_returns

RETURNS = garch_returns(900)
MODELS = {
    "a": bc.GARCH(2, 1),
    "b": bc.GARCH(vol="EGARCH", o=1, dist="skewt", mean="Constant"),
    "c": "garch",
}


@pytest.fixture(scope="module")
def fit():
    return bc.fit(bc.Gaussian(), RETURNS[:800], "mpl", MODELS)


def test_the_forecast_is_that_of_the_package(fit):
    own = arch_model(100 * RETURNS["b"][:800], vol="EGARCH", o=1, dist="skewt").fit(disp="off")
    expected = own.forecast().variance.iloc[-1, 0] ** 0.5 / 100
    assert_allclose(fit.margins.loc["b", "next_volatility"], expected, 0.01)
    assert np.isfinite(fit.margins.loc["a", "alpha[2]"])


def test_the_report_finds_clusters_before_the_filter_and_none_after(fit):
    report = fit.margins
    assert (report["raw_engle_p"] < 1e-4).all()
    assert (report[["engle_p", "ljung_box_p"]] > 0.001).all(axis=None)
    x = RETURNS["a"][:800] - RETURNS["a"][:800].mean()
    squares = [(x @ x.shift(k).fillna(0) / (x @ x)) ** 2 / (800 - k) for k in range(1, 11)]
    assert_allclose(report.loc["a", "raw_ljung_box_p"], chi2(10).sf(800 * 802 * sum(squares)))


def test_new_rows_risk_and_files(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.margins, fit.margins)
    whole, start = (loaded.predictive_logpdf(RETURNS[800:n], random_seed=1) for n in (900, 820))
    assert_allclose(whole[:20], start, 1e-12)
    default = bc.fit(bc.Gaussian(), RETURNS[:800], "mpl", "garch")
    ours, usual = (
        bc.risk(own, draws=40, random_seed=1).portfolio(levels=0.05) for own in (loaded, default)
    )
    assert_allclose(ours["estimate"], usual["estimate"], 0.15)


def test_a_path_filters_back_to_its_residuals(fit):
    margins = fit.record.scores.margins
    logits = np.random.default_rng(1).logistic(size=(4, 2, 3))
    paths = to_paths(margins, logits, np.ones(3, bool))
    for path, own in zip(paths, logits.swapaxes(0, 1), strict=True):
        shifts, factors = moves_of(margins, path)
        assert_allclose((path - shifts) / factors, to_data(margins, own), atol=1e-8)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="no option 'order'"):
        bc.GARCH(order=2)


STOCKS = load_sp500_dataset().pct_change()
EGARCH = bc.GARCH(vol="EGARCH", o=1)


def value_at_risk(returns, margins):
    fit = bc.fit(bc.EllipticalFactorCopula(), returns, "mpl", margins)
    found = bc.risk(fit, draws=60, random_seed=1).portfolio(levels=0.01, simulations=2000)
    assert found["estimate"].between(found["5%"], found["95%"]).all()
    simulated = fit.simulate(10_000, random_seed=1).mean(axis=1).quantile(0.01)
    assert_allclose(simulated, found["estimate"].iloc[0], rtol=0.15)
    return found["estimate"].iloc[0]


@pytest.mark.parametrize(
    ("returns", "models"),
    [
        (STOCKS[["JPM", "BAC", "PFE", "KO", "MSFT"]][-500:], [EGARCH]),
        (STOCKS["2017":"2018"].iloc[:, :5], [bc.GARCH(o=1), bc.GARCH(2, 1, vol="EGARCH")]),
    ],
)
def test_models_that_mislead_the_optimiser_agree_with_the_plain_one(returns, models):
    plain = value_at_risk(returns, bc.GARCH())
    for model in models:
        assert_allclose(value_at_risk(returns, model), plain, rtol=0.2)


@pytest.mark.parametrize("model", ["garch", bc.GARCH(o=1), bc.GARCH(2, 1, vol="EGARCH")], ids=str)
def test_every_draw_fits_the_data(model):
    scores = to_scores(STOCKS["2017":"2018"].iloc[:, :3], model)
    for drawn in MarginDraws(scores).in_pairs(np.random.default_rng(1), 60):
        for margin, estimate in zip(drawn, scores.margins, strict=True):
            assert 0.5 < margin.sample.std() / estimate.sample.std() < 2
            assert 0.4 < margin._state("next")[1] / estimate._state("next")[1] < 2.5


@pytest.mark.parametrize("model", ["garch", bc.GARCH()], ids=str)
def test_a_halt_of_trading_is_a_gap(model):
    halted = RETURNS.copy()
    halted.iloc[-40:, 0] = 0
    with pytest.warns(bc.FitWarning, match="'a' keeps one value"):
        fit = bc.fit(bc.Gaussian(), halted, "mpl", model)
    assert fit.u["a"].isna().sum() == 40
    assert 0.5 < fit.simulate(2000, random_seed=1)["a"].std() / RETURNS["a"].std() < 2
    with pytest.raises(ValueError, match="'a' keeps one value"):
        bc.fit(bc.Gaussian(), halted[:-40], "mpl", model).update(halted[-40:])


def test_prices_are_named_under_any_garch():
    with pytest.warns(bc.FitWarning, match="like a price"):
        bc.fit(bc.Gaussian(), (1 + RETURNS).cumprod(), "mpl", bc.GARCH())


def test_gaps_are_skipped():
    holed = RETURNS.copy()
    holed.iloc[[5, 400], 0] = np.nan
    with_gaps, without = (to_scores(x, bc.GARCH()) for x in (holed, holed.dropna()))
    assert with_gaps.margins[0].parameters == without.margins[0].parameters
    assert_allclose(with_gaps.table.values, holed, atol=1e-12)


@pytest.mark.parametrize("margin", ["garch", bc.GARCH(o=1)], ids=repr)
def test_a_stock_that_seldom_trades_is_refused(margin):
    returns = load_sp500_dataset().pct_change().loc["1990-02":"1991", ["RRC", "XOM"]]
    with pytest.raises(ValueError, match=r"'RRC' is 0 in 9\d% of its rows"):
        bc.fit(bc.Gaussian(), returns, "mpl", margin)
