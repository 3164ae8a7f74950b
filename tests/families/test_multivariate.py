"""Families of three and more variables."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import bayescop as bc
from bayescop.base.copula import specify
from tests.families.closed_forms import generators, mixed_derivative, psi_derivative
from tests.support import assert_gradients, assert_matches_simulation

CORR = np.array([[1, 0.6, -0.3, 0.2], [0.6, 1, 0.1, 0.5], [-0.3, 0.1, 1, 0.3], [0.2, 0.5, 0.3, 1]])
ARCHIMEDEAN = [(bc.Clayton, 2), (bc.Gumbel, 2.5), (bc.Frank, 6), (bc.Joe, 3), (bc.AMH, 0.7)]
COPULAS = [
    *(family(theta, dim=4) for family, theta in ARCHIMEDEAN),
    bc.Gumbel(2, dim=4, rotation=180),
    bc.Gaussian(0.5, dim=4),
    bc.Gaussian(-0.3, dim=4),
    bc.Gaussian(corr=CORR),
    bc.StudentT(0.5, 3.5, dim=4),
    bc.StudentT(corr=CORR, nu=2.5),
    bc.Independence(dim=4),
]
U = np.array([[0.2, 0.5, 0.4, 0.7], [0.999, 0.99, 0.9999, 0.9], [1e-6, 1e-4, 1e-5, 0.3]])


@pytest.mark.parametrize(("family", "theta"), ARCHIMEDEAN)
def test_archimedean_densities_are_the_cdfs_derivatives(family, theta):
    phi, psi = generators(family, theta)

    def cdf(*u):
        return psi(sum(map(phi, u)))

    with mp.workdps(40):
        assert_allclose(family(theta).cdf(U), [float(cdf(*map(mp.mpf, u))) for u in U], rtol=1e-8)
    assert_allclose(family(theta).logpdf(U), [mixed_derivative(cdf, u) for u in U], atol=1e-9)


@pytest.mark.parametrize("family", [bc.Clayton, bc.Gumbel, bc.Frank, bc.Joe])
@pytest.mark.parametrize("tau", [0.01, 0.5, 0.9])
def test_a_hundred_variables(family, tau):
    copula = family(tau=tau, dim=100)
    phi, _ = generators(family, float(copula.theta))
    u = np.vstack([copula.rvs(1, random_state=1), np.random.default_rng(1).random(100)])
    with mp.workdps(300):
        for row, ours in zip(u, copula.logpdf(u), strict=True):
            s, slopes = sum(phi(mp.mpf(x)) for x in row), [mp.diff(phi, mp.mpf(x)) for x in row]
            derivative = psi_derivative(family, mp.mpf(float(copula.theta)), s, 100)
            exact = mp.log(derivative * mp.fprod(slopes))
            assert_allclose(ours, float(exact), rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("corr", [CORR, 0.4 + 0.6 * np.eye(4)])
def test_elliptical_copulas_against_scipy(corr):
    given = {"corr": corr} if corr is CORR else {"rho": 0.4}
    for ours, joint, margin in [
        (bc.Gaussian(**given), stats.multivariate_normal(cov=corr, seed=1), stats.norm),
        (bc.StudentT(**given, nu=3), stats.multivariate_t(shape=corr, df=3, seed=1), stats.t(3)),
    ]:
        x = margin.ppf(U)
        assert_allclose(ours.logpdf(U), joint.logpdf(x) - margin.logpdf(x).sum(axis=1), atol=1e-8)
        assert_allclose(ours.cdf(U), joint.cdf(x), atol=5e-4)


def test_small_elliptical_probabilities_keep_their_digits():
    u = [1e-9, 1e-7, 1e-8, 1]
    exact = bc.FactorCopula(bc.Gaussian(0.6**0.5)).cdf(u)
    assert_allclose(bc.Gaussian(0.6).cdf(u), exact, rtol=1e-3)
    assert_allclose(bc.StudentT(0.6, 3).cdf([1e-9, 1, 1e-8]), bc.StudentT(0.6, 3).cdf(u[::2]), 1e-3)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_gradients(copula):
    assert_gradients(copula, U)


@pytest.mark.parametrize(("family", "theta"), ARCHIMEDEAN)
def test_independence_keeps_its_gradient(family, theta):
    start = float(family(tau=0).theta)
    structure = specify(family(start), 4).structure
    value, (slope,), _ = structure.log_density(logit(U[:1]), [np.array([[start]])], (1,))
    assert_allclose(value, 0, atol=1e-12)
    assert_allclose(slope[0], family(start + 1e-7).logpdf(U[:1]) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize(
    "copula",
    [*COPULAS, bc.Frank(100, dim=3), bc.Joe(20, dim=3), bc.Clayton(60, dim=3), bc.Gumbel(1, dim=3)],
    ids=repr,
)
def test_simulation_agrees_with_cdf_and_measures(copula):
    assert_matches_simulation(copula)


def test_a_survival_cdf_of_many_variables():
    copula, at = bc.Clayton(2, dim=12, rotation=180), np.linspace(0.6, 0.95, 12)
    share = (copula.rvs(200_000, random_state=1) <= at).all(axis=1).mean()
    assert_allclose(copula.cdf(at), share, atol=0.004)


@given(st.sampled_from(COPULAS), st.floats(0.01, 0.99), st.integers(0, 3))
def test_margins_are_uniform(copula, u, column):
    assert_allclose(copula.cdf(np.where(np.arange(4) == column, u, 1)), u, atol=1e-9)


def test_pairs_have_their_own_correlation():
    copula = bc.StudentT(corr=CORR, nu=4)
    for i, j in itertools.combinations(range(4), 2):
        pair = bc.StudentT(CORR[i, j], 4)
        assert copula.tail_dependence().lower[i, j] == pair.tail_dependence().lower[0, 1]


def test_comonotone_variables_are_equal():
    assert np.ptp(bc.Comonotone(dim=5).rvs(10, random_state=1), axis=1).max() == 0
    assert (bc.Comonotone(dim=3).kendall_tau() == 1).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bc.Frank(-2, dim=3).rvs(1), r"In 3 variables, Frank's theta must lie in \[0, inf"),
        (lambda: bc.Gaussian(-0.6).logpdf([0.5] * 3), r"rho must lie in \(-0.5, 1\)"),
        (lambda: bc.Gumbel(2, rotation=90, dim=3).rvs(1), "0 or 180"),
        (lambda: bc.Plackett(2, dim=3).rvs(1), "bivariate"),
        (lambda: bc.Gaussian(corr=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: bc.Gaussian(corr=np.ones((3, 3))), "positive definite"),
        (lambda: bc.Gaussian(corr=[0.5, 0.2]), "square matrix"),
        (lambda: bc.Gaussian(0.5, corr=CORR), "one of rho, tau and corr"),
        (lambda: bc.Gaussian(corr=CORR, dim=3), "4 rows, but dim is 3"),
        (lambda: bc.FactorCopula(bc.Gaussian(corr=CORR)), "cannot be a link"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
