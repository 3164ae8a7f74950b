"""Linear factor copulas beyond one exponential factor, and limits with three factors."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize

import bayescop as bc
from tests.support import (
    assert_gradients,
    assert_matches_simulation,
    assert_recovers,
    assert_works_everywhere,
    differences,
)

U = np.array([[0.2, 0.5, 0.4], [0.99, 0.95, 0.999], [0.01, 0.002, 0.6], [0.9, 0.05, 0.97]])
ALPHA = np.array([0.4, 1.0, 2.5])
TWO = np.array([[2, 0.2], [1.5, 0.3], [1.8, 0.6], [0.3, 1.5], [0.2, 2], [0.7, 1.2]])


def quad(function, end):
    cuts = end * np.array([0, 0.01, 0.5, 0.99, 1])
    return sum(integrate.quad(function, *ends, epsabs=0, epsrel=1e-9)[0] for ends in pairwise(cuts))


def lomax(shape):
    return lambda x: shape * (1 + x) ** (-shape - 1), lambda x: 1 - (1 + x) ** -shape


def weibull(shape):
    return (
        lambda x: shape * x ** (shape - 1) * np.exp(-(x**shape)),
        lambda x: -np.expm1(-(x**shape)),
    )


@pytest.mark.parametrize(("terms", "shape", "law"), [("pareto", 4, lomax), ("weibull", 2, weibull)])
def test_one_factor_against_plain_integrals(terms, shape, law):
    pdf, cdf = law(shape)

    def over_factor(function, w, alpha):
        w, alpha = np.atleast_1d(w, alpha)
        return quad(lambda f: pdf(f) * function(abs(w - alpha * f)).prod(), min(w / alpha))

    def log_density(u):
        w = [
            optimize.brentq(lambda x, p=p, a=a: over_factor(cdf, x, a) - p, 1e-6, 40, xtol=1e-13)
            for p, a in zip(u, ALPHA, strict=True)
        ]
        margins = [over_factor(pdf, *own) for own in zip(w, ALPHA, strict=True)]
        return np.log(over_factor(pdf, w, ALPHA) / np.prod(margins))

    copula = bc.LinearFactorCopula(ALPHA, terms=terms, shape=shape)
    assert_allclose(copula.logpdf(U), [*map(log_density, U)], atol=1e-4)
    assert_gradients(copula, U, 2e-3)
    pair = bc.LinearFactorCopula(ALPHA[:2], terms=terms, shape=shape)
    assert_allclose(copula.logpdf(U * [1, 1, np.nan]), pair.logpdf(U[:, :2]), atol=1e-4)


def test_two_exponential_factors_against_a_double_integral():
    alpha = np.array([[2, 0.3], [0.4, 1.5], [0.8, 1.3]])

    def margin(w, own):
        scales = np.r_[1, own]
        weights = [np.prod([s / (s - t) for t in scales if t != s]) for s in scales]
        return 1 - np.exp(-w / scales) @ weights, np.exp(-w / scales) / scales @ weights

    def log_density(u):
        pairs = zip(u, alpha, strict=True)
        w = np.array(
            [optimize.brentq(lambda x, p=p, a=a: margin(x, a)[0] - p, 0, 99) for p, a in pairs]
        )
        k = alpha.sum(axis=0) - 1

        def inner(f):
            return (
                np.exp(k[0] * f) * np.expm1(k[1] * min((w - alpha[:, 0] * f) / alpha[:, 1])) / k[1]
            )

        f = np.linspace(0, min(w / alpha[:, 0]), 4001)
        total = integrate.simpson([*map(inner, f)], x=f)
        return (
            np.log(total) - w.sum() - sum(np.log(margin(*x)[1]) for x in zip(w, alpha, strict=True))
        )

    copula = bc.LinearFactorCopula(alpha)
    assert_allclose(copula.logpdf(U), [*map(log_density, U)], atol=1e-5)
    assert_gradients(copula, U)
    assert_gradients(bc.LinearFactorCopula([[1, 1], [1, 0.5], [2, 2]]), U)
    assert_matches_simulation(copula)
    one = bc.LinearFactorCopula(np.c_[ALPHA, 0 * ALPHA])
    assert_allclose(one.logpdf(U), bc.LinearFactorCopula(ALPHA).logpdf(U), atol=1e-5)


def test_the_matched_taus_are_those_of_a_sample():
    copula = bc.LinearFactorCopula(TWO, terms="weibull", shape=0.7)
    structure, arguments = copula._frozen(6)
    arguments = [own[None] for own in arguments]
    values, slopes = structure.pair_correlations(arguments)
    taus = copula.kendall_tau()[np.triu_indices(6, 1)]
    assert_allclose(2 / np.pi * np.arcsin(values), taus, atol=0.005)
    numeric = differences(lambda x: structure.pair_correlations([x, arguments[1]])[0], arguments[0])
    assert_allclose(slopes[0], numeric, atol=1e-5)


@pytest.mark.parametrize(
    ("alpha", "options", "likelihood"),
    [
        (TWO[:4, 0], {"terms": "pareto", "shape": 4, "rotation": 180}, "full"),
        (TWO[:4, 0], {"terms": "weibull", "shape": 0.7, "rotation": 180}, "Kendall"),
        (TWO, {"factors": 2}, "full"),
    ],
)
@pytest.mark.slow
def test_they_are_fitted(alpha, options, likelihood, tmp_path):
    u = bc.LinearFactorCopula(alpha, **options).rvs(600, random_state=1)
    fit = bc.fit(bc.LinearFactorCopula(**options), u, "laplace", random_seed=1)
    assert fit.likelihood == likelihood
    assert_recovers(fit, alpha=alpha)
    assert_works_everywhere(fit, tmp_path)


THREE = np.array([[2.4, 1.3, 2.0], [1.8, 1.6, 0.4], [2.8, 1.9, 2.6]])


@pytest.mark.parametrize("alpha", [THREE[:2], THREE[1:], [[2, 1, 1], [3, 1, 1]], [[2, 1, 1]] * 2])
def test_a_pair_of_the_limit_with_three_factors(alpha):
    """Its Pickands function is a mean over the spectral form, and its density a derivative."""
    alpha = np.array(alpha, float)
    copula = bc.ExtremeFactorCopula(alpha)
    t = np.linspace(0, 1, 2049)
    structure = copula._frozen(2)[0]
    pickands = structure.pickands(*alpha)[1]
    assert_allclose(pickands[::256], copula.pickands(t[::256]), atol=3e-4)
    spline = interpolate.CubicSpline(t, pickands)
    u = np.array([[0.2, 0.5], [0.9, 0.7], [0.05, 0.9]])
    x = -np.log(u)
    share = x[:, 1] / x.sum(axis=1)
    height, slope, bend = (spline(share, n) for n in range(3))
    product = (height - share * slope) * (height + (1 - share) * slope)
    density = np.exp(x.sum(1) * (1 - height)) * (product + share * (1 - share) * bend / x.sum(1))
    assert_allclose(copula.pdf(u), density, 1e-4)
    assert_gradients(copula, u, 2e-3, 1e-3)


@pytest.mark.filterwarnings("ignore::bayescop.FitWarning")
def test_three_factors_are_fitted_pairwise():
    later = [[0.2, 0.3, 1.7, 1.6, 1.8, 1.0, 0.4], [1.7, 0.4, 0.3, 1.7, 1.0, 1.8, 1.2]]
    truth = bc.ExtremeFactorCopula(np.c_[np.full(7, 2.0), np.transpose(later)])
    fit = bc.fit(bc.ExtremeFactorCopula(factors=3), truth.rvs(600, random_state=1), "pairwise")
    assert_allclose(fit.copula.tail_dependence().upper, truth.tail_dependence().upper, atol=0.06)
