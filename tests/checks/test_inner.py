"""Fitted mappings, the test of conditional independence, and the Fisher information."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc

NULL = bc.FactorCopula(bc.Clayton())
LINKS = bc.Clayton(tau=[0.4, 0.5, 0.6])


def test_a_fit_without_a_mapping_has_no_curve():
    fit = bc.fit(NULL, bc.FactorCopula(LINKS).rvs(100, random_state=1), "mpl")
    with pytest.raises(ValueError, match="one family with a mapping"):
        bc.inner_dependence(fit)


def test_the_statistic_is_the_supremum_over_the_cube():
    u = bc.FactorCopula(LINKS).rvs(15, random_state=3)
    ranks = (u.argsort(axis=0).argsort(axis=0) + 1) / 15
    cube = np.array(list(itertools.product(np.arange(1, 16) / 15 - 1e-12, repeat=3)))
    gaps = cube.min(axis=1) - (ranks <= cube[:, None]).all(axis=2).mean(axis=1)
    test = bc.conditional_independence_test(NULL, u, replicates=19)
    assert_allclose(test.statistic, gaps.max())


def test_the_test_finds_dependence_of_its_own_sign():
    def pvalue(rho, alternative):
        u = bc.FactorCopula(LINKS, inner=bc.Gaussian(rho)).rvs(1000, random_state=1)
        options = {"replicates": 99, "random_seed": 1}
        return bc.conditional_independence_test(NULL, u, alternative, **options).pvalue

    assert pvalue(0.5, "positive") < 0.05 < 0.9 < pvalue(0.5, "negative")
    assert pvalue(-0.45, "negative") < 0.05 < 0.9 < pvalue(-0.45, "positive")


def test_the_test_refuses_another_null():
    with pytest.raises(TypeError, match="without an inner copula"):
        bc.conditional_independence_test(bc.FactorCopula(LINKS, inner=bc.Gaussian()), [[0.5] * 3])


def test_the_information_of_a_gaussian_copula():
    ours = bc.fisher_information(bc.Gaussian(0.6), draws=200_000, random_seed=1)
    assert_allclose(ours, (1 + 0.6**2) / (1 - 0.6**2) ** 2, rtol=0.02)


@pytest.mark.parametrize(("rho", "printed"), [(0.09, 0.595), (0.45, 1.698), (0.91, 58.255)])
def test_the_information_in_the_papers_table_2(rho, printed):
    copula = bc.FactorCopula(bc.Frank(tau=0.75, dim=2), inner=bc.Gaussian(rho))
    ours = bc.fisher_information(copula, random_seed=1).loc["inner_rho", "inner_rho"]
    assert_allclose(ours, printed, rtol=0.15)


def test_the_information_of_fgm_links_is_singular():
    information = bc.fisher_information(bc.FactorCopula(bc.FGM([0.8, 0.4])), draws=500)
    assert_allclose(information @ [0.8, -0.4], 0, atol=1e-6)
    assert information.iloc[0, 0] > 1e-3


def test_the_two_sided_test_sees_an_inner_mapping():
    inner = bc.Clayton(tau=lambda t: 0.5 - 0.4 * t)
    u = bc.FactorCopula(bc.Frank(tau=0.5, dim=6), inner=inner).rvs(1500, random_state=1)
    null, options = bc.FactorCopula(bc.Frank()), {"replicates": 99, "random_seed": 1}
    assert bc.conditional_independence_test(null, u, "two-sided", **options).pvalue < 0.05
    u = bc.FactorCopula(bc.Frank(tau=0.5, dim=6)).rvs(300, random_state=1)
    assert bc.conditional_independence_test(null, u, "two-sided", **options).pvalue > 0.05


@pytest.mark.slow
def test_invariance_is_not_rejected_for_a_constant_inner_copula():
    u = bc.FactorCopula(bc.Frank(4, dim=5), inner=bc.Clayton(tau=0.3)).rvs(400, random_state=1)
    inner = bc.Clayton(tau=bc.mappings.Linear())
    fit = bc.fit(bc.FactorCopula(bc.Frank(4), inner=inner), u, "laplace", random_seed=1)
    test = bc.conditional_invariance_test(fit)
    wald = (fit.params["inner_slope"] / fit.stderr["inner_slope"]) ** 2
    np.testing.assert_allclose([test.statistic, test.df], [wald, 1], 0.3, 0.15)
    assert test.bayes_factor < 1
    with pytest.raises(ValueError, match="Linear or Spline"):
        bc.conditional_invariance_test(bc.fit(bc.Frank(), u, "mpl"))


@pytest.mark.slow
def test_a_learned_penalty_is_stronger_for_a_flat_curve(tmp_path):
    u = bc.FactorCopula(bc.Frank(4, dim=5), inner=bc.Clayton(tau=0.3)).rvs(400, random_state=1)
    spreads = []
    for penalty in "fixed", "estimate":
        inner = bc.Clayton(tau=bc.mappings.Spline(penalty=penalty))
        fit = bc.fit(bc.FactorCopula(bc.Frank(4), inner=inner), u, "laplace", random_seed=1)
        spreads.append(fit.stderr["inner_coefficients"].mean())
    assert spreads[1] < 0.8 * spreads[0]
    fit.save(tmp_path / "fit.nc")
    assert bc.conditional_invariance_test(bc.load(tmp_path / "fit.nc")).bayes_factor < 1


@pytest.mark.slow
def test_a_mapping_that_only_makes_up_for_wrong_links_is_shown_up():
    """Gumbel links lack the crashes of Clayton ones, so their inner copula must supply those."""
    u = bc.FactorCopula(bc.Clayton(tau=0.4, dim=5), inner=bc.Clayton(tau=0.1)).rvs(600, 1)
    model = bc.FactorCopula(bc.Gumbel(), inner=bc.Clayton(tau=bc.mappings.Linear()))
    fit = bc.fit(model, u, "laplace", random_seed=1)
    assert bc.inner_dependence(fit, links=[]).prob_rising < 0.05
    curve = bc.inner_dependence(fit)
    weights, rising = curve.by_link.dropna().to_numpy().T
    assert curve.by_link["weight"]["Clayton()"] > curve.by_link["weight"]["as fitted"]
    assert_allclose(curve.prob_rising, weights @ rising, atol=0.02)
    assert 0.05 < curve.prob_rising < 0.95
    assert "disagree" in repr(curve)
    assert len(curve.plot().lines) == 1 + len(weights)
