"""Missing values, and the cells of ordinal ones, in every structure that takes them."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import multivariate_normal, norm

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.base.parts import density_of
from bayescop.base.points import OPEN_END
from bayescop.quadrature.piecewise import unit_nodes
from tests.copulas.test_margins import COPULAS, CORR, FRANK, GROUPS, LINKS
from tests.support import assert_gradients, build, differences, reference_cases

TREE = bc.TreeCopula(
    [bc.Gumbel(1.5), bc.Clayton(1, rotation=90), bc.Frank(3)], [(1, 0), (1, 2), (3, 2)]
)
WITH_GAPS = [
    *COPULAS,
    TREE,
    bc.Gaussian(corr=CORR),
    bc.EllipticalFactorCopula([[0.7, 0.2], [0.5, -0.5], [0.3, 0.6], [0.8, 0]], nu=4),
    bc.EFGMCopula(0.3 * np.array(CORR)),
]
WITH_CELLS = [
    bc.FactorCopula(LINKS),
    bc.FactorCopula(FRANK, bc.Layer(bc.Gumbel([1.3, 1.6]), on=[3, 1])),
    bc.BiFactorCopula(FRANK, LINKS, GROUPS),
    bc.NestedFactorCopula(bc.Gumbel([1.5, 2]), LINKS, GROUPS),
]
U = np.random.default_rng(1).uniform(0.1, 0.9, (4, 4))
each = lambda copulas: pytest.mark.parametrize("copula", copulas, ids=lambda c: repr(c)[:60])  # noqa: E731


def without(u, columns):
    return np.where(np.isin(np.arange(u.shape[-1]), columns), np.nan, u)


@reference_cases("missing")
def test_reference_values(case):
    u = np.array(case["u"], float)
    assert_allclose(build(case["copula"]).logpdf(u), case["logpdf"], atol=1e-5)


@each(WITH_GAPS)
def test_a_gap_is_its_variable_integrated_out(copula):
    nodes, masses = unit_nodes(0.004 if specify(copula, 4).structure.traits.kinked else 0.06)
    for before, column in ([], 1), ([1], 2), ([1, 2], 0):
        grid = without(U[:1], before).repeat(len(nodes), axis=0)
        grid[:, column] = expit(nodes).clip(1e-15, 1 - 1e-15)
        expected = np.log(copula.pdf(grid) @ masses)
        assert_allclose(copula.logpdf(without(U[0], [*before, column])), expected, atol=2e-4)
    assert_allclose(copula.logpdf(np.full(4, np.nan)), 0, atol=1e-4)


@pytest.mark.slow
@each(WITH_GAPS)
def test_gradients_with_gaps(copula):
    u = np.array(
        [without(row, gaps) for row, gaps in zip(U, [[], [0], [1, 2], [0, 3]], strict=True)]
    )
    assert_gradients(copula, u, tolerance=4e-4)


@given(st.lists(st.booleans(), min_size=5, max_size=5).filter(lambda gaps: sum(gaps) < 5))
def test_gaussian_links_with_any_gaps_give_the_normal_density_of_the_rest(gaps):
    loadings, z = np.array([0.9, -0.6, 0.3, 0.8, 0.5]), np.array([2.0, -1, 0.3, 2.5, -0.4])
    kept, corr = ~np.array(gaps), np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    expected = (
        multivariate_normal(cov=corr[kept][:, kept]).logpdf(z[kept]) - norm.logpdf(z[kept]).sum()
    )
    for copula in bc.FactorCopula(bc.Gaussian(loadings)), bc.EllipticalFactorCopula(loadings):
        assert_allclose(copula.logpdf(np.where(kept, norm.cdf(z), np.nan)), expected, atol=1e-5)


def log_likelihood(copula, points, wrt=()):
    specification = specify(copula, 4)
    return density_of(specification.structure, points, specification.matrices({}), wrt)


@pytest.mark.slow
@each(WITH_CELLS)
def test_cells_have_the_probability_of_their_rectangle(copula):
    cells = np.array([[0, 0.3], [0.2, 0.7], [0.6, 1], [0.4, 0.5]])
    corners = np.array(list(product((0, 1), repeat=4)))
    expected = (-1.0) ** corners.sum(axis=1) @ copula.cdf(cells[np.arange(4), corners])
    found = log_likelihood(copula, logit(cells).clip(-OPEN_END, OPEN_END)[None]).value
    assert_allclose(found, np.log(expected), atol=5e-4)


@each(WITH_CELLS)
def test_a_mixed_row_is_the_density_integrated_over_its_cell(copula):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    grid = without(U[:1], [2]).repeat(20, axis=0)
    grid[:, 1] = 0.45 + 0.25 * nodes
    points = logit(np.stack([grid[:1], grid[:1] * np.nan], axis=-1))
    points[0, 1] = logit([0.2, 0.7])
    expected = np.log(copula.pdf(grid) @ weights * 0.25)
    assert_allclose(log_likelihood(copula, points).value, expected, atol=2e-4)


@pytest.mark.slow
@each(WITH_CELLS)
def test_gradients_with_cells(copula):
    points = np.stack([logit(U), logit(U) + [0.8, np.nan, 2, 0.1]], axis=-1)  # noqa: RUF005
    points[0, 0, 0], points[1, 2, 1], points[2, 3] = -OPEN_END, OPEN_END, np.nan
    specification = specify(copula, 4)
    inputs = [points, *specification.matrices({})]
    partials = log_likelihood(copula, points, tuple(range(len(inputs)))).partials
    for number, partial in enumerate(partials):
        way = np.random.default_rng(number).normal(size=partial.shape[1:])

        def along(step, number=number, way=way):
            moved = [x + step * way if k == number else x for k, x in enumerate(inputs)]
            return density_of(specification.structure, moved[0], moved[1:], ()).value

        exact = (partial * way).reshape(len(U), -1).sum(axis=1)
        assert_allclose(exact, differences(along, [0], 1e-3)[:, 0], 5e-4, 5e-4)
