"""Dependence that moves with covariates, against finite differences and the true copulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, ndtri
from scipy.stats import kendalltau

import bayescop as bc
from bayescop.base.moving import Moving, Pooling, strengths_of
from bayescop.estimators.likelihood import Likelihood
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data
from tests.support import differences, garch_returns

MODEL = bc.FactorCopula(bc.Gumbel())
GROUPS = [0, 0, 1, 1, 2, 2]
X = pd.DataFrame({"x": np.random.default_rng(0).uniform(-2, 2, 1500)})
HIGH, LOW = {"x": 1.5}, {"x": -1.5}


def truth(x):
    return bc.FactorCopula(bc.Gumbel(tau=expit(0.6 * np.asarray(x)[..., None] + np.zeros(4))))


@pytest.fixture(scope="module")
def data():
    return pd.DataFrame(ndtri(truth(X["x"]).rvs(random_state=1)), columns=list("abcd"))


@pytest.fixture(scope="module")
def fit(data):
    return bc.fit(MODEL, data, "laplace", covariates=X, dependence="x", random_seed=1)


@pytest.mark.parametrize(
    "copula",
    [
        bc.FactorCopula([bc.Frank()] * 3 + [bc.Gumbel(rotation=90)] * 3),
        bc.FactorCopula(bc.Frank(), inner=bc.Clayton()),
        bc.Clayton(),
        bc.EllipticalFactorCopula(factors=2, nu=None),
        bc.EllipticalFactorCopula(groups=GROUPS, structure="correlated"),
        bc.EllipticalFactorCopula(groups=GROUPS, structure="nested"),
        bc.EllipticalFactorCopula(groups=GROUPS, structure="bi-factor"),
        bc.Gaussian(corr="estimate"),
    ],
    ids=repr,
)
def test_gradients_are_those_of_differences(copula):
    rng = np.random.default_rng(1)
    covariates = {"x": rng.normal(size=40), "kind": rng.choice(list("abc"), 40)}
    u = bc.FactorCopula(bc.Frank(4, dim=6)).rvs(40, rng)
    scores = to_scores(u, "uniform", None, 1, covariates, None, "x + kind")
    summary = summarise_data(scores)
    static = copula._prepared(summary)._specify(6)
    entries = sum(len(unknown.positions) for unknown in strengths_of(static))
    pooling = Pooling(rng.normal(size=entries), rng.uniform(0.1, 0.3, (2, 3)))
    moving = Moving.of(static, scores.covariates.contrasts, pooling)
    likelihood = Likelihood(moving, scores)
    x = likelihood.coordinates.join(moving.guess(summary).start)
    x += likelihood.ridge * rng.normal(size=len(x))
    gradient = likelihood.total(x)[1]
    for direction in rng.normal(size=(3, len(x))):
        expected = differences(lambda t: likelihood.total(x + t * direction)[0], np.zeros(1))  # noqa: B023
        assert_allclose(gradient @ direction, np.ravel(expected), rtol=1e-3, atol=1e-3)
    assert_allclose(likelihood.rows(x).partials[0].sum(axis=0), likelihood.score(x).gradient)


def test_the_slope_and_the_taus_are_recovered(fit):
    slope = fit.summary().loc[("dependence", "x")]
    assert abs(slope["estimate"] - 0.6) < 3 * slope["stderr"] < 0.12
    taus = fit.draws(200, 1, covariates={"x": [-1.5, 1.5]})["tau"].mean("draw")
    assert_allclose(taus, expit([[-0.9], [0.9]]) + np.zeros(4), atol=0.05)


@pytest.mark.parametrize("covariates", [HIGH, LOW])
def test_risk_and_new_rows_are_those_of_their_covariates(fit, covariates):
    true = truth(covariates["x"])
    risk = bc.risk(fit, covariates=covariates, draws=60, random_seed=1)
    assert_allclose(risk.exceedance(above=0.9)["estimate"], true.sf([0.9] * 4), rtol=0.25)
    rows = fit.simulate(3000, 1, covariates=covariates)
    assert_allclose(kendalltau(rows["a"], rows["b"])[0], true.kendall_tau()[0, 1], atol=0.05)


def test_risk_over_many_rows_is_their_mean(fit):
    chance = bc.risk(fit, draws=100, random_seed=1).exceedance(above=0.9)
    expected = truth(X["x"]).sf(np.full((len(X), 4), 0.9)).mean()
    assert chance["5%"] < expected < chance["95%"] < 1.5 * chance["5%"]


def test_each_new_row_and_period_has_its_own_dependence(fit):
    both = {"x": [-1.5, 1.5]}
    rows = fit.simulate(1000, 1, covariates={"x": both["x"] * 500}, given={"a": 2.0})
    assert rows["b"][::2].mean() < 1 < 1.4 < rows["b"][1::2].mean()
    paths = fit.simulate_paths(1000, 2, 1, covariates=both)
    weak, strong = (own["a"].corr(own["b"]) for _, own in paths.groupby("period"))
    assert weak < 0.4 < 0.7 < strong
    gaps = pd.DataFrame({"a": np.nan, "b": 2.0, "c": np.nan, "d": np.nan, **both})
    weak, strong = fit.impute(random_seed=1, data=gaps)["a"]
    assert weak < 1 < 1.4 < strong


def test_new_rows_score_as_under_the_truth(fit):
    new = X[:300]
    u = truth(new["x"]).rvs(random_state=2)
    found = fit.predictive_logpdf(ndtri(u), covariates=new, draws=20, random_seed=1)
    assert_allclose(found.mean(), truth(new["x"]).logpdf(u).mean(), atol=0.04)


def test_compare_says_whether_it_is_needed(data):
    def ranked(table):
        fits = {
            name: bc.fit(MODEL, table[:600], "mpl", covariates=X[:600], dependence=formula)
            for name, formula in {"static": None, "moving": "x"}.items()
        }
        return bc.compare(fits, replicates=20, random_seed=1)

    table = ranked(data)
    assert table.index[0] == "moving"
    assert table["vuong_p"].iloc[1] < 1e-4
    assert ranked(truth(0 * X["x"]).rvs(random_state=1)).index[0] == "static"


def test_the_levels_of_a_category_are_pooled_as_far_as_they_agree():
    rng = np.random.default_rng(1)
    levels = np.arange(900) % 30

    def error(spread):
        logits = spread * rng.normal(size=30)
        u = bc.Clayton(tau=expit(logits[levels])).rvs(random_state=rng)
        fit = bc.fit(bc.Clayton(), u, "mpl", "uniform", covariates={"g": levels}, dependence="C(g)")
        taus = fit.draws(200, 1, covariates={"g": range(30)})["tau"].to_numpy()
        return np.sqrt(np.mean((logit(taus).mean(axis=0) - logits) ** 2))

    # Each level alone would err by about 0.3.
    assert error(0) < 0.12
    assert error(1) < 0.45


def test_dependence_may_change_its_sign_and_factors_take_cells():
    sign = np.resize([-1, 1], 600)
    u = bc.EllipticalFactorCopula(0.8 * np.c_[abs(sign), abs(sign), sign, sign][..., None])
    table = pd.DataFrame(u.rvs(random_state=1)).assign(grade=lambda x: (4 * x.pop(3)).round())
    table.iloc[:40, 0] = np.nan
    options = {"covariates": {"sign": sign}, "formula": "1", "dependence": "sign"}
    fit = bc.fit(bc.EllipticalFactorCopula(), table, "laplace", random_seed=1, **options)
    for side in -1, 1:
        rows = fit.simulate(1000, 1, covariates={"sign": side})
        assert_allclose(rows[1].corr(rows[2]), 0.62 * side, atol=0.1)
    assert fit.factor_scores(draws=10)[1].shape == (600, 4)


def test_it_is_checked_saved_updated_and_backtested(fit, data, tmp_path):
    assert bc.tail_check(fit, replicates=100, random_seed=1).passed
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert loaded.simulate(50, 1, covariates=HIGH).equals(fit.simulate(50, 1, covariates=HIGH))
    new = pd.DataFrame(ndtri(truth(np.zeros(2)).rvs(random_state=3)), [1500, 1501], data.columns)
    new = new.assign(x=[-1.5, 1.5])
    assert len(loaded.update(new).u) == 1502
    weak, strong = bc.backtest(fit, new, levels=0.05, random_seed=1).forecasts["VaR", 0.05]
    assert strong < weak - 0.15


def test_its_pymc_model_has_its_likelihood(data):
    fit = bc.fit(bc.Frank(), data.iloc[:200, :2], "laplace", covariates=X[:200], dependence="x")
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    found = pm.logp(fit.model["u"], fit.u.to_numpy(), warn_rvs=False).eval(
        {x: draw[x.name].to_numpy() for x in fit.model.free_RVs}, mode="FAST_COMPILE"
    )
    assert_allclose(found, fit.idata.log_likelihood["u"][0, 0], atol=1e-6)


def test_the_figure_shows_the_strength_against_the_covariate(fit):
    ax = bc.plots.dependence(fit)
    x, tau = ax.lines[-1].get_data()
    assert ax.get_xlabel() == "x"
    assert_allclose(tau, expit(0.6 * x), atol=0.04)


def test_discover_moves_its_winner(data):
    found = bc.discover(data.iloc[:400, :2], covariates=X[:400], dependence="x", random_seed=1)
    assert found.best.summary().loc[("dependence", "x"), "5%"] > 0


@pytest.mark.parametrize(
    ("copula", "options", "words"),
    [
        (bc.Dynamic(bc.EllipticalFactorCopula()), {}, "its own past"),
        (bc.LinearFactorCopula(), {}, "leaves none of those"),
        (bc.EllipticalFactorCopula(), {"method": "wls"}, "needs a likelihood"),
        (MODEL, {"dependence": "1"}, "no term that varies"),
        (MODEL, {"dependence": "y"}, "names 'y'"),
    ],
)
def test_what_cannot_move_is_refused(data, copula, options, words):
    with pytest.raises(ValueError, match=words):
        bc.fit(copula, data, covariates=X, **{"method": "mpl", "dependence": "x"} | options)


def test_returns_need_the_next_rows_covariates_and_months_are_drawn():
    returns = garch_returns(360)[["a", "b"]]
    months = {"month": 1 + np.arange(360) % 12}
    fit = bc.fit(bc.Gaussian(), returns, "mpl", "garch", covariates=months, dependence="C(month)")
    assert len(bc.plots.dependence(fit).get_xticks()) == 12
    assert fit.simulate(5, covariates={"month": 3}).shape == (5, 2)
    with pytest.raises(ValueError, match="give their covariates="):
        bc.risk(fit)
