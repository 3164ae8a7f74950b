"""Families that users define by their cdf."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from tests.support import assert_gradients, assert_matches_simulation

U = np.random.default_rng(1).uniform(0.01, 0.99, (10, 3))


class MyClayton(bc.CustomFamily):
    ranges = {"theta": (0, np.inf)}  # noqa: RUF012

    @staticmethod
    def formula(u, v, theta):
        return (u**-theta + v**-theta - 1) ** (-1 / theta)


class Frailty(bc.CustomFamily):
    """The link of Uyttendaele and Mazo's Proposition 5.1, for an exponential frailty."""

    @staticmethod
    def formula(u, v):
        return -u * np.expm1(np.log1p(-v) / u)


def test_it_matches_the_built_in_family():
    mine, built_in = MyClayton(2, rotation=180), bc.Clayton(2, rotation=180)
    for method in "logpdf", "cdf":
        assert_allclose(getattr(mine, method)(U[:, :2]), getattr(built_in, method)(U[:, :2]), 1e-8)
    assert_allclose(mine.rvs(50, random_state=1), built_in.rvs(50, random_state=1), atol=1e-9)
    assert_allclose(mine.tau, 0.5, atol=1e-3)
    assert_allclose(mine.tail_dependence(), built_in.tail_dependence(), atol=1e-3)
    assert_allclose(bc.FactorCopula(mine).logpdf(U), bc.FactorCopula(built_in).logpdf(U), atol=1e-5)
    assert_gradients(bc.FactorCopula(mine), U)


def test_it_can_be_fitted():
    u = bc.FactorCopula(bc.Clayton([1, 2, 3, 2])).rvs(400, random_state=1)
    mine, built_in = (bc.fit(bc.FactorCopula(f()), u, "mpl") for f in (MyClayton, bc.Clayton))
    assert_allclose(mine.params["theta"], built_in.params["theta"], atol=2e-3)
    posterior = bc.fit(bc.FactorCopula(MyClayton()), u, "laplace", draws=100, random_seed=1)
    assert_allclose(posterior.params["tau"], built_in.params["tau"], atol=0.01)
    logp = pm.logp(bc.Copula.dist(bc.FactorCopula(MyClayton(2, dim=3))), U).eval()
    assert_allclose(logp, bc.FactorCopula(bc.Clayton(2)).logpdf(U), atol=1e-5)


def test_frailty_links_make_an_archimedean_copula():
    """Proposition 5.1."""
    assert_allclose(bc.FactorCopula(Frailty()).cdf(U), bc.Clayton(1).cdf(U), atol=1e-8)
    assert_allclose(bc.FactorCopula(Frailty()).logpdf(U), bc.Clayton(1).logpdf(U), atol=1e-5)


@pytest.mark.parametrize("rotation", [0, 90])
def test_a_family_need_not_be_exchangeable(rotation):
    assert_matches_simulation(Frailty(rotation=rotation))


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        (lambda u, v, a: u * v * a, ValueError, "margins are not uniform"),
        (lambda u, v, a: u * v * (1 + 1.1 * a * (1 - u) * (1 - v)), ValueError, "negative mass"),
        (lambda u, v, a: np.sin(u * v), TypeError, "cannot use numpy.sin"),
        (lambda u, v: u * v, TypeError, "the parameters in `ranges`"),
    ],
)
def test_a_bad_formula_is_refused(formula, error, message):
    with pytest.raises(error, match=message):
        type("Bad", (bc.CustomFamily,), {"ranges": {"a": (0, 1)}, "formula": staticmethod(formula)})


def test_a_formula_that_rounds_under_strong_dependence_is_accepted():
    class JoeClayton(bc.CustomFamily):
        ranges = {"theta": (1, np.inf), "delta": (0, np.inf)}  # noqa: RUF012

        @staticmethod
        def formula(u, v, theta, delta):
            x, y = ((1 - (1 - p) ** theta) ** -delta for p in (u, v))
            return 1 - (1 - (x + y - 1) ** (-1 / delta)) ** (1 / theta)

    u = bc.BB7(1.8, 1.2).rvs(20, random_state=1)
    np.testing.assert_allclose(JoeClayton(1.8, 1.2).logpdf(u), bc.BB7(1.8, 1.2).logpdf(u), 1e-6)
