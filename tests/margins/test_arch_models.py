"""Margins from any model of the arch package, and the tests in the margins' report."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy.special import logit
from scipy.stats import chi2

import bayescop as bc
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


@pytest.mark.parametrize("column", range(3))
def test_a_path_filters_back_to_its_residuals(fit, column):
    margin = fit.record.scores.margins[column]
    logits = logit([[0.01, 0.9, 0.3, 0.99], [0.5, 0.5, 0.1, 0.6]])
    for path, own in zip(margin.paths(logits), logits, strict=True):
        assert_allclose(margin.following(path).as_next_row, margin.quantile(own), atol=1e-8)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="no option 'order'"):
        bc.GARCH(order=2)
