"""Factor scores, conditional draws and imputation, against the normal distribution's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import bayescop as bc

LOADINGS, GROUPS = np.array([0.9, 0.8, 0.7, 0.6, 0.8, 0.5]), list("xxxyyy")
MEMBERS = np.repeat(np.eye(2), 3, axis=0)
SPREAD = np.sqrt(1 - LOADINGS**2)[:, None]
CHAIN = [(k, k + 1) for k in range(5)]
#: By name: a Gaussian model with the first loading in a gap, the variables' loadings on independent
#: normals, and the factors' labels and loadings.
MODELS = {
    "one": (bc.FactorCopula, LOADINGS[:, None], {1: [1]}),
    "two": (
        lambda links: bc.FactorCopula(links, bc.Gaussian(0.5)),
        np.c_[LOADINGS, 0.5 * SPREAD],
        {1: [1, 0], 2: [0, 1]},
    ),
    "three": (
        lambda links: bc.FactorCopula(links, bc.Gaussian(0.5), bc.Layer(bc.Gaussian(0.6), [3, 4])),
        np.c_[LOADINGS, 0.5 * SPREAD, 0.6 * np.sqrt(0.75) * SPREAD * np.c_[[0, 0, 0, 1, 1, 0]]],
        {1: [1, 0, 0], 2: [0, 1, 0], 3: [0, 0, 1]},
    ),
    "bi-factor": (
        lambda links: bc.BiFactorCopula(links, bc.Gaussian(0.5), GROUPS),
        np.c_[LOADINGS, 0.5 * SPREAD * MEMBERS],
        {"common": [1, 0, 0], "x": [0, 1, 0], "y": [0, 0, 1]},
    ),
    "nested": (
        lambda links: bc.NestedFactorCopula(bc.Gaussian(0.6), links, GROUPS),
        LOADINGS[:, None] * np.c_[np.full(6, 0.6), 0.8 * MEMBERS],
        {"common": [1, 0, 0], "x": [0.6, 0.8, 0], "y": [0.6, 0, 0.8]},
    ),
}


def gaussian_fit(name):
    """A fit with one nearly known parameter, and the covariance of its variables and factors."""
    build, loadings, factors = MODELS[name]
    u = build(bc.Gaussian(LOADINGS)).rvs(600, random_state=1)
    model = build([bc.Gaussian(), *map(bc.Gaussian, LOADINGS[1:])])
    fit = bc.fit(model, pd.DataFrame(u, columns=list("abcdef")), "mpl", "uniform")
    stacked = np.vstack([loadings, *factors.values()])
    covariance = stacked @ stacked.T
    np.fill_diagonal(covariance, 1)
    return fit, covariance, list(factors)


def conditional(covariance, known, values):
    slopes = np.linalg.solve(covariance[known][:, known], covariance[known])
    spread = np.sqrt(abs(1 - (slopes * covariance[known]).sum(axis=0)))
    return values @ slopes, spread


def assert_normal_scores(u, mean, spread):
    z = stats.norm.ppf(u)
    assert_allclose(z.mean(axis=0), mean[:6], atol=0.12)
    assert_allclose(z.std(axis=0), spread[:6], atol=0.08)


@pytest.mark.parametrize("name", MODELS)
def test_gaussian_models_follow_the_normal_regression(name):
    fit, covariance, labels = gaussian_fit(name)
    rows = pd.DataFrame([[0.02, 0.1, np.nan, 0.3, 0.05, 0.6]], ["day"], fit.u.columns)
    known = [0, 1, 3, 4, 5]
    mean, spread = conditional(
        covariance, known, stats.norm.ppf(rows.iloc[0, known].to_numpy(float))
    )
    scores = fit.factor_scores(rows, scale="normal", draws=1000, random_seed=1).loc["day"].unstack()
    assert_allclose(scores.loc[labels, "estimate"], mean[6:], atol=0.1)
    assert_allclose(scores.loc[labels, "stderr"], spread[6:], atol=0.07)

    z = stats.norm.ppf([0.01, 0.2])
    drawn = fit.simulate(600, 1, given={"b": 0.01, "e": 0.2})
    assert_normal_scores(drawn, *conditional(covariance, [1, 4], z))
    assert_normal_scores(fit.simulate(600, 1, factors=0.01), *conditional(covariance, [6], z[:1]))
    drawn = fit.simulate(600, 1, given={"b": 0.2}, factors={labels[-1]: 0.01})
    assert_normal_scores(drawn, *conditional(covariance, [len(covariance) - 1, 1], z))


def test_the_scores_of_a_row_with_two_peaks_are_those_of_a_dense_grid():
    links = [bc.StudentT(0.9, 3)] * 2
    model = bc.FactorCopula([*links, bc.Frank()])
    fit = bc.fit(model, bc.FactorCopula([*links, bc.Frank(2)]).rvs(500, 1), "mpl", "uniform")
    row, v = [0.03, 0.95, np.nan], (np.arange(4000) + 0.5) / 4000
    masses = softmax(sum(links[0].logpdf(np.c_[np.full(4000, u), v]) for u in row[:2]))
    mean = masses @ v
    ends = np.interp([0.25, 0.75], masses.cumsum(), v)
    assert masses[2000] < min(masses[:2000].max(), masses[2000:].max()) / 5
    found = fit.factor_scores([row], prob=0.5, draws=2000, random_seed=1).iloc[0]
    assert_allclose(found, [mean, np.sqrt(masses @ (v - mean) ** 2), *ends], atol=0.01)


def test_an_elliptical_factor_copulas_scores_are_regression_scores():
    u = bc.EllipticalFactorCopula(LOADINGS).rvs(3000, random_state=1)
    fit = bc.fit(bc.EllipticalFactorCopula(), u, "mpl", "uniform")
    loadings = np.r_[fit.params["loadings"].values[:, 0], 1]
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    mean, spread = conditional(covariance, list(range(6)), stats.norm.ppf(u[:20]))
    scores = fit.factor_scores(u[:20], scale="normal", draws=2000, random_seed=1)[1]
    assert_allclose(scores["estimate"], mean[:, 6], atol=0.04)
    assert_allclose(scores["stderr"], spread[6], atol=0.03)


@pytest.mark.parametrize(
    ("truth", "model"),
    [
        (bc.Clayton(2, dim=3), bc.Clayton()),
        (bc.StudentT(0.6, 3, dim=3), bc.StudentT()),
        (bc.TreeCopula(bc.Gumbel(2), CHAIN[:2]), bc.TreeCopula(bc.Gumbel(), CHAIN[:2])),
        (bc.LinearFactorCopula([1, 2, 3]), bc.LinearFactorCopula()),
        (
            bc.FactorCopula(bc.Frank(4, dim=3), inner=bc.Clayton(1)),
            bc.FactorCopula(bc.Frank(4), inner=bc.Clayton()),
        ),
    ],
    ids=lambda copula: type(copula).__name__,
)
def test_conditional_draws_match_the_rows_that_meet_the_condition(truth, model):
    fit = bc.fit(model, truth.rvs(1000, random_state=1), "mpl", "uniform")
    u = fit.copula.rvs(200_000, random_state=2)
    drawn, near = fit.simulate(400, 1, given={0: 0.1}), u[abs(u[:, 0] - 0.1) < 0.005]
    assert (drawn[0] == 0.1).all()
    for statistic in lambda x: x[:, 2], lambda x: abs(x[:, 1] - x[:, 2]):
        assert stats.ks_2samp(statistic(drawn.to_numpy()), statistic(near)).pvalue > 0.001


def test_imputations_are_calibrated_and_on_the_datas_scale():
    whole = pd.DataFrame(stats.expon(scale=9).ppf(bc.FactorCopula(bc.Gumbel(3, dim=4)).rvs(600, 1)))
    whole.index = pd.date_range("2020-01-01", periods=600)
    data = whole.copy()
    data.iloc[::3, 0] = np.nan
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), data, "mpl")
    draws, truth = fit.impute(50, random_seed=1)[0].unstack().iloc[:, ::3], whole.iloc[::3, 0]
    assert stats.kstest((draws < truth).mean(), "uniform").pvalue > 0.01
    filled = fit.impute(random_seed=1)
    pd.testing.assert_frame_equal(filled.where(data.notna()), data)
    assert abs(filled[0] - whole[0])[::3].mean() < 0.6 * abs(truth - truth.median()).mean()
    assert fit.factor_scores(draws=20).index.equals(data.index)


@pytest.fixture(scope="module")
def fit():
    u = bc.FactorCopula(bc.Clayton(2, dim=3)).rvs(2000, random_state=1)
    return bc.fit(bc.FactorCopula(bc.Clayton()), pd.DataFrame(100 * u, columns=list("abc")), "mpl")


def test_new_rows_go_through_the_margins(fit):
    rows = pd.DataFrame({"c": [12.0, 80], "a": [10, np.nan], "b": [15, 60]}, ["x", "y"])
    u = [
        [stats.percentileofscore(fit.impute()[c], x) / 100 for c, x in row.items()]
        for _, row in rows[list("abc")].iterrows()
    ]
    found = fit.predictive_logpdf(rows, random_seed=1)
    assert found.index.tolist() == ["x", "y"]
    assert_allclose(found, fit.copula.logpdf(u), atol=0.02)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.simulate(5, given={"z": 1}), "names the column 'z'"),
        (lambda fit: fit.simulate(5, given={"a": 500}), "beyond the data of column 'a'"),
        (lambda fit: fit.simulate(5, given={"a": 5}, scale="quantile"), "between 0 and 1"),
        (lambda fit: fit.simulate(5, factors={2: 0.1}), "no factor 2 among 1"),
        (lambda fit: fit.predictive_logpdf(pd.DataFrame({"a": [1], "b": [2]})), "lack 'c'"),
        (lambda fit: bc.fit(bc.Clayton(), fit.u, "mpl").factor_scores(), "has no factors"),
    ],
)
def test_bad_questions(fit, ask, words):
    with pytest.raises(ValueError, match=words):
        ask(fit)
