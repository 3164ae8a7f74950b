"""With no options, each column gets the margin that suits it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.margins.reading import to_scores
from bayescop.margins.rounding import as_recorded, rounding_step
from bayescop.margins.words import doubts_about

MODEL = bc.FactorCopula(bc.Gaussian())
LOADING = 0.7
U = bc.FactorCopula(bc.Gaussian(LOADING, dim=9)).rvs(600, random_state=1).T
TABLE = pd.DataFrame(
    {
        "smoker": U[0] > 0.8,
        "stage": pd.cut(U[1], [0, 0.2, 0.7, 1], labels=["low", "middle", "high"]),
        "visits": stats.nbinom(2, 0.3).ppf(U[2]),
        "claim": np.rint(np.maximum(stats.lognorm(1, scale=900).ppf(U[3]) - 900, 0)),
        "rain": np.maximum(stats.expon.ppf(U[4]) - 0.5, 0).round(1),
        "lead": np.maximum(stats.lognorm(1).ppf(U[5]), 0.2),
        "age": np.rint(stats.norm(50, 12).ppf(U[6])),
        "height": stats.norm(170, 9).ppf(U[7]),
        "share": U[8],
    }
)
KINDS = ["ordinal"] * 3 + ["mixed"] * 3 + ["ranks"] * 3


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, TABLE, "mpl")


def test_the_choice_is_shown_and_leads_to_the_truth(fit):
    assert fit.margins["margin"].tolist() == KINDS
    assert "ordinal for smoker, stage, visits" in fit.summary().columns.name
    assert (abs(fit.params["rho"] - LOADING) < 3 * fit.stderr["rho"]).all()


def test_a_dict_may_name_some_columns():
    scores = to_scores(TABLE, {"age": "ordinal"})
    assert [margin.kind for margin in scores.margins] == [*KINDS[:6], "ordinal", *KINDS[7:]]
    with pytest.raises(ValueError, match="names the column 'agee'"):
        to_scores(TABLE, {"agee": "ordinal"})


def test_simulations_hold_only_possible_values(fit):
    for rows in fit.simulate(20_000, 1), fit.simulate_paths(2000, 3, 1):
        for name in "smoker", "stage", "visits":
            assert set(rows[name]) <= set(TABLE[name])
        assert not (rows[["claim", "age"]] % 1).any(axis=None)
        assert (rows[["claim", "rain", "lead"]].min() == [0, 0, 0.2]).all()
        assert rows["share"].between(0, 1, inclusive="neither").all()
        assert_allclose((rows["claim"] == 0).mean(), (TABLE["claim"] == 0).mean(), atol=0.02)


def test_shuffled_columns_are_independent():
    rng = np.random.default_rng(1)
    shuffled = pd.DataFrame((rng.random((200, 8)) < np.linspace(0.05, 0.4, 8)).astype(int))
    fit = bc.fit(MODEL, shuffled, "laplace", random_seed=1)
    rows = fit.simulate(20_000, 1)
    assert abs(np.triu(rows.corr(), 1)).max() < abs(np.triu(shuffled.corr(), 1)).max()
    assert abs(np.triu(rows.corr(), 1)).mean() < 0.02


def test_obligors_that_never_default_or_default_alike_are_kept():
    defaults = bc.FactorCopula(bc.Gaussian(0.45, dim=60)).rvs(40, random_state=1) < 0.03
    assert not defaults.any(axis=0).all()
    rows = bc.fit(MODEL, defaults, "laplace", random_seed=1, chains=1).simulate(20_000, 1)
    assert_allclose(rows.to_numpy().mean(), defaults.mean(), rtol=0.1)


def test_a_constant_among_measurements_is_refused():
    with pytest.raises(ValueError, match="'one' is constant"):
        to_scores(TABLE[["age", "height"]].assign(one=1))


def test_pairs_that_share_no_row_are_named():
    halves = TABLE[["age", "height", "share", "lead"]].copy()
    halves.iloc[300:, :2] = halves.iloc[:300, 2:] = np.nan
    (message,) = doubts_about(to_scores(halves), halves)
    assert message.startswith("Columns 'age' and 'share', 'age' and 'lead', 'height' and 'share'")
    assert "Only the model joins them" in message


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_simulate_draws_far_tails_as_risk_does(zeros):
    u = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(250, random_state=1)
    claims = stats.genpareto(0.5).ppf(np.maximum(u - zeros, 0) / (1 - zeros))
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), claims, "mpl")
    with pytest.warns(bc.FitWarning, match="extrapolated"):
        far = bc.risk(fit, draws=100, random_seed=1).portfolio(levels=0.999, simulations=10_000)
    means = fit.simulate(200_000, 1).mean(axis=1)
    assert_allclose(means.quantile(0.999), far["estimate"].iloc[0], rtol=0.15)
    # The layer of 350 above 150 has a mean of about 0.2, and of 0.03 with exponential tails.
    assert 0.1 < np.clip(4 * means - 150, 0, 350).mean() < 0.4


def test_rounded_peaks_are_intervals():
    u = bc.FactorCopula(bc.Gumbel(1.5, dim=3)).rvs(11_000, random_state=1)
    flows = stats.expon(scale=2).ppf(u)
    exact, rounded = (
        bc.fit(bc.FactorCopula(bc.Gumbel()), x, "mpl", "gpd") for x in (flows, flows.round())
    )
    assert_allclose(rounded.margins["shape"], 0, atol=0.1)
    assert_allclose(rounded.params["tau"], exact.params["tau"], atol=0.02)
    risk = bc.risk(rounded, draws=100, random_seed=1)
    levels = risk.return_level(100, 365.25)
    assert ((levels["5%"] < 2 * np.log(36525)) & (levels["95%"] > 2 * np.log(36525))).sum() >= 2
    above = risk.exceedance(above={0: 9}, scale="data")["estimate"]
    assert_allclose(above, np.exp(-9.5 / 2), rtol=0.15)


def test_rounded_maxima_are_intervals():
    law = stats.genextreme(-0.1, 2, 0.02)
    maxima = law.ppf(bc.FactorCopula(bc.Gumbel(3, dim=3)).rvs(1500, random_state=1))
    exact, rounded = (
        bc.fit(bc.FactorCopula(bc.Gumbel()), x, "mpl", "gev")
        for x in (maxima, (maxima / 0.02).round() * 0.02)
    )
    assert_allclose(rounded.margins["step"], 0.02)
    assert_allclose(rounded.margins["scale"], exact.margins["scale"], rtol=0.02)
    assert_allclose(rounded.params["tau"], exact.params["tau"], atol=0.015)
    assert_allclose(rounded.stderr["tau"], exact.stderr["tau"], rtol=0.4)


@given(st.sampled_from([0.01, 0.1, 0.254, 1, 25]), st.integers(0, 1000), st.booleans())
def test_a_grid_is_found_and_kept(step, seed, is_single):
    rng = np.random.default_rng(seed)
    sample = (step * rng.poisson(30, 200)).astype(np.float32 if is_single else float).astype(float)
    assert_allclose(rounding_step(sample), step, rtol=1e-5)
    steps = as_recorded(step * rng.uniform(10, 50, 50), sample) / step
    assert_allclose(steps, steps.round(), atol=1e-3)
    assert rounding_step(rng.normal(size=200)) == 0


def test_a_margin_with_influence_is_allowed_for():
    class Centred(bc.margins.base.Exact):
        def influence(self, slopes):
            return slopes[:, 0]

    scores = to_scores(TABLE[["share"]].assign(other=U[0]), "uniform")
    assert scores.source is None
    assert scores._replace(margins=(Centred(U[8]), Centred(U[0]))).source == "fitted margins"
