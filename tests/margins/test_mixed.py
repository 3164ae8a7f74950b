"""Margins with atoms: dry days, detection limits and caps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc

TAU = np.array([0.4, 0.5, 0.6, 0.5, 0.3])
MODEL = bc.FactorCopula(bc.Gumbel())
GROUPS = [0, 0, 0, 1, 1, 1]


def rain(copula, rows=500, seed=1):
    """Dry on 60% of the days."""
    wet = np.maximum(copula.rvs(rows, random_state=seed) - 0.6, 0) / 0.4
    return pd.DataFrame(stats.gamma(0.8, scale=8).ppf(wet))


TRUTH = bc.FactorCopula(bc.Gumbel(tau=TAU))
RAIN = rain(TRUTH)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, RAIN, "laplace", "mixed", random_seed=1)


def test_the_advice_for_dry_days_leads_to_the_truth(fit):
    with pytest.warns(bc.FitWarning, match='heavily tied.*"auto"'):
        naive = bc.fit(MODEL, RAIN, "mpl", "ranks")
    assert (abs(fit.params["tau"] - TAU) < 3 * fit.stderr["tau"]).all()
    assert abs(fit.params["tau"].mean() - TAU.mean()) < abs(naive.params["tau"].mean() - TAU.mean())


def test_simulations_have_the_atoms_at_their_rates():
    claims = RAIN.clip(upper=15)
    simulated = bc.fit(MODEL, claims, "mpl", "mixed").simulate(20_000, random_seed=1)
    for atom in 0, 15:
        assert_allclose((simulated == atom).mean(), (claims == atom).mean(), atol=0.012)
    assert ((simulated >= 0) & (simulated <= 15)).all(axis=None)
    all_dry = (simulated == 0).all(axis=1).mean()
    assert_allclose(all_dry, TRUTH.cdf([0.6] * 5), atol=0.04)


def test_new_amounts_have_a_finite_score():
    fit = bc.fit(MODEL, RAIN.round(1), "mpl", "mixed")
    new = rain(TRUTH, 200, 2).round(1)
    new.iloc[0] = [0, 0.05, 1e4, -1, np.nan]
    assert np.isfinite(fit.predictive_logpdf(new, draws=20)).all()


@pytest.mark.slow
def test_it_serves_the_checks_risk_and_files(fit, tmp_path):
    assert bc.tail_check(fit, replicates=200, random_seed=1).passed
    rival = bc.fit(bc.FactorCopula(bc.Clayton()), RAIN, "laplace", "mixed", random_seed=1)
    assert bc.compare({"rival": rival, "true": fit}, draws=400, random_seed=1).index[0] == "true"
    risk = bc.risk(fit, draws=100, random_seed=1)
    dry = (RAIN == 0).all(axis=1).mean()
    for event in {"below": 0, "scale": "data"}, {"below": 0.3}:  # The 30% quantile is 0 too.
        assert_allclose(risk.exceedance(**event)["estimate"], dry, atol=0.03)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.simulate(50, 1), fit.simulate(50, 1))
    assert np.isfinite(loaded.model.compile_logp(mode="FAST_COMPILE")(loaded.model.initial_point()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name", "truth", "likelihood"),
    [
        (lambda x: bc.EllipticalFactorCopula(x, nu=5), "loadings", np.full((8, 1), 0.7), "full"),
        (lambda x: bc.Gumbel(tau=x, dim=3), "tau", 0.4, "full"),
        (lambda x: bc.Gumbel(tau=x, dim=7), "tau", 0.4, "pairwise"),
        (
            lambda x: bc.NestedFactorCopula(bc.Frank(tau=0.5), bc.Gumbel(tau=x), GROUPS),
            "within_tau", 0.55, "full",
        ),
        (
            lambda x: bc.BiFactorCopula(bc.Gumbel(tau=x), bc.Frank(tau=0.3), GROUPS),
            "common_tau", 0.5, "full",
        ),
    ],
)  # fmt: skip
def test_other_copulas_recover_their_parameters(build, name, truth, likelihood):
    data = rain(build(truth), 300)
    fit = bc.fit(build(None), data, "laplace", "mixed", random_seed=1)
    assert fit.likelihood == likelihood
    assert (abs(fit.params[name] - truth) < 3 * fit.stderr[name]).all()
    assert (fit.stderr[name] < 0.1).all()
    after_dry = fit.simulate(600, 1, given={0: 0})[1]
    assert_allclose((after_dry == 0).mean(), (data[1][data[0] == 0] == 0).mean(), atol=0.1)


@pytest.mark.parametrize(
    ("copula", "method", "words"),
    [
        (bc.LinearFactorCopula(), "mpl", "can integrate over none"),
        (bc.FactorCopula(bc.Frank(), inner=bc.Clayton()), "mpl", 'only 1.*method="pairwise"'),
        (bc.EllipticalFactorCopula(), "wls", "Rank correlations do not allow for the ties"),
    ],
)
def test_cells_are_refused_where_they_cannot_be_computed(copula, method, words):
    with pytest.raises(ValueError, match=words):
        bc.fit(copula, RAIN, method, "mixed")


def test_the_density_is_the_atoms_probability_and_the_rests_density():
    u = bc.Independence(dim=2).rvs(4000, random_state=1)
    rain = np.column_stack([np.maximum(stats.expon.ppf(u[:, 0]) - 0.5, 0), u[:, 1]])
    fit = bc.fit(bc.Independence(), rain, "mpl", ["mixed", "uniform"])
    found = fit.predictive_logpdf([[0, 0.5], [0.5, 0.5], [1.5, 0.5]], scale="data")
    np.testing.assert_allclose(found, [np.log(1 - np.exp(-0.5)), -1, -2], atol=0.15)
