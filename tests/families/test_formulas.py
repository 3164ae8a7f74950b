"""Densities, distribution functions and their inverses, against independent computations."""

import itertools

import mpmath as mp
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import bayescop as bc
from tests.families.closed_forms import log_derivative
from tests.support import assert_gradients, assert_uniform_margins, build, reference_cases

ROTATIONS = [0, 90, 180, 270]
ARCHIMEDEAN = [
    (bc.Clayton, [2.5]),
    (bc.Gumbel, [2.5]),
    (bc.Frank, [7]),
    (bc.Frank, [-3]),
    (bc.Joe, [3]),
    (bc.BB1, [0.7, 1.8]),
    (bc.BB7, [1.8, 0.9]),
    (bc.BB8, [3.5, 0.7]),
    (bc.Galambos, [1.4]),
    (bc.AMH, [0.9]),
    (bc.AMH, [-0.7]),
    (bc.FGM, [0.8]),
    (bc.Plackett, [12]),
    (bc.Plackett, [0.1]),
]
MODERATE = [
    *(family(*values, rotation=r) for family, values in ARCHIMEDEAN for r in ROTATIONS),
    bc.Gaussian(0.6),
    bc.Gaussian(-0.8),
    bc.StudentT(0.6, 4.5),
    bc.StudentT(-0.3, 2.2),
]
EXTREME = [
    bc.Gaussian(0.9999),
    bc.StudentT(0.999, 1),
    bc.StudentT(-0.5, 0.3),
    bc.StudentT(0.5, 5000),
    bc.Clayton(0),
    bc.Clayton(100),
    bc.Gumbel(1),
    bc.Gumbel(60),
    bc.Frank(0),
    bc.Frank(100),
    bc.Frank(-700),
    bc.Joe(1),
    bc.Joe(20),
    bc.Joe(200, rotation=90),
    bc.BB1(0, 1),
    bc.BB1(9, 9),
    bc.BB7(1, 0),
    bc.BB7(12, 15),
    bc.BB8(1, 0.5),
    bc.BB8(20, 1),
    bc.BB8(300, 0.02),
    bc.Galambos(0.02),
    bc.Galambos(40),
    bc.Independence(),
    bc.AMH(-1),
    bc.AMH(0.9999),
    bc.FGM(-1),
    bc.Plackett(1),
    bc.Plackett(1e5),
]
FAR = [1e-12, 1e-4, 0.3, 0.8, 1 - 1e-9]
POINTS = np.random.default_rng(1).uniform(0.02, 0.98, (25, 2))


@reference_cases("families")
def test_reference_densities(case):
    expected = np.array(case["logpdf"])
    error = abs(build(case["copula"]).logpdf(case["u"]) - expected)
    assert (error <= 1e-8 * np.maximum(1, abs(expected))).all()


@pytest.mark.parametrize("copula", MODERATE[: 4 * len(ARCHIMEDEAN)], ids=repr)
def test_far_tails_keep_their_digits(copula):
    u = np.array(list(itertools.product(FAR, FAR)))
    logs = np.log(copula.cdf(u)), np.log(copula.conditional_cdf(*u.T)), copula.logpdf(u)
    for ours, orders in zip(logs, [(0, 0), (0, 1), (1, 1)], strict=True):
        exact = [log_derivative(copula, *point, orders) for point in u]
        assert_allclose(ours, exact, rtol=0, atol=1e-8, err_msg=str(orders))


@pytest.mark.parametrize(
    "copula",
    [c for c in MODERATE if not isinstance(c, bc.AMH | bc.FGM | bc.Plackett | bc.Galambos)],
    ids=repr,
)
def test_parity_with_vinecopulib(copula):
    name = type(copula).__name__.lower().replace("studentt", "student")
    values, rotation = np.array(copula._values)[:, None], copula.rotation
    if name == "frank":  # Which vinecopulib does not rotate.
        values, rotation = values * (-1 if rotation % 180 else 1), 0
    other = pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=values)
    assert_allclose(copula.pdf(POINTS), other.pdf(POINTS), rtol=1e-8)
    assert_allclose(copula.conditional_cdf(*POINTS.T), other.hfunc2(POINTS), atol=1e-9)
    assert_allclose(copula.conditional_ppf(*POINTS.T), other.hinv2(POINTS), atol=1e-7)
    assert_allclose(copula.tau, other.tau, atol=1e-7)


