import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logit

import bayescop as bc
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.margins.base import Exact
from bayescop.margins.garch import Garch
from bayescop.margins.gev import Gev
from bayescop.margins.ranks import Empirical
from bayescop.margins.scores import Scores
from benchmarks.calibration import garch_returns

MODEL = bc.FactorCopula(bc.Gumbel())
U = bc.FactorCopula(bc.Gumbel(2, dim=3)).rvs(2000, random_state=1)
DAYS = pd.date_range("2015-01-01", periods=len(U))
RETURNS = pd.DataFrame(0.01 * garch_returns(U) + 0.001, DAYS, list("abc"))
MAXIMA = stats.genextreme(-0.2, 100, 30).ppf(U)


def test_garch_recovers_the_errors_and_keeps_every_row():
    fit = bc.fit(MODEL, RETURNS, "mpl", "garch")
    assert fit.u.index.equals(DAYS)
    assert_allclose(fit.u, bc.pseudo_obs(U), atol=0.1)
    assert_allclose(fit.margins["ar"].mean(), 0.1, atol=0.04)
    assert_allclose(fit.params["tau"], 0.5, atol=0.04)


def test_the_plain_model_forecasts_as_arch_does():
    result = arch_model(100 * RETURNS["a"], mean="AR", lags=1, dist="t").fit(disp="off")
    ours, theirs = bc.fit(MODEL, RETURNS, "mpl", bc.GARCH()).margins.loc["a"], result.forecast()
    assert_allclose(100 * ours["next_mean"], theirs.mean.iloc[-1, 0], atol=0.003)
    assert_allclose(100 * ours["next_volatility"], theirs.variance.iloc[-1, 0] ** 0.5, rtol=0.01)


@pytest.mark.parametrize("shape", [-0.3, 0, 0.2, 0.8])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gev_finds_the_maximum_in_any_unit(shape, unit):
    x = stats.genextreme(-shape, 5).ppf(U[:300, 0])
    c, location, scale = stats.genextreme.fit(x, -shape, loc=5, scale=1)
    margin = Gev.fit(unit * x)
    assert_allclose([*margin.parameters.values()], [unit * location, unit * scale, -c], 2e-3)
    assert_allclose(margin.scores(), stats.genextreme.cdf(x, c, location, scale), atol=1e-3)


def test_a_rows_influence_through_gev_is_that_of_leaving_it_out():
    x, slopes = MAXIMA[:400, 0], np.cos(U[:400, 1])
    margin = Gev.fit(x)
    influence = MarginInfluence(Scores.of([margin]))(slopes[:, None])
    for row in range(4):
        without = Gev(x, Gev.fit(np.delete(x, row)).parameters)
        change = slopes @ (logit(margin.scores()) - logit(without.scores()))
        assert_allclose(influence[row], change, rtol=0.05, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "values", "reach"),
    [(Empirical, MAXIMA, 7), (Gev, MAXIMA, 30), (Garch, RETURNS.to_numpy(), 30), (Exact, U, 15)],
)
def test_quantiles_and_probabilities_are_inverses(kind, values, reach):
    margin = Garch.fit_together(values)[0] if kind is Garch else kind.fit(values[:, 0])
    logits = np.linspace(-reach, reach, 41)
    drawn = margin.reweighted(np.random.default_rng(1).exponential(size=len(U) + 1))
    for own, at in (margin, logits), (drawn, logits * 0.8):
        assert_allclose([own.logit(x) for x in own.quantile(at)], at, atol=1e-6)
    if kind is not Garch:
        assert_allclose(margin.quantile(logit(margin.scores())), values[:, 0])


@pytest.mark.parametrize(("kind", "count"), [(Empirical, 600), (Gev, 60)])
@pytest.mark.slow
def test_reweighted_margins_vary_as_estimates_do(kind, count):
    rng, at = np.random.default_rng(1), logit(np.array([0.9]))
    samples = stats.genextreme(-0.1).rvs((count, 300), rng)
    margins = [kind.fit(x) for x in samples]
    drawn = [
        [m.reweighted(rng.exponential(size=301)).quantile(at) for _ in range(9)] for m in margins
    ]
    spread = np.sqrt(np.var(drawn, axis=1, ddof=1).mean())
    assert_allclose(spread, np.std([m.quantile(at) for m in margins]), rtol=0.25)


