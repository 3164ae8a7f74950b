"""Ridges, columns that depend on nothing, and whatever else small tables bring."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import kendalltau

import bayescop as bc
from bayescop.base.structure import Density
from bayescop.estimators.likelihood import Likelihood

MODEL = bc.FactorCopula(bc.Gumbel())


def gumbel(tau):
    return bc.FactorCopula(bc.Gumbel(tau=tau))


def simulated_tau(fit):
    return kendalltau(*fit.simulate(30_000, random_seed=1).to_numpy().T[:2]).statistic


@pytest.mark.parametrize(
    ("tau", "rows", "seed", "loglik"),
    [([0.63, 0.63], 50, 0, 14.8), ([0.63, 0.63, 0.001], 200, 1, 65)],
)
@pytest.mark.slow
def test_laplace_describes_a_model_that_fits_on_a_ridge(tau, rows, seed, loglik, tmp_path):
    u = gumbel(tau).rvs(rows, random_state=seed)
    fit = bc.fit(MODEL, u, "laplace", random_seed=1)
    assert "the curve did not fit" in fit.summary().columns.name
    assert_allclose(fit.loglik, loglik, atol=2)
    observed = kendalltau(*u.T[:2]).statistic
    assert_allclose([fit.copula.kendall_tau()[0, 1], simulated_tau(fit)], observed, atol=0.04)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bc.load(tmp_path / "fit.nc").copula.logpdf(u).sum(), fit.copula.logpdf(u).sum())


def test_the_mended_posterior_is_that_of_a_dense_grid():
    u = gumbel([0.63, 0.63]).rvs(50, random_state=0)
    fit = bc.fit(MODEL, u, "laplace", "uniform", random_seed=1)
    grid = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    weights = softmax([gumbel(tau).logpdf(u).sum() for tau in grid])
    mean = weights @ grid
    assert_allclose(fit.params["tau"], mean, atol=0.025)
    assert_allclose(fit.stderr["tau"], np.sqrt(weights @ (grid - mean) ** 2), rtol=0.1)


def test_a_normal_posterior_is_left_as_it_is():
    fit = bc.fit(MODEL, gumbel([0.4, 0.5, 0.6, 0.5]).rvs(400, random_state=1), "laplace")
    assert fit.summary().columns.name == "Laplace posterior, adjusted for ranks"


def test_a_prior_with_random_parameters_is_refused():
    u = gumbel([0.4, 0.5, 0.6]).rvs(50, random_state=1)
    for prior in (
        pm.Beta.dist(pm.Gamma.dist(2, 0.1), 2),
        pm.Truncated.dist(pm.Gamma.dist(2, 1 + pm.Exponential.dist(1)), 0, 1),
    ):
        with pytest.raises(ValueError, match=r"random parameters.*bayescop\.Copula"):
            bc.fit(MODEL, u, "laplace", priors={"tau": prior})


def test_mpl_keeps_away_from_rows_whose_integral_falls_short(monkeypatch):
    rows = Likelihood.rows

    def failing_when_strong(self, x, *options, **named):
        value, partials, unresolved = rows(self, x, *options, **named)
        return Density(value, partials, unresolved | (x.max() > 0.7))

    u = gumbel([0.5, 0.5, 0.5, 0.75]).rvs(200, random_state=1)
    monkeypatch.setattr(Likelihood, "rows", failing_when_strong)
    with pytest.warns(bc.FitWarning, match="did not converge"):
        bc.fit(MODEL, u, "mpl")


INDEXES = [
    lambda n: pd.date_range("2020", periods=n, tz="dateutil/Europe/Paris"),
    lambda n: pd.Index(["x"] * n),
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, np.arange(n)[::-1]]),
    lambda n: pd.period_range("2001", periods=n, freq="M"),
]
MODELS = [bc.FactorCopula(bc.Frank()), bc.EllipticalFactorCopula()]


@st.composite
def awkward_tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows = draw(st.sampled_from([30, 80, 200]))
    loadings = draw(st.lists(st.sampled_from([0.85, 0, -0.7, 0.5]), min_size=2, max_size=4))
    x = bc.EllipticalFactorCopula(np.array(loadings)).rvs(rows, rng)
    twist = draw(st.sampled_from(["gaps", "zeros", "none", "rounded", "duplicated"]))
    if twist == "gaps":
        x[rng.random(x.shape) < 0.15] = np.nan
    elif twist == "zeros":
        x = np.maximum(x - 0.5, 0)
    elif twist == "rounded":
        x = x.round(1)
    elif twist == "duplicated":
        x[:, 1] = 2 * x[:, 0]
    margins = "mixed" if twist in ("zeros", "rounded") else "ranks"
    return pd.DataFrame(x, draw(st.sampled_from(INDEXES))(rows)), margins


@pytest.mark.parametrize(
    "method", ["mpl", "pairwise", "wls", "laplace", pytest.param("nuts", marks=pytest.mark.slow)]
)
@settings(max_examples=10)
@given(awkward_tables(), st.sampled_from(MODELS))
@pytest.mark.slow
def test_a_fit_is_refused_in_words_or_simulates_the_datas_dependence(method, table, model):
    data, margins = table
    model = MODELS[1] if method == "wls" else model
    options = {"chains": 1, "draws": 200, "progressbar": False} if method == "nuts" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.FitWarning)
        try:
            fit = bc.fit(model, data, method, margins, random_seed=1, **options)
        except ValueError as error:
            refusal = str(error)
        else:
            simulated = fit.simulate(2000, random_seed=1).corr("spearman")
            present = data.notna().astype(int)
            errors = abs(simulated - data.corr("spearman")) * np.sqrt(present.T @ present)
            assert errors.max(axis=None) < 3  # In standard errors of a pair's correlation.
            return
    assert any(
        cause in refusal for cause in ("duplicates", "ties", "degrees of freedom", "at most")
    )