def test_elliptical_cdfs():
    def exact(rho, nu, u, v):
        x, y = stats.t.ppf([u, v], nu)

        def along(r):  # The derivative of the cdf in the correlation (Genz, 2004).
            form = (x * x + y * y - 2 * r * x * y) / (1 - r * r)
            decay = mp.exp(-form / 2) if nu == np.inf else (1 + form / nu) ** (-nu / 2)
            return decay / (2 * mp.pi * mp.sqrt(1 - r * r))

        return max(u + v - 1, 0) + float(mp.quad(along, np.linspace(-1, rho, 20).tolist()))

    u = np.array([[0.2, 0.7], [0.9, 0.95], [1e-6, 1e-5], [0.5, 1e-4]])
    for copula, nu in [(bc.Gaussian(0.6), np.inf), (bc.StudentT(-0.4, 3.5), 3.5)]:
        assert_allclose(copula.cdf(u), [exact(float(copula.rho), nu, *p) for p in u], rtol=1e-7)


@pytest.mark.parametrize("copula", MODERATE[::3] + EXTREME, ids=repr)
def test_cdf_on_the_edges(copula):
    edges = [[0, 0.3], [0.3, 0], [1, 0.3], [0.3, 1], [1, 1], [0, 1]]
    assert_allclose(copula.cdf(edges), [0, 0, 0.3, 0.3, 1, 0], atol=1e-15)


@given(st.sampled_from(MODERATE + EXTREME), st.floats(-30, 30), st.floats(-30, 30))
def test_cdf_lies_within_the_frechet_bounds(copula, x, y):
    u, v = expit([x, y])
    assert u + v - 1 - 1e-9 <= copula.cdf([u, v]) <= min(u, v) * (1 + 1e-12)


@pytest.mark.parametrize("copula", MODERATE + EXTREME, ids=repr)
def test_inverse_undoes_the_conditional(copula):
    w, v = np.meshgrid(*[np.linspace(-35, 35, 29)] * 2)
    u = copula._link.inverse(w, v, copula._values)
    assert_allclose(copula._link.conditional(u, v, copula._values), w, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("copula", MODERATE + EXTREME, ids=repr)
def test_nothing_overflows(copula):
    ends = [1e-300, 1e-100, 1e-16, 0.5, 1 - 1e-16]
    u = np.array(list(itertools.product(ends, ends)))
    assert np.isfinite(copula.logpdf(u)).all()
    structure, arguments = copula._frozen(2)
    wrt = tuple(range(1 + len(arguments)))
    partials = structure.log_density(logit(u), [a[None] for a in arguments], wrt).partials
    assert np.isfinite(np.hstack(partials)).all()
    for values in copula.conditional_cdf(*u.T), copula.conditional_ppf(*u.T):
        assert ((values >= 0) & (values <= 1)).all()


@pytest.mark.parametrize("copula", MODERATE, ids=repr)
def test_gradients(copula):
    assert_gradients(copula, np.r_[POINTS, [[1e-9, 1e-8], [1e-5, 0.9999], [0.4, 0.4]]], 1e-6)


@pytest.mark.parametrize(
    ("family", "at"),
    [(bc.Frank, 0), (bc.Gaussian, 0), (bc.Clayton, 0), (bc.Gumbel, 1), (bc.Joe, 1)],
)
def test_independence_keeps_its_gradient(family, at):
    assert_allclose(family(at).logpdf(POINTS), 0, atol=1e-13)
    structure, arguments = family(at)._frozen(2)
    slope = structure.log_density(logit(POINTS), [arguments[0][None]], (1,)).partials[0][:, 0]
    assert_allclose(slope, family(at + 1e-7).logpdf(POINTS) / 1e-7, atol=1e-4)


@pytest.mark.parametrize("copula", MODERATE[::3] + EXTREME, ids=repr)
def test_samples_have_uniform_margins_and_the_right_tau(copula):
    u = copula.rvs(20_000, random_state=1)
    assert_uniform_margins(u)
    assert abs(stats.kendalltau(*u.T).statistic - copula.tau) < 0.02
