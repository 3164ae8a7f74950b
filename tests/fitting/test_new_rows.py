"""Under GARCH margins, a row's score depends on its place in time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
        own = bc.fit(MODEL, returns, "mpl", "garch").margins.loc["a"]
    long_run = np.sqrt(own["omega"] / (1 - own["alpha"] - own["beta"]))
    assert_allclose(own["next_volatility"], long_run, rtol=0.01)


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
