"""Cells of probability, under every kind of copula."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import bayescop as bc
from bayescop.base.anchored import Anchored
from bayescop.base.cells import draw_cells, taking_cells
from bayescop.base.copula import specify
from bayescop.base.pairwise import PairwiseLikelihood
from bayescop.base.parts import density_of
from bayescop.base.points import OPEN_END
from tests.support import differences

TAU = [0.3, 0.5, 0.6, 0.4]
LOADINGS = np.array([[0.8, 0.2], [0.7, -0.3], [0.6, 0.4], [0.5, 0.1]])
GROUPS = [0, 0, 1, 1]
COPULAS = {
    "one factor": bc.FactorCopula(bc.Gumbel(tau=TAU)),
    "two factors": bc.FactorCopula(bc.Gumbel(tau=TAU), bc.Frank(tau=0.3)),
    "nested": bc.NestedFactorCopula(bc.Frank(tau=0.5), bc.Gumbel(tau=TAU), GROUPS),
    "normal factor": bc.EllipticalFactorCopula(LOADINGS[:, 0]),
    "normal factors": bc.EllipticalFactorCopula(LOADINGS),
    "t factor": bc.EllipticalFactorCopula(LOADINGS[:, 0], nu=5),
    "t factors": bc.EllipticalFactorCopula(LOADINGS, nu=4),
    "skewed t": bc.Skewed(
        bc.EllipticalFactorCopula(LOADINGS, nu=6), -0.6, directions=[1, 1, -1, 1]
    ),
    "t matrix": bc.StudentT(corr=0.7 ** abs(np.subtract.outer(range(4), range(4))), nu=3),
    "exchangeable": bc.Gaussian(0.8, dim=4),
    "negative": bc.StudentT(-0.25, nu=8, dim=4),
    "Gaussian links": bc.FactorCopula(bc.Gaussian(tau=TAU), bc.Gaussian(0.4)),
    "regimes": bc.MixtureCopula([bc.Gaussian(0.2, dim=4), bc.StudentT(0.7, 5, dim=4)], [0.4, 0.6]),
    "Clayton": bc.Clayton(tau=0.4, dim=4),
    "tree": bc.TreeCopula(bc.Gumbel(tau=TAU[:3]), [(0, 1), (1, 2), (1, 3)]),
}
each_copula = pytest.mark.parametrize("copula", COPULAS.values(), ids=COPULAS)
#: Rows with from none to four cells, open ones among them, and with a gap.
ROWS = [
    [0.3, 0.5, 0.7, 0.6],
    [(0, 0.6), 0.7, 0.8, 0.9],
    [(0, 0.6), (0.2, 0.5), 0.4, np.nan],
    [0.9, (0.7, 1), (0.6, 0.8), (0, 0.6)],
    [(0, 0.6), (0, 0.6), (0, 0.6), (0, 0.6)],
    [(0, 0.6), (0, 0.6), (0, 0.6), (0, 0.6)],
]


def as_points(rows):
    ends = [[x if isinstance(x, tuple) else (x, np.nan) for x in row] for row in rows]
    return logit(ends).clip(-OPEN_END, OPEN_END)


def parts_of(copula):
    specification = specify(copula, copula.dim)
    return taking_cells(specification.structure), specification.matrices({})


def by_brute_force(copula, row, nodes=14):
    """Gauss-Legendre over the cells and gaps, with the nodes drawn towards their ends."""
    t, weights = np.polynomial.legendre.leggauss(nodes)
    weights = weights / 2 * stats.beta(3, 3).pdf((t + 1) / 2)
    t = stats.beta(3, 3).cdf((t + 1) / 2)
    cells = [x if isinstance(x, tuple) else (0, 1) if np.isnan(x) else None for x in row]
    axes = [
        [(x, 1)] if not cell else [*zip(cell[0] + np.ptp(cell) * t, np.ptp(cell) * weights)]  # noqa: B905
        for x, cell in zip(row, cells, strict=True)
    ]
    u, masses = np.moveaxis(list(product(*axes)), -1, 0)
    return np.log(copula.pdf(u) @ masses.prod(axis=1))


@each_copula
def test_a_cell_is_the_density_integrated_over_it(copula):
    structure, arguments = parts_of(copula)
    value, _, unresolved = density_of(structure, as_points(ROWS), arguments, ())
    expected = [by_brute_force(copula, row) for row in ROWS[:4]]
    assert_allclose(value, [*expected, *[np.log(copula.cdf([0.6] * 4))] * 2], atol=4e-3)
    assert not unresolved.any()


@each_copula
def test_gradients(copula):
    structure, arguments = parts_of(copula)
    inputs = [as_points(ROWS), *arguments]
    exact = density_of(structure, inputs[0], arguments, tuple(range(len(inputs)))).partials
    for index, partials in enumerate(exact):

        def value(move, index=index):
            moved = [*inputs]
            moved[index] = moved[index] + move.reshape(inputs[index].shape[1:])
            return density_of(structure, moved[0], moved[1:], ()).value

        numeric = differences(value, np.zeros(inputs[index][0].size), 1e-3)
        assert_allclose(partials.reshape(len(ROWS), -1), numeric, 0.01, 0.01)


@pytest.mark.parametrize(
    "name", ["one factor", "t factor", "skewed t", "Gaussian links", "Clayton", "pairs"]
)
def test_fixed_nodes_follow_the_exact_likelihood(name):
    copula = COPULAS.get(name, COPULAS["Clayton"])
    structure, arguments = parts_of(copula)
    structure = PairwiseLikelihood(structure.whole) if name == "pairs" else structure
    u = copula.rvs(200, random_state=1)
    points = as_points([[(0, 0.6) if x < 0.6 else x for x in row] for row in u])
    wrt = tuple(range(1, 1 + len(arguments)))
    anchored = Anchored.at(structure, points, arguments, wrt, 0)
    moved = [1.04 * argument for argument in arguments]
    exact, quick = (density_of(x, points, moved, ()).value.sum() for x in (structure, anchored))
    assert_allclose(quick, exact, atol=0.05)
    slope = differences(
        lambda t: density_of(anchored, points, [t * x for x in moved], ()).value.sum(),
        np.ones(1),
        1e-3,
    )
    partials = density_of(anchored, points, moved, wrt).partials
    assert_allclose(
        sum(np.sum(a * b) for a, b in zip(partials, moved, strict=True)), slope, 0.01, 0.02
    )


@pytest.mark.parametrize("name", ["normal factor", "t factor", "skewed t", "t matrix", "Clayton"])
def test_draws_within_cells_are_those_of_rejection(name):
    structure, arguments = parts_of(COPULAS[name])
    points = as_points([[(0, 0.6), (0.3, 0.9), (0.5, 1), np.nan]])
    drawn = expit(draw_cells(structure.whole, np.random.default_rng(1), points, arguments, 2000))
    u = COPULAS[name].rvs(40_000, random_state=2)[:, :3]
    kept = u[((u > [0, 0.3, 0.5]) & (u < [0.6, 0.9, 1])).all(axis=1)]
    assert np.isnan(drawn[:, 3]).all()
    assert stats.ks_2samp(drawn[:, :3], kept).statistic.max() < 0.05
    assert_allclose(np.corrcoef(drawn[:, :3].T), np.corrcoef(kept.T), atol=0.07)


@pytest.mark.parametrize("nu", [np.inf, 4])
@pytest.mark.parametrize("strength", [0.5, 0.95])
def test_many_cells_under_many_factors_have_scipys_probability(strength, nu):
    rng = np.random.default_rng(1)
    loadings = rng.normal([2, 0, 0, 0, 0, 0, 0], size=(12, 7))
    loadings *= np.sqrt(strength / (loadings**2).sum(axis=1, keepdims=True))
    copula = bc.EllipticalFactorCopula(loadings, nu=nu)
    corr = loadings @ loadings.T + (1 - strength) * np.eye(12)
    edges = np.array([1e-15, 0.3, 0.8, 1 - 1e-15])
    levels = np.digitize(copula.rvs(4, random_state=1), edges)
    low, high = stats.t.ppf([edges[levels - 1], edges[levels]], nu)
    options = {"maxpts": 100_000, "random_state": 1}
    law = stats.multivariate_t(shape=corr, df=min(nu, 1e6))
    expected = [law.cdf(b, lower_limit=a, **options) for a, b in zip(low, high, strict=True)]
    points = logit(np.stack([edges[levels - 1], edges[levels]], axis=-1))
    structure, arguments = parts_of(copula)
    assert_allclose(density_of(structure, points, arguments, ()).value, np.log(expected), atol=0.01)


def test_a_cell_far_out_keeps_its_digits():
    structure, arguments = parts_of(bc.EllipticalFactorCopula(np.full(3, 0.999)))
    points = as_points([[0.999, (0, 0.001), np.nan], [0.001, (0.999, 1), np.nan]])
    z = stats.norm.ppf(0.999)
    expected = stats.norm.logcdf(-z * (1 + 0.999**2) / np.sqrt(1 - 0.999**4))
    assert_allclose(density_of(structure, points, arguments, ()).value, expected, rtol=1e-3)
