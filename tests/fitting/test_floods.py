"""Peaks over a threshold, rows in clusters, return periods, and new sites."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import bayescop as bc
from bayescop.base.points import OPEN_END
from bayescop.margins.gpd import Gpd
from bayescop.risk_measures.at_least import chance_of_at_least
from tests.support import assert_recovers, differences

LAW = stats.genpareto(0.1, scale=2)
TRUTH = bc.FactorCopula(bc.Gumbel(tau=0.6, dim=4))
DATA = pd.DataFrame(LAW.ppf(TRUTH.rvs(3000, random_state=1)), columns=list("abcd"))
SITES = np.array([[0, 0], [1, 0], [0, 2], [3, 1]])
PEAKS = {"margins": "gpd", "threshold": 0.9}


@pytest.fixture(scope="module")
def fit():
    return bc.fit(bc.FactorCopula(bc.Gumbel()), DATA, "laplace", random_seed=1, **PEAKS)


def test_a_tail_on_its_own_is_that_of_scipy():
    own = Gpd.above(0.9, DATA["a"].to_numpy()).parameters
    excesses = DATA["a"][DATA["a"] > DATA["a"].quantile(0.9)] - DATA["a"].quantile(0.9)
    shape, _, scale = stats.genpareto.fit(excesses, floc=0)
    assert_allclose([own["shape"], own["scale"], own["level"]], [shape, scale, 0.9], 1e-3)


@given(st.floats(-3, 12))
def test_the_quantile_inverts_the_distribution(at):
    margin = Gpd.above(0.9, DATA["a"].to_numpy())
    assert_allclose(margin.logit(margin.quantile(np.array([at]))[0]), at, atol=1e-6)


def test_values_below_the_threshold_do_not_matter(fit, tmp_path):
    rng = np.random.default_rng(1)
    shuffled = DATA.copy()
    for name in DATA:
        is_low = DATA[name] < DATA[name].quantile(0.89)
        shuffled.loc[is_low, name] = rng.permutation(DATA[name][is_low])
    other = bc.fit(bc.FactorCopula(bc.Gumbel()), shuffled, "laplace", random_seed=1, **PEAKS)
    assert_allclose(other.params["tau"], fit.params["tau"], 1e-6)
    assert_recovers(fit, tau=0.6)
    fit.save(tmp_path / "fit.nc")
    assert bc.tail_check(bc.load(tmp_path / "fit.nc"), replicates=100, random_seed=1).passed
    assert bc.extremes_check(fit, SITES, replicates=100, random_seed=1).passed


@pytest.mark.parametrize(
    "copula",
    [
        bc.LinearFactorCopula([2, 0.7]),
        bc.LinearFactorCopula([1.5, 3], rotation=180),
        bc.ExtremeFactorCopula([2, 1.4]),
        bc.ExtremeFactorCopula([[2, 0.5], [2.5, 2]]),
        bc.ExtremeFactorCopula([[2.5, 2], [2, 0.5]]),
    ],
    ids=repr,
)
def test_censored_pairs_are_differences_of_the_cdf(copula):
    structure, arguments = copula._frozen(2)
    arguments = [own[None] for own in arguments]
    low, high = [-OPEN_END, logit(0.9)], [logit(0.96), np.nan]
    points = np.array([[low, low], [high, low], [low, high], [high, [logit(0.93), np.nan]]])
    density = structure.log_density(points, arguments, (0, 1))
    slopes = [
        differences(copula.cdf, at, 1e-4)[j] for j, at in enumerate([[0.96, 0.9], [0.9, 0.96]])
    ]
    expected = copula.cdf([0.9, 0.9]), *slopes, copula.pdf([0.96, 0.93])
    assert_allclose(np.exp(density.value), expected, 1e-4)

    def value(moved=points, first=arguments[0]):
        return structure.log_density(moved, [first, *arguments[1:]], ()).value

    assert_allclose(
        density.partials[1], differences(lambda x: value(first=x), arguments[0]), 1e-5, 1e-7
    )
    numeric = differences(lambda x: value(points + x * [0, 1]), [0])[:, 0]
    assert_allclose(density.partials[0][..., 1].sum(axis=1), numeric, 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("kind", "truth", "likelihood"),
    [
        (bc.LinearFactorCopula, {"alpha": [2.0, 1.5, 2.5, 2.0]}, "pairwise"),
        (bc.ExtremeFactorCopula, {"alpha": [2.0, 1.5, 2.5, 2.0]}, "pairwise"),
        pytest.param(
            lambda length=None: bc.SpatialFactorCopula(bc.Matern(SITES, length), 1),
            {"length": 2}, "full", marks=pytest.mark.slow,
        ),
    ],
)  # fmt: skip
def test_other_copulas_are_censored_too(kind, truth, likelihood):
    data = LAW.ppf(kind(**truth).rvs(1500, random_state=1))
    fit = bc.fit(kind(), data, "laplace", random_seed=1, **PEAKS)
    assert fit.likelihood == likelihood
    assert_recovers(fit, **truth)


@pytest.mark.parametrize(
    "copula",
    [
        TRUTH,
        bc.StudentT(0.6, 4, dim=4),
        bc.SpatialFactorCopula(bc.Matern(SITES, 2), 1),
        bc.ExtremeFactorCopula([2, 1.5, 2.5, 2]),
        bc.LinearFactorCopula([2, 1.5, 2.5, 2]),
    ],
    ids=lambda copula: type(copula).__name__,
)
def test_at_least_three_of_four_by_inclusion_and_exclusion(copula):
    level = 1 - 1e-6
    expected = copula.sf(level * (1 - np.eye(4))).sum() - 3 * copula.sf([level] * 4)
    structure, arguments = copula._frozen(4)
    inputs = [np.atleast_2d(own) for own in arguments], np.full(4, -logit(level)), -np.ones(4), 3
    rng = np.random.default_rng(1)
    found = np.mean([chance_of_at_least(structure, *inputs, rng) for _ in range(10)])
    assert_allclose(found, expected, 0.06)


def test_return_periods_and_levels(fit):
    risk = bc.risk(fit, draws=100, random_seed=1)
    true = 1 / (10 * TRUTH.sf([0.999] * 4))
    period = risk.return_period(LAW.ppf(0.999), per_year=10, scale="data")
    assert abs(np.log(period["estimate"] / true)) < np.log(period["95%"] / period["5%"])
    by_level = risk.return_period(0.999, per_year=10)
    assert period["95%"] / period["5%"] > 2 * by_level["95%"] / by_level["5%"]
    levels = risk.return_level(100, per_year=10)
    assert_allclose(levels["estimate"], LAW.ppf(0.999), 0.2)
    joint = risk.return_level(100, per_year=10, at_least=2)["estimate"]
    again = risk.return_period(joint, per_year=10, at_least=2, scale="data")
    assert again["5%"] < 100 < again["95%"]
    with pytest.raises(TypeError, match="how many rows make a year"):
        risk.return_period(0.99)


def test_clusters_of_equal_rows_count_once(tmp_path):
    u = bc.Frank(5, dim=3).rvs(300, random_state=1)
    repeated = expit(
        logit(u).repeat(4, axis=0) + np.random.default_rng(1).normal(0, 1e-4, (1200, 3))
    )
    once = bc.fit(bc.Frank(), u, "mpl")
    fit = bc.fit(bc.Frank(), repeated, "laplace", clusters=4, random_seed=1)
    assert_allclose(fit.stderr["tau"], once.stderr["tau"], 0.1)
    fit.save(tmp_path / "fit.nc")
    fits = once, bc.load(tmp_path / "fit.nc")
    tables = [bc.tail_check(own, replicates=300, random_seed=1).summary() for own in fits]
    assert_allclose(*(table["97.5%"] - table["2.5%"] for table in tables), 0.3)
    tables = [bc.risk(own, draws=200, random_seed=1).return_level(5, 1) for own in fits]
    assert_allclose(*(table["95%"] - table["5%"] for table in tables), 0.3)


@pytest.mark.parametrize(
    ("copula", "rows", "kind"),
    [
        (bc.Gaussian(0.6, dim=8), 5000, "independent"),
        (bc.ExtremeFactorCopula(1.7, dim=8), 5000, "dependent"),
        (bc.Gaussian(0.6, dim=3), 100, "unclear"),
    ],
)
def test_the_kind_of_dependence(copula, rows, kind):
    fit = bc.fit(bc.Gaussian(), copula.rvs(rows, random_state=1), "mpl")
    check = bc.extremes_check(fit, replicates=20, random_seed=1)
    assert check.dependence == kind
    assert len(check.plot()) == 2


def test_a_new_site_is_kriged():
    sites = np.random.default_rng(1).uniform(0, 10, (9, 2))
    x = stats.multivariate_normal(cov=bc.Matern(sites, 8).matrix).rvs(1500, 1)
    fit = bc.fit(bc.Gaussian(corr=bc.Matern(sites[:8])), x[:, :8], "mpl")
    matrix = bc.Matern(sites, 8).matrix
    weights = np.linalg.solve(matrix[:8, :8], matrix[:8, 8])
    found = fit.predict_sites(sites[8:], x[:20, :8], draws=1000, random_seed=1)["site 1"]
    assert_allclose(found["estimate"], x[:20, :8] @ weights, atol=0.12)
    width = 2 * 1.645 * np.sqrt(1 - weights @ matrix[:8, 8])
    assert_allclose((found["95%"] - found["5%"]).mean(), width, 0.1)
    rows = fit.simulate_sites(sites[8:], 3000, 1)
    assert_allclose(rows.corr().iloc[-1], matrix[-1], atol=0.06)


def test_declustering_keeps_each_storm_once():
    days = pd.date_range("2000", "2009-12-31")
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((len(days), 2)), days)
    peaks = np.arange(100, 3600, 100)
    data.iloc[peaks, 0] += 10 + rng.random(len(peaks))
    data.iloc[peaks + 1, 1] += 10 + rng.random(len(peaks))
    events = bc.decluster(data, window=5)
    assert ((events > 5).sum(axis=1).value_counts()[2], (events > 5).sum().sum()) == (35, 70)
    assert_allclose(events.attrs["per_year"], len(events) / 10, 0.01)
    summers = bc.decluster(data[days.month.isin([6, 7, 8])], window=5)
    assert_allclose(summers.attrs["per_year"], len(summers) / 10, 0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 0.9}, 'is for margins="gpd"'),
        ({"margins": "gpd", "threshold": 20}, "a quantile's level"),
        ({"margins": "gpd", "threshold": 0.999}, "Lower the threshold"),
        ({"clusters": 1000}, "3 clusters"),
        ({"clusters": "YE"}, "need a date"),
        ({"clusters": [1, 2]}, "2 labels for 3000 rows"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bc.fit(bc.Gumbel(), DATA, "mpl", **options)


def test_draws_of_a_tail_follow_its_posterior():
    """With few excesses it leans to heavy tails. A dense grid of SciPy's density is the judge."""
    rng = np.random.default_rng(2)
    column = stats.genpareto(0.2).rvs(1000, rng)
    margin = Gpd.above(0.95, column)
    excesses = column[column > margin.parameters["threshold"]] - margin.parameters["threshold"]
    shapes, log_scales = np.linspace(-0.9, 2, 200), np.linspace(-2, 3, 200)
    logliks = stats.genpareto.logpdf(
        excesses, shapes[:, None, None], scale=np.exp(log_scales)[:, None]
    ).sum(axis=2)
    masses = np.exp(logliks - logliks.max()).sum(axis=1) * stats.norm.pdf(shapes, 0.1, 0.3)
    expected = np.interp([0.05, 0.5, 0.95], (masses.cumsum() - masses / 2) / masses.sum(), shapes)
    drawn = [margin.reweighted(w).parameters["shape"] for w in rng.normal(1, 1, (4000, 1001))]
    assert_allclose(np.quantile(drawn, [0.05, 0.5, 0.95]), expected, atol=0.025)


def test_the_figure_of_thresholds_levels_off_at_the_shape():
    data = stats.genpareto(0.3).rvs((20_000, 3), random_state=1)
    shapes = bc.plots.threshold(data)[0].lines[-1].get_ydata()
    assert_allclose(shapes[:3], 0.3, atol=0.04)  # The standard errors are about 0.012.


def test_the_censored_side_is_not_answered_in_silence(fit):
    risk = bc.risk(fit, draws=40, random_seed=1)
    with pytest.warns(bc.FitWarning, match="censored"):
        risk.exceedance(below=0.1)
    with pytest.raises(ValueError, match="negative"):
        risk.exceedance(below=-1e6, scale="data")


def test_few_excesses_give_estimates_within_their_intervals():
    data = stats.genpareto(0.1).ppf(bc.Gumbel(2, dim=5).rvs(120, random_state=2))
    fit = bc.fit(bc.Gumbel(), data, "mpl", "gpd", threshold=0.75)
    levels = bc.risk(fit, random_seed=1).return_level(1000, per_year=1)
    assert (levels["estimate"] < levels["95%"] / 1.5).all()
    assert (levels["95%"] < 30 * stats.genpareto(0.1).isf(1e-3)).all()
