"""Mardia's and the comonotone copula, which have no density."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from tests.support import assert_matches_simulation


@pytest.mark.parametrize(
    "copula",
    [bc.Mardia(0.7), bc.Mardia(-0.9), bc.Mardia(0.8, rotation=90), bc.Comonotone(rotation=270)],
    ids=repr,
)
def test_simulation_agrees_with_cdf_and_measures(copula):
    assert_matches_simulation(copula)


def test_mardias_closed_forms():
    assert_allclose(bc.Mardia(0.8).spearman_rho()[0, 1], 0.8**3, atol=1e-3)
    assert_allclose(bc.Mardia(tau=[-1, -0.3, 0, 0.9, 1]).tau, [-1, -0.3, 0, 0.9, 1])
    u, v = bc.Mardia(0.8).rvs(20_000, random_state=1).T
    assert_allclose(np.mean(abs(u - v) < 1e-12), bc.Mardia(0.8).tail_dependence().lower[0, 1], 0.03)


@pytest.mark.parametrize(
    "copula",
    [
        bc.Mardia(0.5),
        bc.FactorCopula([bc.Comonotone(), bc.Frank(2)]),
        bc.FactorCopula(bc.Frank(2), inner=bc.Comonotone()),
    ],
    ids=repr,
)
def test_asked_for_a_density_they_say_why_there_is_none(copula):
    u = np.random.default_rng(1).random((20, 2))
    for ask in (
        lambda: copula.logpdf(u),
        lambda: bc.fit(copula, u),
        lambda: pm.logp(bc.Copula.dist(copula, shape=u.shape), u),
    ):
        with pytest.raises(ValueError, match=r"singular.*no density"):
            ask()
