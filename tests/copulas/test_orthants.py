"""Probabilities in every corner of the cube, near and far."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, ndtr, ndtri

import bayescop as bc

CORR, GROUPS = [[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]], [0, 0, 1, 1]
COPULAS = [
    bc.Clayton(2, rotation=90),
    bc.Mardia(0.6),
    bc.Gumbel(2, dim=3),
    bc.Clayton(1, rotation=180, dim=3),
    bc.Comonotone(dim=3),
    bc.StudentT(nu=4, corr=CORR),
    bc.SpatialFactorCopula(CORR, 1.5),
    bc.TreeCopula([bc.Clayton(2, rotation=90), bc.Gumbel(2)], [(1, 0), (1, 2)]),
    bc.FactorCopula([bc.Gumbel(2), bc.Clayton(2, rotation=270), bc.Frank(4)]),
    bc.FactorCopula(bc.Gumbel(2, dim=3), bc.Layer(bc.Clayton(2), on=[0, 2])),
    bc.FactorCopula(bc.Frank(4, dim=3), inner=bc.Clayton(tau=lambda t: t / 2)),
    bc.BiFactorCopula(bc.Gumbel(2), bc.Clayton(1), GROUPS),
    bc.NestedFactorCopula(bc.Gumbel(2), bc.Clayton(3), GROUPS),
    bc.NestedArchimedeanCopula(bc.Clayton(1), bc.Clayton([2, 3]), GROUPS),
]


def orthant(copula, levels, sides):
    structure, arguments = copula._frozen(len(sides))
    matrices = [np.atleast_2d(argument) for argument in arguments]
    return structure.cdf(logit(np.array([levels], float)), matrices, np.array(sides))[0]


@pytest.mark.parametrize("copula", COPULAS, ids=lambda copula: repr(copula)[:40])
def test_every_corner_agrees_with_simulation(copula):
    u = copula.rvs(200_000, random_state=1)
    for sides in itertools.product([1, -1], repeat=u.shape[1]):
        levels = np.array([0.6, 0.7, 0.5, 1])[: len(sides)]
        share = (np.where(np.array(sides) > 0, u, 1 - u) <= levels).all(axis=1).mean()
        assert_allclose(orthant(copula, levels, sides), share, atol=0.004)
    assert_allclose(copula.sf(1 - levels), share, atol=0.004)


@pytest.mark.parametrize(("q", "width"), [(1e-8, 5), (1e-4, 20), (0.01, 100)])
def test_rare_events_of_one_factor_match_arbitrary_precision(q, width):
    def above(v):
        x, y = -mp.log1p(-mp.mpf(q)), mp.log1p(mp.exp(-v))
        norm = mp.sqrt(x * x + y * y)
        return (1 - mp.exp(y - norm) * y / norm) ** width / (2 * mp.cosh(v / 2)) ** 2

    with mp.workdps(40):
        expected = float(mp.quad(above, mp.linspace(-20, 70, 91)))
    assert_allclose(bc.FactorCopula(bc.Gumbel(2)).sf([1 - q] * width), expected, rtol=1e-6)


@pytest.mark.parametrize("sides", [[1] * 4, [-1] * 4, [1, -1, 1, 1]])
@pytest.mark.parametrize(
    ("copula", "tolerance"),
    [
        (bc.FactorCopula(bc.Gaussian(0.6), bc.Gaussian(0.5)), 1e-4),
        (bc.BiFactorCopula(bc.Gaussian(0.6), bc.Gaussian(0.5), [0] * 4), 1e-4),
        (bc.NestedFactorCopula(bc.Gaussian(0.8), bc.Gaussian(0.52**0.5 / 0.8), range(4)), 1e-4),
        (bc.FactorCopula(bc.Gaussian(0.6), inner=bc.Gaussian(0.25)), 0.005),
        (bc.Gaussian(0.52), 0.005),
    ],
)
def test_rare_events_of_gaussian_structures_are_those_of_one_normal(copula, tolerance, sides):
    """Each has all correlations 0.52."""
    q = 1e-4 if len(set(sides)) == 1 else 0.01
    z = np.linspace(-12, 12, 4001)
    chances = ndtr((ndtri(q) - np.outer(z, sides) * 0.52**0.5) / 0.48**0.5).prod(axis=1)
    expected = chances @ np.exp(-z * z / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    assert expected < 1e-7
    assert_allclose(orthant(copula, [q] * 4, sides), expected, rtol=tolerance)


@pytest.mark.parametrize(("width", "tolerance"), [(4, 1e-5), (20, 0.03)])
@pytest.mark.parametrize(("family", "q"), [(bc.Gumbel, 1e-8), (bc.Clayton, 0.01)])
def test_rare_archimedean_events_match_arbitrary_precision(family, q, width, tolerance):
    with mp.workdps(80):
        u = 1 - mp.mpf(q)
        cdfs = [
            u ** mp.sqrt(k) if family is bc.Gumbel else (k * (u**-2 - 1) + 1) ** -0.5
            for k in range(width + 1)
        ]
        expected = float(sum((-1) ** k * mp.binomial(width, k) * c for k, c in enumerate(cdfs)))
    assert_allclose(family(2).sf([1 - q] * width), expected, rtol=tolerance)


def test_rare_spatial_events_approach_the_tail_coefficient():
    copula = bc.SpatialFactorCopula([[1, 0.5], [0.5, 1]], 1.5)
    assert_allclose(copula.sf([1 - 1e-8] * 2) / 1e-8, copula.tail_dependence().upper[0, 1], 0.005)
