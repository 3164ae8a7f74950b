"""Gaps that depend on the other columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.integrate import trapezoid
from scipy.special import expit, logit, ndtr, ndtri

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.estimators.gaps import WithGaps
from bayescop.estimators.likelihood import Likelihood
from bayescop.margins.gaps import GapLaw
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data
from tests.support import differences

GUMBEL = bc.FactorCopula(bc.Gumbel(tau=0.6, dim=4))


def with_gaps(truth, rows, seed):
    """Normal columns; and the same with 30% of the first hidden where the second is high."""
    rng = np.random.default_rng(seed)
    whole = pd.DataFrame(ndtri(truth.rvs(rows, rng)), columns=list("abcd"))
    is_hidden = rng.random(rows) < expit(2.5 * whole["b"] - 1.6)
    return whole, whole.assign(a=whole["a"].mask(is_hidden))


WHOLE, SHOWN = with_gaps(GUMBEL, 1500, 1)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(bc.FactorCopula(bc.Gumbel()), SHOWN, "laplace", random_seed=1)


def test_a_law_is_the_mixture_of_observed_and_missing_values():
    law = GapLaw(0.3, 1.2, np.log(0.8))
    z = np.linspace(-3, 4, 15)
    missing = stats.norm(1.2, 0.8)
    expected = 0.7 * ndtr(z) + 0.3 * missing.cdf(z)
    assert_allclose(law.population(ndtr(z)), expected, rtol=1e-9)
    stretch = 0.7 + 0.3 * missing.pdf(z) / stats.norm.pdf(z)
    assert_allclose(law.log_stretch(logit(expected)), np.log(stretch), atol=1e-4)


@pytest.mark.parametrize("grades", [None, 2, 4])
@pytest.mark.parametrize("model", [bc.FactorCopula(bc.Frank()), bc.Gaussian()], ids=repr)
def test_the_gradient_is_that_of_the_value(model, grades):
    table = (
        SHOWN[:200].assign(a=np.ceil(grades * ndtr(SHOWN["a"][:200]))) if grades else SHOWN[:200]
    )
    scores = to_scores(table)
    joint = WithGaps.of(specify(model, 4), scores)
    likelihood = Likelihood(joint.specification, joint.scores)
    x = likelihood.coordinates.join(joint.specification.guess(summarise_data(scores)).start)
    assert len(x) == len(joint.plain.unknowns[0].positions) + 1 + (grades != 2)
    for density in likelihood, likelihood.anchored(x + 0.01, 0):
        assert_allclose(density.total(x)[1], differences(density.value, x, 1e-5), 1e-3, 1e-3)


def test_estimates_and_margins_are_those_of_the_whole_table(fit):
    assert "the gaps of a depend on the other columns" in repr(fit)
    whole = bc.fit(bc.FactorCopula(bc.Gumbel()), WHOLE, "mpl")
    assert_allclose(fit.params["tau"], whole.params["tau"], atol=0.025)
    levels = [0.05, 0.25, 0.5, 0.75, 0.9]
    simulated = fit.simulate(20_000, random_seed=1)["a"]
    assert_allclose(simulated.quantile(levels), WHOLE["a"].quantile(levels), atol=0.08)
    assert WHOLE["a"].quantile(0.9) - SHOWN["a"].quantile(0.9) > 0.3
    chance = bc.risk(fit, random_seed=1).exceedance(above={"a": 1.0}, scale="data")
    assert chance["5%"] < (WHOLE["a"] > 1).mean() < chance["95%"]


def test_an_elliptical_fit_imputes_as_the_normal_regression_does():
    whole, shown = with_gaps(bc.EllipticalFactorCopula(0.85, dim=4), 1500, 2)
    fit = bc.fit(bc.EllipticalFactorCopula(), shown, "mpl")
    is_hidden = shown["a"].isna()
    slope = 0.85**2 / (1 + 2 * 0.85**2)
    errors = (fit.impute(random_seed=1)["a"] - slope * whole[list("bcd")].sum(axis=1))[is_hidden]
    assert abs(errors.mean()) < 0.06
    assert errors.std() < 0.12
    drawn = fit.impute(100, random_seed=1)["a"].unstack("draw")[is_hidden]
    places = drawn.lt(whole["a"][is_hidden], axis=0).mean(axis=1)
    assert 0.85 < places.between(0.045, 0.955).mean() < 0.95


def test_the_share_of_a_yes_no_column_is_that_of_the_whole_table():
    table = SHOWN.assign(a=np.sign(SHOWN["a"]))
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), table, "mpl")
    assert table["a"].mean() < -0.2
    assert_allclose(fit.simulate(20_000, 1)["a"].mean(), np.sign(WHOLE["a"]).mean(), atol=0.04)


def test_gaps_by_chance_seldom_get_a_law():
    rng = np.random.default_rng(1)
    tables = [WHOLE[:300].mask(rng.random((300, 4)) < 0.2) for _ in range(50)]
    assert sum(len(to_scores(table, clusters=1).gap_laws) for table in tables) <= 4


def test_the_check_passes_the_truth_and_models_can_be_compared(fit):
    assert bc.tail_check(fit, replicates=200, random_seed=1).passed
    rival = bc.fit(bc.FactorCopula(bc.Clayton()), SHOWN, "laplace", random_seed=1)
    assert not bc.tail_check(rival, replicates=200, random_seed=1).passed
    assert not np.allclose(rival.u, fit.u, equal_nan=True)
    assert bc.compare({"true": fit, "rival": rival}, replicates=20).index[0] == "true"


def test_the_log_score_is_that_of_the_observed_ranks(fit):
    """Over those ranks, the density of one column given another integrates to 1."""
    rows = pd.DataFrame({"a": SHOWN["a"].dropna(), "b": -0.5, "c": np.nan, "d": np.nan})
    assert_allclose(np.exp(fit.predictive_logpdf(rows, draws=5)).mean(), 1, atol=0.01)


def test_a_file_keeps_the_laws(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.margins, fit.margins)
    assert_frame_equal(loaded.impute(2, 1), fit.impute(2, 1))


def test_what_cannot_allow_for_them_says_so():
    with pytest.warns(bc.FitWarning, match="takes the columns in pairs"):
        bc.fit(bc.EllipticalFactorCopula(), SHOWN, "wls")


@pytest.mark.parametrize(("margin", "threshold"), [("gev", None), ("gpd", 0.6)])
def test_a_fitted_tail_is_that_of_the_whole_column(margin, threshold):
    maxima = -np.log(-np.log(SHOWN.apply(ndtr)))
    margins = {"a": margin}
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), maxima, "mpl", margins, threshold=threshold)
    assert_allclose(fit.params["tau"], 0.6, atol=0.035)
    level = bc.risk(fit, draws=40, random_seed=1).return_level(10, 1).loc["a", "estimate"]
    assert_allclose(level, stats.gumbel_r.ppf(0.9), atol=0.25)
    assert maxima["a"].quantile(0.9) < level - 0.5
    fitted = fit.record.scores.margins[0]
    values = np.linspace(*fitted.quantile(logit([0.7, 0.99])), 2000)
    assert_allclose(trapezoid(np.exp(fitted.log_density(values)[1]), values), 0.29, atol=1e-3)


def test_new_rows_are_filled_as_the_fitted_ones_are(fit):
    new = SHOWN.iloc[:40, ::-1].set_axis(range(5000, 5040))
    filled = fit.impute(random_seed=1, data=new)
    assert filled.index.equals(new.index)
    assert_allclose(filled, fit.impute(random_seed=2)[:40], atol=0.3)
    assert_frame_equal(filled.where(new.notna()), new[list("abcd")])