def test_ranks_continue_with_exponential_tails_that_stay_clear_of_zero():
    sample, logits = stats.expon.ppf(np.arange(1, 10_000) / 10_000), np.array([-12.0, 20.0])
    for sign in 1, -1:
        near, far = sign * Empirical(sign * sample).quantile(sign * logits)
        assert 0 < near < sample[0]
        assert_allclose(far, 20, rtol=0.02)
    assert Empirical(np.r_[0, sample]).quantile(logits)[0] == 0


def test_simulations_are_on_the_datas_scale():
    data = pd.DataFrame({"gev": MAXIMA[:, 0], "ranks": MAXIMA[:, 1], "uniform": U[:, 2]})
    fit = bc.fit(MODEL, data, "laplace", {name: name for name in data}, random_seed=1)
    new = fit.simulate(20_001, random_seed=1)
    assert new.shape == (20_001, 3)
    assert all(stats.ks_2samp(new[name], data[name]).statistic < 0.03 for name in data)
    assert_allclose(new.corr("spearman"), data.corr("spearman"), atol=0.03)
    assert "adjusted for fitted margins" in fit.summary().columns.name


def test_noise_raises_no_doubt():
    noise = np.random.default_rng(1).standard_t(3, (300, 500))
    assert not any(Empirical(x).doubt() for x in noise)


@pytest.mark.parametrize(
    ("data", "margins", "message"),
    [
        (RETURNS.cumsum() + 9, "garch", "like a price"),
        (MAXIMA + 400 * (U > 0.5), "gev", "far from"),
    ],
)
def test_unsuitable_columns_warn(data, margins, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        bc.fit(MODEL, data, "mpl", margins)
    assert message in str(caught[0].message)


@pytest.mark.parametrize(
    ("data", "margins", "message"),
    [
        (RETURNS[:50], "garch", "'garch' of column 'a' needs at least 100"),
        (RETURNS[::-1], "garch", "order of time"),
        (-(U**-2), "gev", "Column 0 has no GEV fit"),
        (U, ["ranks", None, "gev"], "must be among"),
    ],
)
def test_bad_margins_name_their_cause(data, margins, message):
    with pytest.raises(ValueError, match=message):
        bc.fit(MODEL, data, "mpl", margins)


@given(st.integers(1, 9), st.integers(1, 9))
def test_blocks_of_rows(blocks, size):
    data = U[: blocks * size]
    assert_array_equal(bc.block_maxima(data, size), data.reshape(blocks, size, 3).max(axis=1))


def test_calendar_blocks_skip_gaps_and_short_ones():
    data = RETURNS[:"2015-06-03"].drop(RETURNS.loc["2015-03"].index)
    with pytest.warns(bc.FitWarning, match="2015-06-30 is at most half"):
        maxima = bc.block_maxima(data, "ME")
    assert maxima.index.month.tolist() == [1, 2, 4, 5]
    assert_array_equal(maxima.loc["2015-04-30"], data.loc["2015-04"].max())
    with pytest.raises(TypeError, match="need a date for every row"):
        bc.block_maxima(U, "ME")


@pytest.mark.parametrize(
    "labels", [lambda d: d.date, lambda d: d.astype(str), lambda d: d.to_period()]
)
def test_dates_are_known_in_any_form(labels):
    days = pd.date_range("2020-01-01", "2020-06-30")
    frame = pd.DataFrame(bc.Frank(3).rvs(len(days), random_state=1), labels(days))
    with pytest.raises(ValueError, match="order of time"):
        bc.fit(bc.Frank(), frame[::-1], "mpl", "garch")
    maxima = bc.block_maxima(frame[0], pd.offsets.MonthEnd())
    assert maxima[0].tolist() == frame[0].groupby(days.month).max().tolist()


def test_a_drawn_tail_shrinks_with_the_residuals():
    """A draw with twice the volatility has half the residuals, and the two must cancel."""
    rng = np.random.default_rng(1)
    drawn = Empirical.fit(rng.standard_t(4, 600)).reweighted(rng.exponential(size=601))
    halved = replace(drawn, sample=drawn.sample / 2)
    logits = np.array([-8.0, -4, 4, 8])
    assert drawn.tails
    assert_allclose(halved.quantile(logits), drawn.quantile(logits) / 2)
