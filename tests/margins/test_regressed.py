"""Margins that move with covariates, against statsmodels, SciPy and their true laws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import trapezoid
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bayescop.margins.coefficients import coefficient_table
from bayescop.margins.draws import MarginDraws
from bayescop.margins.reading import to_scores

ROWS = 3000
X = pd.DataFrame({"age": np.random.default_rng(0).uniform(2, 6, ROWS), "sex": np.arange(ROWS) % 2})
DESIGN = sm.add_constant(X)


def peaks(u, x):
    rate = expit(-3.5 + 0.4 * x.age)
    excess = stats.genpareto.isf(np.minimum((1 - u) / rate, 1), 0.1, scale=np.exp(0.5 * x.sex))
    return np.where(1 - u < rate, 1 + excess, u / (1 - rate))


#: Each takes uniform scores and covariates to a column.
QUANTILES = {
    "ranks": lambda u, x: 1 + 2 * x.age + np.exp(0.4 * x.sex) * stats.gamma.ppf(u, 5),
    "gev": lambda u, x: stats.genextreme.ppf(u, -0.1, 0.5 * x.age, np.exp(0.4 * x.sex)),
    "gpd": peaks,
    "yes": lambda u, x: 1.0 * (logit(u) + 0.5 * x.age - x.sex > 2),
    "grades": lambda u, x: 1.0 * np.digitize(logit(u) + 0.5 * x.age - x.sex, [0, 1, 3]),
    "mixed": lambda u, x: np.maximum(logit(u) + 0.5 * x.age - x.sex - 1, 0) ** 2,
}
U = np.random.default_rng(1).random((ROWS, 2))


@cache
def fitted(name):
    data = pd.DataFrame({"y": QUANTILES[name](U[:, 0], X), "other": U[:, 1]})
    margins = {"y": name if name in ("gev", "gpd") else "auto"}
    threshold = {"y": np.mean(data["y"] <= 1)} if name == "gpd" else None
    scores = to_scores(data, margins, threshold, 1, X, {"y": "age + sex"})
    return data["y"], scores, coefficient_table(scores, 0.9).droplevel(1)


def assert_agrees(table, result, count):
    assert_allclose(table["estimate"], result.params[:count], atol=2e-3)
    assert_allclose(table["stderr"], result.bse[:count], rtol=0.05)


def test_a_location_is_that_of_least_squares():
    y, _, table = fitted("ranks")
    assert_agrees(table.loc["location"], sm.OLS(y, DESIGN).fit(cov_type="HC1"), 3)
    assert_allclose(table.loc["log_scale", "estimate"][1:], [0, 0.4], atol=0.06)


def test_odds_are_those_of_logistic_and_ordered_regression():
    y, _, table = fitted("yes")
    assert_agrees(table, sm.Logit(y, DESIGN).fit(disp=0), 3)
    y, _, table = fitted("grades")
    assert_agrees(table, OrderedModel(y, X, distr="logit").fit(method="newton", disp=0), 2)
    assert_allclose(fitted("mixed")[2]["estimate"], [0.5, -1], atol=0.12)


def likeliest(log_densities, start):
    return optimize.minimize(lambda x: -log_densities(x).sum(), start, method="Powell", tol=1e-9).x


def test_a_gev_and_a_pareto_tail_are_at_the_maximum_of_scipys_likelihood():
    y, scores, table = fitted("gev")
    found = likeliest(
        lambda x: stats.genextreme.logpdf(y, -x[6], DESIGN @ x[:3], np.exp(DESIGN @ x[3:6])).clip(
            -99
        ),
        [0, 0.5, 0, 0, 0, 0.4, 0.1],
    )
    assert_allclose([*table["estimate"], scores.margins[0].parameters["shape"]], found, atol=3e-3)
    y, scores, table = fitted("gpd")
    threshold = scores.margins[0].parameters["threshold"]
    above = y > threshold
    assert_agrees(table.loc["log_odds"], sm.Logit(above, DESIGN).fit(disp=0), 3)
    found = likeliest(
        lambda x: stats.genpareto.logpdf(
            y[above], x[3], threshold, np.exp(DESIGN[above] @ x[:3])
        ).clip(-99),
        [0, 0, 0.5, 0.1],
    )
    assert_allclose(table.loc["log_scale", "estimate"], found[:3], atol=0.01)


@pytest.mark.parametrize("name", QUANTILES)
def test_each_rows_law_is_the_true_one_and_quantile_and_logit_agree(name):
    y, scores, _ = fitted(name)
    points = np.atleast_3d(scores.logits)[:, 0]
    low, high = expit(points[:, 0]), expit(np.fmax(points[:, 0], points[:, -1]))
    assert np.abs(U[:, 0] - U[:, 0].clip(low, high)).mean() < 0.012
    row = pd.DataFrame({"age": [5.5], "sex": [1]})
    margin = scores.at(scores.terms_of(row)).margins[0]
    for level in 0.85, 0.97:
        value = margin.quantile(logit([level]))[0]
        grid = np.linspace(0, 1, 4001)[1:-1]
        truth = np.mean(QUANTILES[name](grid, row.iloc[0]) <= value)
        assert_allclose(expit(margin.logit(value)), truth, atol=0.025)
        if name not in ("yes", "grades"):
            assert_allclose(expit(margin.logit(value)), level, atol=1e-3)
    whole = scores.margins[0].at().overall_quantile(logit(0.9))
    assert_allclose(whole, np.quantile(y, 0.9), rtol=0.04)


@pytest.mark.parametrize("name", ["ranks", "gev", "gpd"])
def test_a_density_is_the_slope_of_its_distribution_function(name):
    scores = fitted(name)[1]
    margin = scores.at(scores.terms_of(pd.DataFrame({"age": [5.5], "sex": [1]}))).margins[0]
    values = np.linspace(*margin.quantile(logit([0.85, 0.995])), 4000)
    points, log_density = margin.log_density(values)
    mass = np.diff(expit(points[[0, -1], 0]))
    assert_allclose(trapezoid(np.exp(log_density), values), mass, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ranks", "gpd", "grades", "mixed"])
def test_draws_of_a_margin_scatter_as_its_estimates_do(name):
    """Both are of the chance of at most a high value, in an unusual row."""
    row = pd.DataFrame({"age": [5.8], "sex": [1]})
    y, scores, _ = fitted(name)
    value = np.quantile(y, 0.9) - 0.5
    value = max(value, 1.5) if name == "gpd" else value
    rng = np.random.default_rng(2)
    draws = MarginDraws(scores.at(scores.terms_of(row))).in_pairs(rng, 200)
    drawn = [margins[0].logit(value) for margins in draws]
    margin, terms = scores.margins[0], scores.covariates.terms(X)
    level = margin.parameters.get("level")
    again = []
    for _ in range(200):
        column = np.asarray(QUANTILES[name](rng.random(ROWS), X))
        refitted = margin.on(type(margin.law), level, column, terms, margin.places)
        again.append(refitted.at(scores.covariates.terms(row)).logit(value))
    assert_allclose(np.std(drawn), np.std(again), rtol=0.25)


def test_a_group_without_a_yes_keeps_finite_odds():
    data = pd.DataFrame({"y": (U[:, 0] < 0.5) * X["sex"], "other": U[:, 1]})
    scores = to_scores(data, "auto", None, 1, X, "sex")
    assert np.isfinite(scores.logits[:, 0]).all()
    assert expit(scores.at(scores.terms[:1]).margins[0].logit(0)) > 0.999
