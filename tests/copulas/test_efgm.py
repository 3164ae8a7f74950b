from itertools import product

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import bayescop as bc
from bayescop.base.polytope import Polytope
from bayescop.copulas.efgm import least_density
from tests.support import assert_gradients, assert_matches_simulation, differences

ALPHA = np.array([[0, 0.5, 0.3, 0], [0.5, 0, 0.2, -0.1], [0.3, 0.2, 0, 0.2], [0, -0.1, 0.2, 0]])
COPULA = bc.EFGMCopula(ALPHA)


def terms(u):
    i, j = np.triu_indices(u.shape[1], 1)
    return (1 - 2 * u[:, i]) * (1 - 2 * u[:, j])


def corner_terms(dim):
    return terms(np.array(list(product([0, 1], repeat=dim))))


def test_the_density_is_the_cdfs_derivative():
    u, step, signs = (
        COPULA.rvs(3, random_state=1) * 0.9 + 0.05,
        0.01,
        list(product([1, -1], repeat=4)),
    )
    mass = sum(np.prod(s) * COPULA.cdf(u + step * np.array(s)) for s in signs)
    assert_allclose(COPULA.pdf(u), mass / (2 * step) ** 4, 1e-6)
    assert_allclose(COPULA.sf(u), COPULA.cdf(1 - u))


def test_gradients_and_simulation():
    assert_gradients(COPULA, COPULA.rvs(5, random_state=1), 1e-6)
    assert_matches_simulation(COPULA)


@given(st.integers(0, 1000), st.integers(2, 9))
def test_the_region_is_that_of_all_corners(seed, dim):
    alpha = np.random.default_rng(seed).uniform(-1, 1, (1, dim * (dim - 1) // 2))
    assert_allclose(least_density(alpha, dim), 1 + (corner_terms(dim) @ alpha[0]).min(), atol=1e-12)


def test_three_variables_hold_less_negative_dependence_than_two():
    assert bc.EFGMCopula(np.full((3, 3), -1 / 3)).pdf([1e-9] * 3) < 1e-8
    with pytest.raises(ValueError, match=r"density is -0\.5 at a corner.*at most 0\.666"):
        bc.EFGMCopula(np.full((3, 3), -0.5))
    with pytest.raises(ValueError, match="symmetric"):
        bc.EFGMCopula([[0, 0.2], [0.1, 0]])
    assert bc.EFGMCopula(np.full((40, 40), 0.04)).dim == 40
    with pytest.raises(ValueError, match="only a bound"):
        bc.EFGMCopula(np.full((40, 40), 0.06))


@given(st.integers(0, 1000))
def test_the_map_into_the_region_has_its_inverse_and_derivatives(seed):
    region, z = Polytope(-corner_terms(4)[:8]), np.random.default_rng(seed).normal(0, 1, 6)
    x, log_jacobian, slope = region.constrain(z)
    jacobian = differences(lambda at: region.constrain(at)[0], z)
    assert region.gauge(x) < 1
    assert_allclose(region.unconstrain(x), z, atol=1e-7)
    assert_allclose(region.pullback(z, np.eye(6)), jacobian, atol=1e-8)
    assert_allclose(log_jacobian.sum(), np.linalg.slogdet(jacobian)[1], atol=1e-5)
    assert_allclose(slope, differences(lambda at: region.constrain(at)[1].sum(), z), atol=1e-7)


@pytest.mark.parametrize("method", ["mpl", "pairwise"])
def test_weak_dependence_is_recovered(method, tmp_path):
    fit = bc.fit(bc.EFGMCopula(), COPULA.rvs(20_000, random_state=1), method, random_seed=1)
    assert_allclose(fit.copula.alpha, ALPHA, atol=0.07)
    assert_allclose(fit.stderr["alpha"], 3 / 20_000**0.5, 0.2)
    fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_strong_dependence_ends_on_the_boundary_and_is_named():
    u = bc.Gaussian(0.5, dim=4).rvs(500, random_state=1)
    with pytest.warns(bc.FitWarning) as caught:
        fit = bc.fit(bc.EFGMCopula(), u, "mpl", "uniform")
    assert ["beyond what an EFGM" in str(w.message) for w in caught] == [True, False]
    assert set(fit.summary()["note"]) == {"boundary"}
    # At the maximum, the gradient is a positive mixture of the active faces.
    alpha, corners = fit.params["alpha"].values, corner_terms(4)
    gradient = (terms(u) / (1 + terms(u) @ alpha)[:, None]).sum(axis=0)
    assert optimize.nnls(-corners[corners @ alpha < -1 + 1e-6].T, gradient)[1] < 0.02
    assert not bc.tail_check(fit, replicates=100, random_seed=1).passed
    with pytest.raises(ValueError, match="methods are 'nuts', 'mpl', 'pairwise'"):
        bc.fit(bc.EFGMCopula(), u, "laplace")


def test_a_users_model_is_cut_to_the_region():
    u = COPULA.rvs(9, random_state=1)
    with pm.Model() as model:
        bc.Copula("u", bc.EFGMCopula(pm.Flat("alpha", shape=(4, 4))), observed=u)
    logp = model.compile_logp()
    assert_allclose(logp({"alpha": ALPHA}), COPULA.logpdf(u).sum())
    assert logp({"alpha": 1.9 * ALPHA}) == logp({"alpha": np.triu(ALPHA)}) == -np.inf
