"""Fits to tables with gaps, ties and ordinal columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.datasets import anes96

import bayescop as bc
from bayescop.checks.replicates import PosteriorPredictive
from bayescop.estimators.moments import kendall, spearman
from tests.support import outside_data

TAU = np.array([0.4, 0.5, 0.6, 0.5, 0.3])
MODEL = bc.FactorCopula(bc.Gumbel())
U = bc.FactorCopula(bc.Gumbel(tau=TAU)).rvs(600, random_state=1)
GROUPS = [0, 0, 0, 1, 1, 1]
ENDS = ("min", 1), ("max", 0)


def with_gaps(values, share=0.15):
    gaps = np.random.default_rng(2).random(np.shape(values)) < share
    return np.where(gaps & ~gaps.all(axis=1, keepdims=True), np.nan, values)


def graded(u):
    return np.digitize(u, [0.15, 0.5, 0.8]).astype(float)


def assert_recovers(fit, name, truth):
    assert (abs(fit.params[name] - truth) < 3 * fit.stderr[name]).all()
    assert (fit.stderr[name] < 0.25 * np.maximum(truth, 0.5)).all()


def test_ranks_use_each_columns_own_count():
    scores = bc.pseudo_obs([[3, 1], [np.nan, 2], [1, 3]])
    assert_allclose(scores, [[2 / 3, 0.25], [np.nan, 0.5], [1 / 3, 0.75]])


@pytest.mark.parametrize("method", ["mpl", "laplace", "pairwise"])
def test_every_likelihood_takes_gaps_and_says_so(method):
    data = with_gaps(U)
    fit = bc.fit(MODEL, data, method, random_seed=1)
    assert_recovers(fit, "tau", TAU)
    assert f"{np.isnan(data).sum()} values missing" in fit.summary().columns.name
    assert_array_equal(fit.u.isna(), np.isnan(data))


def test_least_squares_take_each_pair_from_its_complete_rows():
    data = with_gaps(U)
    both = data[:, :2][~np.isnan(data[:, :2]).any(axis=1)].T
    assert_allclose(kendall(data).values[0], stats.kendalltau(*both).statistic)
    assert_allclose(spearman(data).values[0], stats.spearmanr(*both).statistic)
    loadings = np.array([0.8, 0.7, 0.6, 0.5, 0.7])
    data = with_gaps(bc.EllipticalFactorCopula(loadings).rvs(800, random_state=1))
    assert_recovers(bc.fit(bc.EllipticalFactorCopula(), data, "wls"), "loadings", loadings[:, None])
    for estimator in "kendall", "mpl":
        analysis = bc.structure_analysis(data, estimator=estimator)
        assert analysis.factors == 1
        assert (abs(analysis.loadings[1] - loadings) < 3 * analysis.loadings_stderr[1]).all()
    shocks = with_gaps(bc.MarshallOlkinCopula(loadings).rvs(800, random_state=1))
    assert_allclose(
        bc.fit(bc.MarshallOlkinCopula(), shocks, "wls").params["theta"].squeeze(),
        loadings,
        atol=0.1,
    )


@pytest.mark.slow
def test_ordinal_margins_remove_the_bias_of_ties():
    with pytest.warns(bc.FitWarning, match='heavily tied.*"auto"'):
        naive = bc.fit(MODEL, graded(U), "mpl", "ranks")
    fit = bc.fit(MODEL, graded(U), "laplace", random_seed=1)
    assert_recovers(fit, "tau", TAU)
    assert abs(fit.params["tau"].mean() - TAU.mean()) < abs(naive.params["tau"].mean() - TAU.mean())
    assert set(np.unique(fit.simulate(200, random_seed=1))) == {0, 1, 2, 3}
    assert bc.tail_check(fit, replicates=200, random_seed=1).passed
    assert np.isfinite(fit.model.compile_logp()(fit.model.initial_point()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (
            lambda tau: bc.NestedFactorCopula(bc.Frank(tau=0.5), bc.Frank(tau=tau), GROUPS),
            "within_tau",
        ),
        (lambda tau: bc.BiFactorCopula(bc.Frank(tau=tau), bc.Frank(tau=0.3), GROUPS), "common_tau"),
    ],
)
def test_mixed_columns_in_grouped_models(build, name):
    u = build(0.55).rvs(200, random_state=1)
    data = with_gaps(np.c_[graded(u[:, :4]), u[:, 4:]], 0.05)
    assert_recovers(bc.fit(build(None), data, "mpl", ["ordinal"] * 4 + ["ranks"] * 2), name, 0.55)


def test_replicates_have_the_ties_and_gaps_of_the_data():
    fit, rng = bc.fit(MODEL, with_gaps(graded(U)), "mpl", "ordinal"), np.random.default_rng(1)
    (replicate,) = PosteriorPredictive.of_fit(fit, 1, rng).measure(np.copy, fit.u.to_numpy(), rng)
    assert_array_equal(np.isnan(replicate), fit.u.isna())
    assert_array_equal(np.sort(replicate, axis=0), np.sort(fit.u, axis=0))
    assert not np.array_equal(replicate, fit.u, equal_nan=True)


def test_the_tail_check_tells_links_apart_through_gaps():
    fits = [
        bc.fit(bc.FactorCopula(link), with_gaps(U), "mpl") for link in (bc.Gumbel(), bc.Clayton())
    ]
    assert [bc.tail_check(f, replicates=200, random_seed=1).passed for f in fits] == [True, False]


def test_gaps_and_ordinal_columns_survive_saving_and_serve_every_check(tmp_path):
    data = with_gaps(np.c_[graded(U[:, :2]), stats.genextreme(-0.1).ppf(U[:, 2:])])
    margins = ["ordinal", "ordinal", "gev", "garch", "ranks"]
    fit = bc.fit(MODEL, data, "laplace", margins, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    for ask in (
        lambda f: f.summary(),
        lambda f: f.impute(random_seed=1),
        lambda f: bc.risk(f, draws=40, random_seed=1).portfolio(levels=0.1, simulations=200),
        lambda f: bc.compare([f], draws=400, replicates=10, random_seed=1),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert_allclose(np.where(np.isnan(data), np.nan, fit.impute()), data, atol=1e-6)


def test_empty_rows_are_reported_and_change_nothing():
    data = pd.DataFrame(U)
    with pytest.warns(bc.FitWarning, match="Row 600, 601 is empty"):
        fit = bc.fit(MODEL, data.reindex(range(602)), "mpl")
    plain = bc.fit(MODEL, data, "mpl")
    assert_allclose(fit.params["tau"], plain.params["tau"], atol=1e-4)
    assert_allclose(fit.stderr["tau"], plain.stderr["tau"], rtol=0.01)


@pytest.mark.slow
def test_the_election_study_has_the_likelihood_of_a_probit_factor_model():
    data = anes96.load_pandas().data[["selfLR", "PID", "vote", "ClinLR"]]
    with pytest.warns(bc.FitWarning, match=r"boundary.*rho\[vote\]"):  # It all but is the factor.
        fit = bc.fit(bc.FactorCopula(bc.Gaussian()), data, "mpl", "ordinal")
    rho = fit.params["rho"].to_series()
    assert rho["ClinLR"] < 0 < rho[["selfLR", "PID", "vote"]].min()
    z, likelihood = np.linspace(-7, 7, 2801), 1
    for name, column in data.items():
        low, high = (stats.norm.ppf((column.rank(method=m) - k) / len(data)) for m, k in ENDS)
        given = stats.norm(rho[name] * z, np.sqrt(1 - rho[name] ** 2))
        likelihood = likelihood * (given.cdf(high[:, None]) - given.cdf(low[:, None]))
    assert_allclose(fit.loglik, np.log(likelihood @ stats.norm.pdf(z) * 0.005).sum(), atol=0.01)


def test_the_rainstorms_ties():
    data = outside_data("rainstorms.csv")
    with pytest.warns(bc.FitWarning):  # The storms come in runs.
        naive, fit = (bc.fit(MODEL, data, "mpl", margins) for margins in ("ranks", "ordinal"))
    assert_allclose(fit.params["tau"], naive.params["tau"], atol=0.05)
