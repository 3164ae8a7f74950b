"""The filter of ``margins="garch"``, against a loop that is written from the manual's formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.margins.draws import MarginDraws
from bayescop.margins.reading import to_scores
from benchmarks.calibration import garch_returns

MODEL = bc.EllipticalFactorCopula()


def simulated(rows, seed):
    """Six returns whose volatility follows their own falls and the market's; and that."""
    errors = stats.t(7, scale=np.sqrt(5 / 7)).ppf(bc.Gaussian(0.4, dim=6).rvs(rows, seed))
    volatilities, variance = np.empty((rows, 6)), np.ones(6)
    for row, error in enumerate(errors):
        volatilities[row] = np.sqrt(variance)
        shock = volatilities[row] * error
        market = np.median(shock) / 0.72
        news = (shock < 0) * 0.08 * shock**2 + (market < 0) * 0.08 * market**2
        variance = 0.02 + 0.9 * variance + news
    return pd.DataFrame(errors * volatilities / 100), volatilities / 100


RETURNS, VOLATILITIES = simulated(1600, 1)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, RETURNS[:1000], "mpl", "garch")


def forecasts(fit):
    """The volatility of each later row."""
    own = {name: x.to_numpy(float) for name, x in fit.margins.drop(columns="margin").items()}
    mean, variance, omega = own["next_mean"], own["next_volatility"] ** 2, own["next_omega"]
    found = [np.sqrt(variance)]
    for row in RETURNS[1000:].to_numpy():
        shock = row - mean
        market = np.median((row - own["market_centre"]) * own["market_weight"]) * own["unit"]
        level = (1 - own["alpha"] - own["beta"] - own["market"]) * variance
        omega = omega + own["drift"] * (level - omega)
        news = own["alpha"] * (1 - own["leverage"] * np.sign(shock)) * shock**2
        news += own["market"] * (1 - own["market_leverage"] * np.sign(market)) * market**2
        mean, variance = own["constant"] + own["ar"] * row, omega + own["beta"] * variance + news
        found.append(np.sqrt(variance))
    return np.array(found)


def test_an_update_follows_the_formula(fit):
    assert_allclose(fit.update(RETURNS[1000:]).margins["next_volatility"], forecasts(fit)[-1])


def test_it_finds_leverage_and_the_market_and_so_the_true_volatility(fit):
    assert (fit.margins[["leverage", "market_leverage"]] > 0.3).all(axis=None)
    assert np.std(np.log(forecasts(fit)[:-1] / VOLATILITIES[1000:])) < 0.08


def test_negating_a_column_mirrors_its_filter(fit):
    mirrored = bc.fit(MODEL, RETURNS[:1000] * [1, 1, -1, 1, 1, 1], "mpl", "garch")
    assert_allclose(mirrored.margins["next_volatility"], fit.margins["next_volatility"], 1e-3)
    assert_allclose(mirrored.u[2], 1 - fit.u[2], atol=0.005)


def test_simulated_paths_follow_the_same_filter(fit):
    """After a crash on its first day, a path's second is as wide as an update says."""
    paths = fit.simulate_paths(40_000, 2, random_seed=1)
    first, second = (paths.xs(period, level="period") for period in (1, 2))
    crashes = first.mean(axis=1).nsmallest(800).index
    updates = [fit.update(first.loc[[k]].set_axis([1000])) for k in crashes[8::16]]
    ratios = [x.margins["next_volatility"] / fit.margins["next_volatility"] for x in updates]
    widening = second.loc[crashes].abs().mean(axis=None) / first.abs().mean(axis=None)
    assert widening > 1.2
    assert_allclose(widening, np.mean(ratios), rtol=0.08)


@pytest.mark.slow
def test_the_drawn_volatility_is_as_unsure_as_it_errs_on_a_plain_process():
    rng = np.random.default_rng(1)
    errors = []
    for _ in range(30):
        u = bc.Gaussian(0.6, dim=4).rvs(1000, rng)
        mean, moved = (garch_returns(np.vstack([u, [x] * 4]))[-1] for x in (0.5, 0.9))
        true = np.mean(moved - mean) / stats.t.ppf(0.9, 6, scale=1.5**-0.5)
        draws = MarginDraws(to_scores(garch_returns(u), "garch")).in_pairs(rng, 30)
        drawn = [np.mean([x.parameters["next_volatility"] for x in draw]) for draw in draws]
        errors.append((np.mean(drawn) - true) / np.std(drawn))
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.4
