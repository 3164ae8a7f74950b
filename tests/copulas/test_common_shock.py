"""A t copula beneath a common shock."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayescop as bc
from bayescop.base.cells import taking_cells
from bayescop.base.copula import specify
from tests.support import (
    assert_gradients,
    assert_matches_simulation,
    assert_recovers,
    assert_works_everywhere,
    differences,
)

LOADINGS = np.array([[0.4, 0.2], [0.5, -0.4], [0.1, 0.6]])
CORR = np.where(np.eye(3), 1, LOADINGS @ LOADINGS.T)
RHO = np.array([0.7, 0.3, -0.85])
U = np.array([[0.2, 0.5, 0.4], [0.99, 0.95, 0.999], [0.0001, 0.002, 0.9995]])
COPULA = bc.CommonShock(bc.EllipticalFactorCopula(LOADINGS, nu=6), RHO, -0.3, 0.1)


def law_of_shock(skew, tail):
    """A fine grid, and its probabilities."""
    nodes, weights = special.roots_hermitenorm(9)
    weights /= weights.sum()

    def curve(z):
        return (np.expm1(skew * z) / skew if skew else z) * np.exp(tail * z**2 / 2)

    means = curve(nodes / 2**0.5) - weights @ curve(nodes / 2**0.5)
    sds = 0.5**0.5 * (curve(nodes / 2**0.5 + 1e-6) - curve(nodes / 2**0.5 - 1e-6)) / 2e-6
    f = np.linspace(-40, 40, 8001)
    chances = (
        stats.norm.pdf(np.sqrt(weights @ (means**2 + sds**2)) * f[:, None], means, sds) @ weights
    )
    return f, chances / chances.sum()


@pytest.mark.parametrize(("nu", "skew", "tail"), [(3, -0.4, 0.1), (30, 0.3, 0.2), (8, 0, 0)])
def test_the_density_against_a_plain_integral_over_the_shock(nu, skew, tail):
    f, chances = law_of_shock(skew, tail)
    leans = RHO / np.sqrt(1 - RHO**2)

    def quantile(p, lean):
        return optimize.brentq(lambda x: chances @ special.stdtr(nu, x - lean * f) - p, -999, 999)

    def log_density(u):
        rest = [*map(quantile, u, leans)] - f[:, None] * leans
        joint = chances @ stats.multivariate_t(shape=CORR, df=nu).pdf(rest)
        return np.log(joint / np.prod(chances @ stats.t.pdf(rest, nu)))

    expected = [*map(log_density, U)]
    for t in bc.EllipticalFactorCopula(LOADINGS, nu=nu), bc.StudentT(corr=CORR, nu=nu):
        assert_allclose(bc.CommonShock(t, RHO, skew, tail).logpdf(U), expected, atol=5e-4)
        assert_gradients(bc.CommonShock(t, RHO, skew, tail + 0.01), U, 2e-3)


def test_its_draws_and_measures():
    assert_matches_simulation(COPULA)
    crashes = bc.CommonShock(bc.StudentT(0.1, 8, dim=6), 0.7, -0.3, 0.1)
    share = (crashes.rvs(400_000, random_state=1) < 0.02).all(axis=1).mean()
    assert_allclose(crashes.cdf([0.02] * 6), share, 0.06)


@given(st.floats(1.5, 200), st.floats(-0.9, 0.9), st.floats(0, 0.45))
def test_signs_mirror_and_a_gap_is_a_margin(nu, skew, tail):
    t = bc.StudentT(0.4, nu, dim=3)
    copula = bc.CommonShock(t, RHO, skew, tail)
    assert_allclose(copula.logpdf(U), bc.CommonShock(t, -RHO, -skew, tail).logpdf(U), atol=1e-6)
    assert_allclose(copula.logpdf(U), bc.CommonShock(t, -RHO, skew, tail).logpdf(1 - U), atol=1e-6)
    pair = bc.CommonShock(bc.StudentT(0.4, nu), RHO[::2], skew, tail)
    assert_allclose(copula.logpdf(U * [1, np.nan, 1]), pair.logpdf(U[:, ::2]), atol=1e-8)
    assert_allclose(bc.CommonShock(t, 0, skew, tail).logpdf(U), t.logpdf(U), atol=1e-4)


def test_cells_against_simulation_with_their_gradients():
    specification = specify(COPULA, 3)
    structure, arguments = taking_cells(specification.structure), specification.matrices({})
    ends = np.array([[[0.01, 0.3], [0.2, 0.9], [0.7, 0.95]], [[0.6, 0.99], [0.5, 0.7], [0.1, 0.6]]])
    points = special.logit(ends)
    u = COPULA.rvs(400_000, random_state=1)[:, None]
    shares = ((ends[..., 0] < u) & (u < ends[..., 1])).all(axis=2).mean(axis=0)
    assert_allclose(np.exp(structure.log_density(points, arguments, ()).value), shares, 0.02)
    points[0, 0, 1] = np.nan
    partials = structure.log_density(points, arguments, tuple(range(1, 7))).partials
    for number, exact in enumerate(partials):

        def value(x, number=number):
            moved = [*arguments[:number], x, *arguments[number + 1 :]]
            return structure.log_density(points, moved, ()).value

        assert_allclose(exact, differences(value, arguments[number], 1e-3), atol=0.01)


def test_its_loadings_can_move():
    moving = bc.Dynamic(COPULA, 0.05, 0.9, groups=[1, 1, 2], directions=[1, -1, 1])
    u = moving.rvs(30, random_state=1)
    assert_allclose(bc.Dynamic(COPULA, 0, 0.9).logpdf(u), COPULA.logpdf(u), atol=1e-8)
    specification = specify(moving, 3)
    inputs = [special.logit(u), *specification.matrices({})]
    density = specification.structure.log_density
    partials = density(inputs[0], inputs[1:], tuple(range(1, len(inputs)))).partials
    for number, exact in enumerate(partials, 1):

        def total(x, number=number):
            moved = [*inputs[:number], x, *inputs[number + 1 :]]
            return density(moved[0], moved[1:], ()).value.sum()

        assert_allclose(exact.sum(axis=0), differences(total, inputs[number]), 1e-3, 2e-3)


@pytest.mark.slow
def test_a_fit_and_its_scenarios(tmp_path):
    beneath = bc.EllipticalFactorCopula([0.6, 0.6, 0.6, -0.4, -0.4, 0], nu=6)
    u = bc.CommonShock(beneath, 0.7, -0.3, 0.1).rvs(1000, random_state=1)
    fit = bc.fit(bc.CommonShock(bc.EllipticalFactorCopula(nu=None)), u, "laplace", random_seed=1)
    assert_recovers(fit, shock_skew=-0.3, shock_tail=0.1, shock_rho=0.7, nu=6)
    assert_works_everywhere(fit, tmp_path)
    many = fit.copula.rvs(200_000, random_state=1)
    near = many[abs(many[:, 0] - 0.02) < 0.005, 1:]
    drawn = fit.simulate(2000, 1, given={0: 0.02}, scale="quantile").iloc[:, 1:]
    assert_allclose(drawn.mean(), near.mean(axis=0), atol=0.025)


def test_intervals_of_the_shock_cover_it():
    rng = np.random.default_rng(1)
    f, chances = law_of_shock(-0.3, 0.1)
    chosen = rng.choice(len(f), 1000, p=chances)
    t = stats.multivariate_t(shape=CORR, df=6).rvs(1000, random_state=rng)
    x = RHO * f[chosen, None] + np.sqrt(1 - RHO**2) * t
    fit = bc.fit(bc.CommonShock(COPULA.copula, RHO, -0.3), x, "laplace", random_seed=1)
    scores = fit.factor_scores(draws=100, random_seed=1)["shock"]
    true = chances.cumsum()[chosen]
    assert 0.85 < np.mean((scores["5%"] < true) & (true < scores["95%"])) < 0.93


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bc.CommonShock(bc.EllipticalFactorCopula()), "CommonShock takes a t copula"),
        (lambda: bc.CommonShock(bc.StudentT(dim=4), RHO), "3 entries for 4"),
        (lambda: bc.CommonShock(bc.StudentT(), tail=3), "tail must lie"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_variable_that_is_all_but_the_shock_has_a_density():
    u = COPULA.rvs(20, random_state=1)
    nearly, rounded = (
        bc.CommonShock(COPULA.copula, [0.5, 0.4, rho], -0.3, 0.1).logpdf(u)
        for rho in (1 - 1e-5, np.nextafter(1, 0))
    )
    assert_allclose(rounded, nearly, atol=0.05)  # The error that the manual states


def test_the_gradient_in_the_estimated_parameters():
    u = COPULA.rvs(300, random_state=1)
    model = bc.CommonShock(COPULA.copula, skew=-0.3, tail=0.1)
    objective = bc.fit(model, u, "laplace", random_seed=1).record.objective()
    x = np.array([0.3, -0.4, 0.9])
    assert_allclose(objective.total(x)[1], differences(objective.value, x, 1e-3), rtol=0.01)
