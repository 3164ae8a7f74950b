"""Negating a column mirrors a model, and changes nothing else."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.base.copula import prepare_for_data, specify
from bayescop.base.corners import column_directions
from bayescop.estimators.likelihood import Likelihood
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data
from tests.support import assert_gradients, assert_matches_simulation, differences

GROUPS = [0, 0, 0, 1, 1, 1]
LOADINGS = np.c_[np.linspace(0.5, 0.75, 6), np.repeat([0.5, 0], 3)]
DATA = bc.Skewed(bc.EllipticalFactorCopula(LOADINGS, nu=6), -0.5).rvs(300, random_state=1)
SIGNS = st.lists(st.sampled_from([1, -1]), min_size=6, max_size=6).map(np.array)
FEW_NEGATED = st.sets(st.integers(0, 5), min_size=1, max_size=2).map(
    lambda negated: np.array([-1 if j in negated else 1 for j in range(6)])
)
T = bc.EllipticalFactorCopula(nu=None)
OF_EITHER_SIGN = [
    *(bc.FactorCopula(link()) for link in (bc.Gaussian, bc.StudentT, bc.Frank, bc.Plackett)),
    bc.FactorCopula(bc.Gaussian(), bc.Layer(bc.Gaussian(), on=[0, 1, 2])),
    bc.NestedFactorCopula(bc.Gaussian(), bc.Gaussian(), GROUPS),
    bc.BiFactorCopula(bc.Gaussian(), bc.Gaussian(), GROUPS),
    bc.TreeCopula(bc.Frank(), [(j, j + 1) for j in range(5)]),
    bc.Gaussian(corr="estimate"),
    bc.EllipticalFactorCopula(factors=2, nu=None),
    *(
        bc.EllipticalFactorCopula(groups=GROUPS, structure=structure)
        for structure in ("nested", "correlated", "bi-factor")
    ),
    bc.Skewed(T),
    bc.Skewed(bc.StudentT(corr="estimate", nu=6)),
    bc.Dynamic(bc.Skewed(bc.EllipticalFactorCopula(nu=6)), 0.02, 0.9),
    bc.Dynamic(bc.EllipticalFactorCopula(), 0.02, 0.9, groups=GROUPS),
    bc.Dynamic(bc.FactorCopula(bc.Frank()), 0.02, 0.9),
    bc.Dynamic(bc.FactorCopula(bc.Frank()), 0.02, 0.9, groups=GROUPS),
    bc.MixtureCopula([bc.EllipticalFactorCopula(), bc.EllipticalFactorCopula(0, dim=6)]),
]


def mirrored(u, signs):
    return np.where(signs < 0, 1 - u, u)


@cache
def plain_fit(copula):
    return bc.fit(copula, DATA, "mpl", adjust=False)


@pytest.mark.filterwarnings("ignore::bayescop.FitWarning")
@pytest.mark.parametrize("copula", OF_EITHER_SIGN, ids=lambda copula: repr(copula)[:70])
@settings(max_examples=3)
@given(signs=SIGNS.filter(lambda signs: signs.min() < 0))
def test_a_fit_to_negated_columns_is_the_mirror_image(copula, signs):
    fit = bc.fit(copula, DATA * signs, "mpl", adjust=False)
    assert fit.loglik == pytest.approx(plain_fit(copula).loglik, abs=0.01)
    assert_allclose(
        fit.copula.logpdf(mirrored(DATA[:20], signs)),
        plain_fit(copula).copula.logpdf(DATA[:20]),
        atol=0.02,
    )


@given(FEW_NEGATED)
def test_the_measures_of_a_table_ignore_signs(signs):
    for measure in bc.tail_weighted, bc.semi_correlations, bc.conditional_spearman:
        assert_allclose(measure(DATA * signs), measure(DATA), atol=1e-9)


def test_the_standard_errors_ignore_signs():
    errors = (bc.tail_weighted_stderr(DATA * x, replicates=20) for x in (1, [1, -1, 1, 1, 1, 1]))
    assert_allclose(*errors, atol=1e-9)


@pytest.mark.parametrize(
    ("turned", "plain", "tolerance"),
    [
        (bc.Clayton(2, rotation=270), bc.Clayton(2), 1e-9),
        (bc.Gaussian(-0.6), bc.Gaussian(0.6), 1e-9),
        (
            bc.FactorCopula([bc.Gumbel(2, rotation=90), bc.Gumbel(3), bc.Frank(4)]),
            bc.FactorCopula([bc.Gumbel(2), bc.Gumbel(3), bc.Frank(4)]),
            1e-9,
        ),
        (
            bc.Skewed(bc.EllipticalFactorCopula([0.8, -0.7, 0.6], nu=5), -1, directions=[1, -1, 1]),
            bc.Skewed(bc.EllipticalFactorCopula([0.8, 0.7, 0.6], nu=5), -1),
            0.01,
        ),
    ],
    ids=lambda x: repr(x)[:20],
)
def test_the_measures_of_a_model_ignore_signs(turned, plain, tolerance):
    assert_allclose(bc.tail_weighted(turned), bc.tail_weighted(plain), atol=tolerance)


def test_columns_that_all_compete_are_measured_where_each_pair_meets():
    """No turning makes all three pairs positive. In a t copula, every such corner is alike."""
    rho = np.array([-0.45, -0.4, -0.35])
    copula = bc.StudentT(corr=[[1, *rho[:2]], [rho[0], 1, rho[2]], [*rho[1:], 1]], nu=4)
    expected = bc.StudentT(-rho, nu=4).tail_weighted().lower[:, 0, 1]
    for source, tolerance in (copula, 1e-9), (copula.rvs(100_000, random_state=1), 0.02):
        for tail in bc.tail_weighted(source):
            assert_allclose(tail.to_numpy()[np.triu_indices(3, 1)], expected, atol=tolerance)


def test_noise_turns_nothing_and_a_lone_pair_is_still_found():
    many, pair = bc.Gumbel(2, dim=8).rvs(500, 1), bc.Clayton(2).rvs(500, 2)
    noise = np.random.default_rng(1).random((500, 4))
    together = bc.tail_weighted(np.c_[many, pair * [1, -1], noise])
    assert_allclose([tail.iloc[8:10, 8:10] for tail in together], bc.tail_weighted(pair))
    scores = (pd.DataFrame(noise).rank().to_numpy() - 0.5) / 500
    for j, column in enumerate(scores.T[1:], 11):
        both = np.c_[scores[:, 0], column]
        lower = np.corrcoef((1 - 2 * both[(both < 0.5).all(axis=1)].T) ** 6)[0, 1]
        assert together.lower.iloc[10, j] == pytest.approx(lower)


@given(st.integers(0, 999), SIGNS)
def test_directions_follow_the_signs_of_any_table(seed, signs):
    correlation = np.corrcoef(np.random.default_rng(seed).standard_normal((6, 12)))
    directions = column_directions(correlation * np.outer(signs, signs))
    assert abs(directions @ (signs * column_directions(correlation))) == 6
    assert directions.sum() >= 0


def test_the_tail_check_sees_a_negative_pair():
    u = bc.Clayton(2).rvs(1500, random_state=1)
    plain, turned = (
        bc.tail_check(bc.fit(bc.Gaussian(), u * signs, "mpl"), replicates=199, random_seed=1)
        for signs in ([1, 1], [1, -1])
    )
    assert (plain.passed, turned.passed) == (False, False)
    assert (plain.turned, turned.turned) == ([], [1])
    assert "understates the lower tail" in turned.verdict
    assert "Column 1 moves against the rest" in turned.verdict
    for table in bc.TailCheck.summary, bc.TailCheck.exceedances:
        assert_allclose(table(turned)["observed"], table(plain)["observed"])
        assert_allclose(table(turned)["predicted"], table(plain)["predicted"], atol=0.015)
    rho = turned.summary("pair").loc["rho"]
    assert_allclose(rho["observed"], pd.DataFrame(u * [1, -1]).corr("spearman").iloc[0, 1])
    assert (rho["predicted"] < 0).all()
    labels = [label.get_text() for label in turned.plot()[0].get_yticklabels()]
    assert labels == ["all", "0", "1 (turned)"]
    assert bc.plots.tail_heatmap(turned).get_xticklabels()[1].get_text() == "1 (turned)"


@pytest.mark.parametrize("signs", [[-1, 1], [1, -1], [1, -1, 1]])
def test_the_check_of_extremes_sees_a_negative_pair(signs):
    u = bc.Gumbel(2, dim=len(signs)).rvs(2000, random_state=1)
    fits = (bc.fit(bc.Gaussian(corr="estimate"), u * x, "mpl") for x in (1, signs))
    plain, turned = (bc.extremes_check(fit, replicates=100, random_seed=1) for fit in fits)
    assert turned.turned == [signs.index(-1)]
    assert (turned.passed, turned.dependence) == (False, plain.dependence)
    assert_allclose(turned.summary()["observed"], plain.summary()["observed"])


def test_a_direction_mirrors_a_skewed_variable():
    signs = np.array([1, -1, 1])
    loadings = np.array([[0.7, 0.2], [0.5, -0.4], [0.6, 0.6]])
    plain = bc.Skewed(bc.EllipticalFactorCopula(loadings, nu=5), -0.7)
    symmetric = bc.EllipticalFactorCopula(loadings * signs[:, None], nu=5)
    turned = bc.Skewed(symmetric, -0.7, directions=signs)
    u = plain.rvs(8, random_state=1)
    for points in u, u * [np.nan, 1, 1]:
        assert_allclose(turned.logpdf(mirrored(points, signs)), plain.logpdf(points))
    assert_gradients(turned, u, 1e-3)
    assert_matches_simulation(turned)
    assert turned.tail_dependence().lower[0].tolist() == [1, 0, 1]
    moving = bc.Dynamic(turned, 0.05, 0.9)
    assert_allclose(moving.logpdf(mirrored(u, signs)), bc.Dynamic(plain, 0.05, 0.9).logpdf(u))
    assert np.corrcoef(moving.rvs(300, random_state=1).T)[0, 1] < 0


@pytest.mark.parametrize("static", [bc.Skewed(T), T, bc.FactorCopula(bc.Frank())], ids=repr)
def test_the_gradient_of_moving_groups_with_a_turned_column(static):
    model = bc.Dynamic(static, groups=GROUPS)
    data = DATA * [1, -1, 1, 1, 1, 1]
    record = bc.fit(static, data, "mpl", adjust=False).record
    scores = to_scores(data[:40])
    copula = prepare_for_data(model, summarise_data(scores))
    likelihood = Likelihood(specify(copula, 6), scores)
    x = np.r_[record.estimate.x, 0.05, 0.9]
    assert_allclose(likelihood.total(x)[1], differences(likelihood.value, x), 1e-3, 1e-3)


def test_a_mirrored_skewed_fit_is_saved_and_conditioned(tmp_path):
    signs = np.array([1, -1, 1, 1, 1, 1])
    bc.fit(bc.Skewed(T), DATA * signs, "mpl", adjust=False).save(tmp_path / "fit.nc")
    fit = bc.load(tmp_path / "fit.nc")
    assert fit.copula.directions.tolist() == signs.tolist()
    plain = plain_fit(bc.Skewed(T))
    assert fit.params["skew"].item() == pytest.approx(plain.params["skew"].item(), abs=0.01)
    for column, level in (0, 0.03), (1, 0.97):
        drawn = fit.simulate(2000, 1, given={column: level}, scale="quantile")
        expected = plain.simulate(2000, 1, given={column: 0.03}, scale="quantile")
        assert_allclose((drawn * signs).mean(), expected.mean(), atol=0.025)


@pytest.mark.parametrize(
    ("directions", "words"), [([1, 0, 1], "1 or -1"), ([1, -1], "2 entries for 3 variables")]
)
def test_bad_directions_are_named(directions, words):
    with pytest.raises(ValueError, match=words):
        bc.Skewed(bc.StudentT(0.5, 5, dim=3), 1, directions=directions).rvs()
