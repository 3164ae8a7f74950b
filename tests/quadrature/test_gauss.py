import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e, legendre
from numpy.testing import assert_allclose
from scipy import special, stats

from bayescop.quadrature.gauss import DiscretePosterior

T = np.linspace(-3, 3, 601)[None]


def masses(density):
    return DiscretePosterior(T, density / density.sum())


def test_a_normal_posterior_gets_the_rule_of_gauss_and_hermite():
    logits, weights = masses(stats.norm.pdf(T, 0.4, 0.2)).gauss_rule(5)
    nodes, expected = hermite_e.hermegauss(5)
    assert_allclose(np.arcsinh(logits.ravel() / np.pi), 0.4 + 0.2 * nodes)
    assert_allclose(weights.ravel(), expected / expected.sum())


def test_a_uniform_posterior_gets_the_rule_of_gauss_and_legendre():
    prior = masses(stats.logistic.pdf(np.pi * np.sinh(T)) * np.cosh(T))
    (logits, weights), (nodes, expected) = prior.gauss_rule(6, uniform=True), legendre.leggauss(6)
    assert_allclose(special.expit(logits.ravel()), (1 + nodes) / 2)
    assert_allclose(weights.ravel(), expected / 2)


@given(st.floats(-1, 1), st.floats(0.05, 0.5), st.floats(0, 1), st.integers(1, 8))
def test_the_moments_of_two_peaks_are_matched(place, width, share, order):
    posterior = masses(share * stats.norm.pdf(T, place, width) + stats.norm.pdf(T, 0.5, 0.1))
    logits, weights = posterior.gauss_rule(order)
    powers = np.arange(2 * order)
    found = weights[:, 0] @ np.arcsinh(logits[0] / np.pi) ** powers
    assert_allclose(found, posterior.weights[0] @ T.T**powers, rtol=1e-7, atol=1e-10)


@given(st.floats(-1, 1), st.floats(1, 3), st.floats(0, 1), st.floats(0, 0.1))
def test_the_quantiles_of_two_peaks_are_found_on_a_coarse_lattice(place, width, share, shift):
    """Its step is the narrower peak's standard deviation, and it ends in places without nodes."""
    peaks, shares = stats.norm([[place], [0.5]], [[width / 10], [0.1]]), np.array([share, 1])
    t = np.arange(-2.5, 2.5, 0.1) + shift
    weights = shares @ peaks.pdf(t)
    posterior = DiscretePosterior(
        *(np.pad([x], [(0, 0), (0, 9)]) for x in (t, weights / weights.sum()))
    )
    levels = np.linspace(0.002, 0.998, 50)
    found = np.arcsinh(posterior.quantiles(levels[None])[0] / np.pi)
    assert_allclose(shares @ peaks.cdf(found) / shares.sum(), levels, atol=0.005)


def test_the_quantiles_of_a_normal_curve_are_nearly_exact():
    t, z = np.arange(-7.3, 7, 0.9)[None], np.linspace(-3, 3, 25)[None]
    posterior = DiscretePosterior(t / 10, 0.9 * stats.norm.pdf(t))
    assert_allclose(10 * np.arcsinh(posterior.quantiles(special.ndtr(z)) / np.pi), z, atol=0.05)
