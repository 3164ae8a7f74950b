"""Bi-factor, nested, tree and spatial copulas."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayescop as bc
from tests.families.closed_forms import generators, mixed_derivative
from tests.support import assert_gradients, assert_matches_simulation

GROUPS = ["b", "a", "b", "a", "c"]
U = np.array(
    [[0.2, 0.5, 0.4, 0.7, 0.6], [0.99, 0.9, 0.999, 0.9, 0.8], [1e-4, 0.01, 1e-3, 0.3, 0.1]]
)
SITES = np.exp(-abs(np.subtract.outer(*[[0, 1, 1.5, 3, 5]] * 2)) / 2)
EDGES = [(0, 1), (2, 1), (1, 3), (4, 3)]
LINKS = [bc.Gumbel(2), bc.Clayton(2, rotation=90), bc.StudentT(0.6, 4), bc.Frank(5)]
COPULAS = [
    bc.BiFactorCopula(bc.Gumbel(2), [*LINKS, bc.Independence()], GROUPS),
    bc.NestedFactorCopula(LINKS[:3], bc.BB1(0.5, [1.5, 2, 2, 1.2, 3]), GROUPS),
    bc.NestedArchimedeanCopula(bc.Gumbel(1.5), bc.Gumbel([2, 4, 3]), GROUPS),
    bc.NestedArchimedeanCopula(bc.Clayton(1, rotation=180), bc.Clayton(3, rotation=180), GROUPS),
    bc.NestedArchimedeanCopula(bc.Clayton(0.05), bc.Clayton([0.1, 30, 1]), GROUPS),
    bc.TreeCopula(LINKS, EDGES),
    bc.SpatialFactorCopula(SITES, 1.3),
]


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_gradients(copula):
    assert_gradients(copula, U, 1e-3)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_simulation_agrees_with_cdf_and_measures(copula):
    assert_matches_simulation(copula)


@pytest.mark.parametrize(("size", "low", "high"), [(2, 0.1, 0.5), (10, 0.5, 0.9), (3, 0.9, 0.99)])
def test_gaussian_links_make_gaussian_copulas(size, low, high, gaussian_links):
    rng, groups = np.random.default_rng(1), np.tile(np.arange(4), size)
    a, b, root = (rng.uniform(low, high, n) for n in (4 * size, 4 * size, 4))
    same, rest = np.equal.outer(groups, groups), b * np.sqrt(1 - a * a)
    for copula, corr in [
        (
            bc.BiFactorCopula(bc.Gaussian(a), bc.Gaussian(b), groups),
            np.outer(a, a) + same * np.outer(rest, rest),
        ),
        (
            bc.NestedFactorCopula(bc.Gaussian(root), bc.Gaussian(a), groups),
            np.outer(a, a) * np.where(same, 1, np.outer(root[groups], root[groups])),
        ),
    ]:
        np.fill_diagonal(corr, 1)
        exact = bc.Gaussian(corr=corr)
        u = np.vstack([exact.rvs(30, rng), rng.random((3, 4 * size)), np.full(4 * size, 1e-6)])
        assert_allclose(copula.logpdf(u), exact.logpdf(u), atol=2e-4, rtol=0)


def test_groups_that_are_their_own_factors():
    nested = bc.NestedFactorCopula(bc.Frank(4), bc.Comonotone(), GROUPS)
    exact = bc.FactorCopula(bc.Frank(4)).cdf([0.5, 0.2, 0.6])
    assert_allclose(nested.cdf(U[0]), exact, atol=3e-3)


def test_nested_links_that_vary_by_row():
    between, within = np.array([[1.5], [2], [4]]), np.array([[2], [3], [1.2]])
    each = [
        bc.NestedFactorCopula(bc.Gumbel(a), bc.Gumbel(b), GROUPS).logpdf(u)
        for a, b, u in zip(between, within, U, strict=True)
    ]
    ours = bc.NestedFactorCopula(bc.Gumbel(between), bc.Gumbel(within), GROUPS).logpdf(U)
    assert_allclose(ours, each, atol=1e-4)


def test_tail_dependence_within_a_group_is_that_of_one_factor():
    nested = bc.NestedFactorCopula(bc.Frank(5), bc.Gumbel(2), GROUPS).tail_dependence().upper
    one = bc.FactorCopula(bc.Gumbel([2, 2])).tail_dependence().upper[0, 1]
    assert_allclose(nested[0], [1, 0, one, 0, 0], atol=2e-3)


@pytest.mark.parametrize("family", [bc.Clayton, bc.Gumbel])
def test_the_nested_archimedean_density_is_its_cdfs_derivative(family):
    copula = bc.NestedArchimedeanCopula(family(1.5), family([2, 4]), [0, 1, 0, 1, 1])

    def join(theta, *u):
        phi, psi = generators(family, theta)
        return psi(sum(map(phi, u)))

    def cdf(a, b, c, d, e):
        return join(1.5, join(2, a, c), join(4, b, d, e))

    assert_allclose(copula.cdf(U), [float(cdf(*map(mp.mpf, u))) for u in U], rtol=1e-9)
    assert_allclose(copula.logpdf(U), [mixed_derivative(cdf, u) for u in U], atol=1e-9)
    u = family(2, dim=60).rvs(3, random_state=1)
    flat = bc.NestedArchimedeanCopula(family(2), family(2), np.arange(60) % 4)
    assert_allclose(flat.logpdf(u), family(2).logpdf(u), atol=1e-8)


def test_a_trees_density_is_the_product_of_its_edges():
    exact = sum(link.logpdf(U[:, edge]) for link, edge in zip(LINKS, EDGES, strict=True))
    assert_allclose(bc.TreeCopula(LINKS, EDGES).logpdf(U), exact)


@pytest.mark.parametrize("rate", [0.1, 1.3, 12])
def test_the_spatial_density_against_scipy(rate):
    margin, normal = stats.exponnorm(1 / rate), stats.multivariate_normal(cov=SITES)
    u = bc.SpatialFactorCopula(SITES, rate).rvs(3, random_state=1)
    for row in [*u, np.full(5, 1e-7), np.full(5, 1 - 1e-7)]:
        w = np.array([optimize.brentq(lambda x, p=p: margin.cdf(x) - p, -8, 400) for p in row])
        joint = integrate.quad(
            lambda e, w=w: normal.pdf(w - e) * rate * np.exp(-rate * e),
            max(w.mean() - 12, 0),
            max(w.mean(), 0) + 12,
            epsabs=0,
        )[0]
        exact = np.log(joint) - margin.logpdf(w).sum()
        assert_allclose(bc.SpatialFactorCopula(SITES, rate).logpdf(row), exact, atol=1e-6)


def test_groups_and_edges_by_name():
    frame = pd.DataFrame(U, columns=list("vwxyz"))
    by_name = dict(reversed(list(zip(frame, GROUPS, strict=True))))
    named, listed = (bc.NestedFactorCopula(LINKS[:3], bc.Joe(2), g) for g in (by_name, GROUPS))
    assert_allclose(named.logpdf(frame), listed.logpdf(U))
    assert_allclose(named.logpdf(frame.iloc[0]), listed.logpdf(U[0]))
    assert bc.BiFactorCopula(*LINKS[:2], {0: "a", 2: "a", 1: "b"}).groups == ("a", "b", "a")
    tree = bc.TreeCopula(LINKS, [frame.columns[list(edge)] for edge in EDGES])
    assert_allclose(tree.logpdf(frame), bc.TreeCopula(LINKS, EDGES).logpdf(U))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: bc.BiFactorCopula(LINKS, bc.Frank(), GROUPS),
            ValueError,
            "5 in all, but it has 4",
        ),
        (
            lambda: bc.NestedFactorCopula(LINKS, bc.Frank(), GROUPS),
            ValueError,
            "one link per group",
        ),
        (
            lambda: bc.BiFactorCopula(*LINKS[:2], [[0, 1], [2, 3]]),
            TypeError,
            "one label per column",
        ),
        (lambda: bc.BiFactorCopula(*LINKS[:2], [0, 0, None]), ValueError, "no label for column 2"),
        (lambda: COPULAS[0].logpdf(U[:, :4]), ValueError, "5 variables, but the data have 4"),
        (
            lambda: bc.NestedArchimedeanCopula(bc.Gumbel(3), bc.Gumbel(2), GROUPS),
            ValueError,
            "less dep",
        ),
        (lambda: bc.NestedArchimedeanCopula(bc.Gumbel(), bc.Clayton(), GROUPS), ValueError, "both"),
        (lambda: bc.TreeCopula(bc.Frank(), [(0, 1), (1, 2), (2, 0)]), ValueError, "not a tree"),
        (lambda: bc.TreeCopula(bc.Frank(), [(0, 1), (2, 3)]), ValueError, "not a tree"),
        (lambda: bc.TreeCopula(bc.Frank(1), [(1, 2), (2, 3)]).rvs(1), ValueError, "only 3, from 0"),
        (lambda: bc.SpatialFactorCopula(SITES, 0), ValueError, "rate must lie in"),
    ],
)
def test_bad_input_names_its_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


RHO = np.linspace(0.3, 0.8, 6)
TURNED = [bc.Gaussian(rho, rotation=90 * k % 360) for k, rho in enumerate(RHO)]


@pytest.mark.parametrize(
    "build_copula",
    [
        lambda: bc.FactorCopula(TURNED),
        lambda: bc.FactorCopula(bc.Gaussian(RHO), bc.Layer(TURNED[:3], [4, 1, 2])),
        lambda: bc.FactorCopula(bc.Layer(TURNED[:2], [4, 1]), bc.Layer(TURNED[3:], [0, 2, 5])),
        lambda: bc.BiFactorCopula(TURNED, bc.Gaussian(RHO[::-1]), [0, 1, 0, 1, 1, 2]),
        lambda: bc.NestedFactorCopula(TURNED[3:], TURNED, [0, 1, 0, 1, 1, 2]),
    ],
)
def test_the_closed_form_of_gaussian_links_is_their_integral(build_copula, monkeypatch):
    u = build_copula().rvs(8, random_state=1)
    assert_gradients(build_copula(), u, 1e-7)
    u[::2, 1] = np.nan
    closed = build_copula().logpdf(u)
    monkeypatch.setattr("bayescop.copulas.factor.gaussian_links.is_gaussian", lambda _: False)
    assert 0 < abs(closed - build_copula().logpdf(u)).max() < 2e-4
