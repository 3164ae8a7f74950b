"""New rows are checked, and under GARCH margins a score depends on its place in time."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from skfolio.datasets import load_sp500_dataset

import bayescop as bc
from tests.support import garch_returns

MODEL = bc.FactorCopula(bc.Gaussian())
RETURNS = garch_returns()
LATER = RETURNS[-30:]


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, RETURNS[:-30], "mpl", "garch")


def score(fit, rows):
    return fit.predictive_logpdf(rows, draws=5, random_seed=1)


@pytest.mark.parametrize(
    "rows",
    [LATER[::-1], LATER.sample(frac=1, random_state=1), RETURNS[-50:], RETURNS[::-1], RETURNS[5:9]],
    ids=["reversed", "shuffled", "overlapping", "all", "fitted"],
)
def test_each_date_has_one_score_in_any_order(fit, rows):
    expected = pd.concat([score(fit, RETURNS[:-30]), score(fit, LATER)])
    pd.testing.assert_series_equal(score(fit, rows), expected[rows.index], check_freq=False)


def test_fitted_rows_keep_their_scores(fit):
    assert_allclose(score(fit, RETURNS[:-30]).sum(), fit.loglik, atol=3)
    again, own = (fit.factor_scores(x, draws=10, random_seed=1) for x in (RETURNS[:-30], None))
    pd.testing.assert_frame_equal(again, own, check_freq=False)


def test_rows_without_dates_are_known_by_their_values(fit):
    assert_allclose(score(fit, RETURNS[-50:].to_numpy()), score(fit, RETURNS[-50:]))
    assert_allclose(score(fit, RETURNS[5:9].to_numpy()), score(fit, RETURNS[5:9]))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (LATER[10:], "Rows are lacking between"),
        (LATER[::2], "Rows are lacking between"),
        (pd.concat([LATER, LATER]), "comes twice"),
        (2 * RETURNS[5:9], "other values than were fitted"),
        (LATER.shift(-5000, "D"), "was not fitted, and comes before"),
        (LATER.tz_localize("UTC"), "time zone"),
    ],
)
def test_rows_that_have_no_place_are_refused(fit, rows, words):
    for method in fit.predictive_logpdf, fit.factor_scores:
        with pytest.raises(ValueError, match=words):
            method(rows)


def test_a_forecast_fades_through_the_last_gaps():
    returns = RETURNS.copy()
    returns.iloc[400:, 0] = np.nan
    with pytest.warns(bc.FitWarning, match="'a' is missing in its last"):
        fit = bc.fit(MODEL, returns, "mpl", "garch")
    own, last = fit.margins.loc["a"], fit.record.scores.margins[0]._through_sample[:, -1]
    variance, omega = last[1] ** 2, last[2]
    centres, weights = fit.margins[["market_centre", "market_weight"]].to_numpy(float).T
    for market in ((returns[400:] - centres) * weights).median(axis=1) * own["unit"]:
        kept = own["alpha"] + own["beta"]
        omega += own["drift"] * ((1 - kept - own["market"]) * variance - omega)
        news = own["market"] * (1 - own["market_leverage"] * np.sign(market)) * market**2
        variance = omega + kept * variance + news
    assert_allclose(own["next_volatility"], np.sqrt(variance))


DAYS = RETURNS.index[:300]
TIMES = {
    "text": DAYS.strftime("%Y-%m-%d"),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "durations": DAYS - DAYS[0],
    "years": pd.Index(1990 + np.arange(300) / 12),
    "levels": pd.MultiIndex.from_arrays([DAYS.year, DAYS.day_of_year]),
    "change of clocks": pd.date_range("2020", periods=300, tz="Europe/Paris").tz_convert(None),
}


@pytest.mark.parametrize("name", TIMES)
def test_other_labels_of_time_put_rows_in_order(name):
    data = RETURNS[:300].set_axis(TIMES[name])
    fit = bc.fit(MODEL, data.iloc[:255], "mpl", "garch")
    later = data.iloc[255:]
    assert_allclose(score(fit, later.iloc[::-1]).iloc[::-1], score(fit, later.to_numpy()))
    if name != "levels":
        with pytest.raises(ValueError, match="Rows are lacking"):
            score(fit, later.iloc[15:])


def test_a_first_holiday_is_taken_with_a_warning(fit):
    rows = LATER.drop(LATER.index[7])
    with pytest.warns(bc.FitWarning, match="taken for a closure"):
        assert_allclose(score(fit, rows), score(fit, rows.to_numpy()))


STOCKS = load_sp500_dataset()
DAILY = STOCKS.pct_change().iloc[:, :8]
#: The size of 19 October 1987, when the Dow Jones fell by 22.6%.
CRASH = np.array([-0.24, -0.33, -0.18, -0.27, -0.12, -0.17, -0.21, -0.26])


@pytest.fixture(scope="module", params=["garch", "auto"])
def stocks(request):
    return bc.fit(MODEL, DAILY["2004":"2007-06"], "mpl", request.param)


def test_even_one_row_in_other_units_is_refused(stocks):
    day = DAILY["2007-07":].iloc[0]
    for other in DAILY["2007-07":].to_numpy()[:40]:
        with pytest.raises(ValueError, match="same units"):
            stocks.update(0 * day + 100 * other)
    one_price = day.mask(day.index == "GE", STOCKS.loc[day.name, "GE"])
    for rows in STOCKS.loc[day.name], one_price, DAILY["2007-07":"2007-08"] / 100:
        for call in stocks.update, partial(bc.backtest, stocks):
            with pytest.raises(ValueError, match="same units"):
                call(rows)


def test_real_crashes_are_taken(stocks):
    day = DAILY["2007-07":].iloc[0]
    assert stocks.update(0 * day + CRASH).u.index[-1] == day.name
    assert len(stocks.update(DAILY["2007-07":]).u) == len(DAILY["2004":])


def test_fitted_rows_are_refused_under_any_margin(stocks):
    for rows in DAILY["2007-06":"2007-07"], DAILY["2007-06":"2007-07"].to_numpy():
        for call in stocks.update, partial(bc.backtest, stocks):
            with pytest.raises(ValueError, match="fitted already"):
                call(rows)


def test_a_backtest_tests_what_risk_reports(stocks):
    later = DAILY["2007-07":"2008-09-30"]
    tested = bc.backtest(stocks, later, levels=0.01, random_seed=1).forecasts.iloc[-1]
    risk = bc.risk(stocks.update(later[:-1]), draws=100, random_seed=1).portfolio(levels=0.01)
    assert_allclose([tested["VaR", 0.01], tested["CTE", 0.01]], risk["estimate"], rtol=0.06)
