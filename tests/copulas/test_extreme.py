"""The extreme-value limits, against the paper's formulas, derivatives of the cdf and simulation."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logit

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.copulas.extreme import structure as limit
from bayescop.copulas.marshall_olkin import structure as shocks
from tests.support import assert_gradients, assert_matches_simulation, differences

RNG = np.random.default_rng(1)
U = RNG.uniform(0.02, 0.98, (5, 10))
TWO = np.array([[2.2, 1.4], [1.9, 1.6], [2.5, 0.3], [1.3, 0.2]])
THREE = np.column_stack([TWO, [2.0, 0.4, 1.8, 1.1]])
THETA = np.array([[0.07, 0.66], [0.88, 0.02], [0.5, 0.5], [0.0, 0.54], [0.43, 0.52]])
COPULAS = [
    bc.ExtremeFactorCopula([1.05, 1.8, 2.4, 12]),
    bc.ExtremeFactorCopula(TWO),
    bc.ExtremeFactorCopula(THREE),
    bc.MarshallOlkinCopula([0.2, 0.7, 1, 0.5]),
    bc.MarshallOlkinCopula(THETA),
]


def proposition_3(x, alpha):
    y = [(1 - 1 / mp.mpf(a)) * own for own, a in zip(x, alpha, strict=True)]
    subsets = (s for m in range(len(x)) for s in itertools.combinations(range(len(x)), m + 1))
    terms = (
        (-1) ** len(s)
        * mp.fprod((y[j] / max(y)) ** alpha[j] for j in s)
        / (mp.fsum(alpha[j] for j in s) - 1)
        for s in subsets
    )
    return max(y) * (1 - mp.fsum(terms))


def proposition_6(x, alpha):
    (a11, a12), (a21, a22) = alpha
    m1, m2 = (1 - 1 / alpha[:, 0]) * (1 - alpha[:, 1] / alpha[:, 0])
    y1, y2, psi = m1 * x[0], m2 * x[1], a22 / a21 - a12 / a11
    k1 = a11**2 / ((a11 + a21 - 1) * (a21 - 1) * (a11 * (1 - a22) - a12 * (1 - a21)))
    k2 = a21**2 / ((a11 + a21 - 1) * (a11 - 1) * (a21 * (1 - a12) - a22 * (1 - a11)))
    phi = (
        (1 / m2 - 1 / m1 + k2 - k1) * y1 ** ((a22 / a21 - 1) / psi) * y2 ** ((1 - a12 / a11) / psi)
    )
    if y1 > y2:
        return x[0] + k1 * y1 ** (1 - a21) * y2**a21 + phi * (psi > 0)
    return x[1] + k2 * y1**a11 * y2 ** (1 - a11) - phi * (psi <= 0)


def density_from(exponent, u):
    def cdf(*at):
        return mp.exp(-exponent([-mp.log(value) for value in at]))

    with mp.workdps(60):
        return float(mp.log(mp.diff(cdf, tuple(u), (1,) * len(u))))


@given(st.lists(st.tuples(st.floats(-8, 4), st.floats(-7, 4)), min_size=2, max_size=7))
def test_the_exponent_is_proposition_3(logs):
    x, excess = np.exp(logs).T
    with mp.workdps(40):
        expected = float(proposition_3(x, 1 + excess))
    assert_allclose(bc.ExtremeFactorCopula(1 + excess).stable_tail_dependence(x), expected, 1e-9)


@pytest.mark.parametrize("dim", [10, 500])
def test_the_extremal_coefficient_of_many_equal_variables(dim):
    expected = math.exp(math.lgamma(dim + 1) + math.lgamma(1.5) - math.lgamma(dim + 0.5))
    assert_allclose(bc.ExtremeFactorCopula(2, dim=dim).extremal_coefficient(), expected, 1e-9)


@pytest.mark.parametrize("alpha", [[1.001, 1.2, 30], [1.5, 2, 4], [8, 9, 10, 1.02]])
def test_the_full_density_is_the_derivative_of_the_cdf(alpha):
    u = np.vstack([U[:2, : len(alpha)], 1 - 1e-9 * U[2, : len(alpha)], 1e-9 * U[3, : len(alpha)]])
    expected = [density_from(lambda x: proposition_3(x, alpha), row) for row in u]
    assert_allclose(bc.ExtremeFactorCopula(alpha).logpdf(u), expected, 1e-8, 1e-8)


def test_the_density_of_ten_variables_integrates_to_that_of_nine():
    alpha = np.linspace(1.3, 3, 10)
    u = bc.ExtremeFactorCopula(alpha).rvs(random_state=1)
    grid = np.column_stack([np.tile(u[:9], (4000, 1)), (np.arange(4000) + 0.5) / 4000])
    total = bc.ExtremeFactorCopula(alpha).pdf(grid).mean()
    assert_allclose(total, bc.ExtremeFactorCopula(alpha[:9]).pdf(u[:9]), 1e-5)


@pytest.mark.parametrize("pair", [(0, 1), (1, 0), (2, 3), (1, 2)])
def test_two_factors_are_proposition_6(pair):
    alpha, copula = TWO[list(pair)], bc.ExtremeFactorCopula(TWO[list(pair)])
    exact = np.vectorize(mp.mpf)(alpha)
    expected = [density_from(lambda x: proposition_6(x, exact), row) for row in U[:, :2]]
    assert_allclose(copula.logpdf(U[:, :2]), expected, 1e-9, 1e-9)
    expected = [proposition_6([1 - t, t], alpha) for t in U[0]]
    assert_allclose(bc.ExtremeFactorCopula(TWO).pickands(U[0], pair), expected, 1e-5)
    assert_allclose(copula.tail_dependence().upper[0, 1], 2 - proposition_6([1, 1], alpha), 1e-9)


def test_a_second_factor_in_proportion_to_the_first_changes_nothing():
    two, one = bc.ExtremeFactorCopula([[2, 1], [3, 1.5]]), bc.ExtremeFactorCopula([2, 3])
    assert_allclose(two.logpdf(U[:, :2]), one.logpdf(U[:, :2]), atol=1e-8)


@pytest.mark.parametrize(
    "alpha",
    [[1.3, 2], [1.1, 2, 6], np.linspace(1.2, 3, 10), TWO[:2], TWO[[2, 0]], [[2, 1], [3, 1.5]]],
)
def test_gradients(alpha):
    assert_gradients(bc.ExtremeFactorCopula(alpha), U[:, : len(alpha)], 1e-5, 1e-5)


@pytest.mark.parametrize("copula", COPULAS, ids=str)
def test_simulation_agrees_with_cdf_and_measures(copula):
    assert_matches_simulation(copula)
    u = copula.rvs(200_000, random_state=2)
    assert_allclose(copula.tail_weighted(), bc.tail_weighted(u), atol=0.015)
    # The largest of the variables has the cdf u ** extremal coefficient.
    assert_allclose(copula.extremal_coefficient(), -1 / np.log(u.max(axis=1)).mean(), 0.008)
    upper = copula.tail_dependence().upper
    assert_allclose(2 - copula.extremal_coefficient([0, 2]), upper[0, 2], atol=5e-4)


@pytest.mark.parametrize(
    ("linear", "limit"),
    [
        (bc.LinearFactorCopula([1.8, 2.4, 3]), bc.ExtremeFactorCopula([1.8, 2.4, 3])),
        (
            bc.LinearFactorCopula([[3, 1], [2, 0.2], [4, 2]]),
            bc.ExtremeFactorCopula([[3, 1], [2, 0.2], [4, 2]]),
        ),
        (
            bc.LinearFactorCopula([[1, 2], [3, 0], [1, 1]], terms="pareto", shape=1),
            bc.MarshallOlkinCopula([[1 / 4, 2 / 4], [3 / 4, 0], [1 / 3, 1 / 3]]),
        ),
    ],
)
def test_they_are_the_limits_of_the_linear_models_maxima(linear, limit):
    assert_allclose(linear.cdf(U[:, :3] ** 1e-4) ** 1e4, limit.cdf(U[:, :3]), atol=0.004)


@pytest.mark.parametrize("copula", COPULAS, ids=str)
@pytest.mark.parametrize("approximate", [False, True])
def test_every_orthant_agrees_with_simulation(copula, approximate, monkeypatch):
    if approximate:
        monkeypatch.setattr(limit, "_TERMS", 0)
        monkeypatch.setattr(shocks, "_MOST_CELLS", 16 if copula.factors == 2 else 2**16)
    u, specification = copula.rvs(200_000, random_state=1), specify(copula, None)
    for sides in np.array([[-1, -1, -1, -1, -1], [-1, 1, -1, -1, 1], [1, 1, -1, 1, 1]])[
        :, : copula.dim
    ]:
        limits = np.where(sides < 0, 0.45, 0.8) + 0.02 * np.arange(copula.dim)
        found = specification.structure.cdf(
            sides * logit(limits)[None], specification.matrices({}), sides
        )
        loose = approximate and isinstance(copula, bc.MarshallOlkinCopula)
        assert_allclose(
            found, (sides * u <= sides * limits).all(axis=1).mean(), atol=0.03 if loose else 0.003
        )


def test_rare_joint_exceedances_keep_their_digits():
    q = 2.0**-30
    for dim, tolerance in (3, 1e-6), (30, 5e-3):
        # In the limit one storm hits all: the integral of min(1, (y / w) ** alpha) ** dim over w.
        expected = q * 0.5 * (1 + 1 / (2 * dim - 1))
        assert_allclose(bc.ExtremeFactorCopula(2, dim=dim).sf([1 - q] * dim), expected, tolerance)
    assert_allclose(bc.MarshallOlkinCopula(THETA).sf([1 - q] * 5), q * 0.02, 1e-6)


@given(st.lists(st.tuples(st.floats(0.01, 0.24), st.floats(0.01, 0.24)), min_size=1, max_size=4))
def test_spearmans_rho_is_proposition_8(thetas):
    first, second = np.transpose(sorted(thetas, key=lambda pair: -pair[1] / pair[0]))
    zeta, total = np.r_[1e18, second / first, 0], 0
    for s in range(len(thetas) + 1):
        a, b = 2 - first[:s].sum(), 2 - second[s:].sum()
        total += (zeta[s] - zeta[s + 1]) / ((zeta[s + 1] * a + b) * (zeta[s] * a + b))
    assert_allclose(
        bc.MarshallOlkinCopula([first, second]).spearman_rho()[0, 1], 12 * total - 3, 1e-7
    )


def test_the_slopes_of_spearmans_rho():
    structure, theta = shocks.MarshallOlkin(4, 3), RNG.dirichlet(np.ones(4), 4).T[:3]
    rho, slopes = structure.pair_correlations(theta[:, None])
    assert_allclose(rho, bc.MarshallOlkinCopula(theta.T).spearman_rho()[np.triu_indices(4, 1)])
    numeric = differences(
        lambda x: structure.pair_correlations(x.reshape(3, 1, 4))[0], theta.ravel()
    )
    assert_allclose(np.hstack(slopes), numeric, atol=1e-8)


def test_kendalls_tau_of_one_shock():
    assert_allclose(bc.MarshallOlkinCopula([0.3, 0.8]).kendall_tau()[0, 1], 0.24 / (1.1 - 0.24))


def test_loadings_may_vary_by_row():
    alpha = RNG.uniform(1.2, 3, (5, 3, 1))
    for name in ("logpdf", "cdf", "sf"):
        for kind in (bc.ExtremeFactorCopula, bc.LinearFactorCopula):
            each = [getattr(kind(a), name)(u) for a, u in zip(alpha, U[:, :3], strict=True)]
            assert_allclose(getattr(kind(alpha), name)(U[:, :3]), each, 1e-8)
    assert bc.ExtremeFactorCopula(alpha).rvs(random_state=1).shape == (5, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.ExtremeFactorCopula([2, 1]), "above 1.*variable 1"),
        (lambda: bc.ExtremeFactorCopula([[2, 1], [2, 3]]), "largest on the first factor"),
        (lambda: bc.ExtremeFactorCopula(TWO, factors=3), "a column per factor"),
        (lambda: bc.ExtremeFactorCopula(2, dim=11).logpdf([0.5] * 11), "up to 10.*pairwise"),
        (lambda: bc.ExtremeFactorCopula(TWO).pickands(1.5), r"\[0, 1\]"),
        (lambda: bc.ExtremeFactorCopula(TWO).pickands(0.5, [0, 1, 2]), "two variables"),
        (lambda: bc.ExtremeFactorCopula(TWO).extremal_coefficient([0, 7]), "7"),
        (lambda: bc.ExtremeFactorCopula(TWO).stable_tail_dependence([1, -1, 1, 1]), "negative"),
        (lambda: bc.MarshallOlkinCopula([[0.5, 0.6], [0.1, 0.1]]), "variable 0 sums to 1.1"),
        (lambda: bc.MarshallOlkinCopula([0.5, 0.5]).logpdf([0.5, 0.5]), "no density"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
