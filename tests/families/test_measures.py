"""Kendall's tau, Spearman's rho and the measures of the tails."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescop as bc
from tests.families.closed_forms import DIGITS, rotated_cdf

ONE_PARAMETER = [bc.Gaussian, bc.Clayton, bc.Gumbel, bc.Frank, bc.Joe, bc.Plackett, bc.Galambos]


def debye(k, x):
    return k / mp.mpf(x) ** k * mp.quad(lambda t: t**k / mp.expm1(t), [0, x])


@pytest.mark.parametrize("theta", [0.01, 1.99, 2.01, 10, 100, -5])
def test_frank_against_debye_functions(theta):
    assert_allclose(bc.Frank(theta).tau, float(1 - 4 * (1 - debye(1, theta)) / theta), rtol=1e-10)
    rho = 1 - 12 * (debye(1, theta) - debye(2, theta)) / theta
    assert_allclose(bc.Frank(theta).spearman_rho()[0, 1], float(rho), atol=1e-6)


@pytest.mark.parametrize("theta", [1.001, 1.5, 2.0001, 7, 300])
def test_joe_tau_against_digamma(theta):
    with mp.workdps(40):
        exact = 1 + 2 / (2 - mp.mpf(theta)) * (mp.psi(0, 2) - mp.psi(0, 2 / mp.mpf(theta) + 1))
    assert_allclose(bc.Joe(theta).tau, float(exact), rtol=1e-9)


@given(st.sampled_from(ONE_PARAMETER), st.floats(0, 0.995), st.sampled_from([0, 90, 180, 270]))
def test_tau_stands_in_for_the_parameter(family, size, rotation):
    size = max(size, 1e-12) if family is bc.Galambos else size  # Its range is open at zero.
    tau = -size if rotation % 180 else size
    assert_allclose(family(tau=tau, rotation=rotation).tau, tau, atol=1e-10)


@pytest.mark.parametrize(
    "copula",
    [
        bc.AMH(-1),
        bc.AMH(0.05),
        bc.AMH(0.99),
        bc.FGM(0.7),
        bc.Plackett(0.3),
        bc.Plackett(150),
        bc.Galambos(0.3),
        bc.Galambos(2),
    ],
    ids=repr,
)
def test_tau_against_its_integral(copula):
    nodes, weights = np.polynomial.legendre.leggauss(600)
    h = copula.conditional_cdf((nodes[:, None] + 1) / 2, (nodes + 1) / 2)
    assert_allclose(copula.tau, 1 - weights @ (h * h.T) @ weights, atol=2e-6)
    assert_allclose(type(copula)(tau=copula.tau).theta, copula.theta, rtol=1e-9)


@pytest.mark.parametrize("rho", [-0.9, 0, 0.5, 0.999])
def test_gaussian_spearman(rho):
    assert_allclose(
        bc.Gaussian(rho).spearman_rho()[0, 1], 6 / np.pi * np.arcsin(rho / 2), atol=1e-6
    )


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize(
    ("family", "values"),
    [
        (bc.Clayton, [2]),
        (bc.Gumbel, [2]),
        (bc.Frank, [5]),
        (bc.Joe, [2.5]),
        (bc.BB1, [0.7, 1.8]),
        (bc.BB7, [1.8, 0.9]),
        (bc.BB8, [3, 0.7]),
        (bc.BB8, [3, 1]),
        (bc.Galambos, [1.4]),
    ],
)
def test_tail_orders_and_coefficients_are_limits(family, values, rotation):
    copula = family(*values, rotation=rotation)
    with mp.workdps(40 * DIGITS):
        near, far = mp.mpf(10) ** -400, mp.mpf(10) ** -800
        corners = [
            lambda q: rotated_cdf(copula, q, q),
            lambda q: 2 * q - 1 + rotated_cdf(copula, 1 - q, 1 - q),
        ]
        orders = [float(mp.log(c(far) / c(near)) / mp.log(far / near)) for c in corners]
        coefficients = [float(c(far) / far) for c in corners]
    assert_allclose(np.array(copula.tail_order())[:, 0, 1], orders, atol=0.01)
    assert_allclose(np.array(copula.tail_dependence())[:, 0, 1], coefficients, atol=1e-9)


def test_elliptical_tails_are_limits():
    student, normal, q = bc.StudentT(0.5, 3), bc.Gaussian(0.5), 1e-100
    assert_allclose(student.tail_dependence().lower[0, 1], student.cdf([q, q]) / q, rtol=1e-7)
    order = np.log(normal.cdf([q * q] * 2) / normal.cdf([q, q])) / np.log(q)
    assert_allclose(normal.tail_order().upper[0, 1], order, atol=0.01)


@pytest.mark.parametrize("copula", [bc.Gumbel(2), bc.StudentT(-0.4, 3), bc.Clayton(8)], ids=repr)
def test_tail_weighted_against_simulation(copula):
    u = copula.rvs(1_000_000, random_state=1)
    if copula.kendall_tau()[0, 1] < 0:  # Such a pair is measured in the corners where it meets.
        u[:, 1] = 1 - u[:, 1]
    for scores, model in zip((u, 1 - u), copula.tail_weighted(power=4, p=0.4), strict=True):
        weights = (1 - scores[(scores < 0.4).all(axis=1)] / 0.4) ** 4
        assert_allclose(model, np.corrcoef(weights.T), atol=0.01)
