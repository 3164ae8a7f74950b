"""A response surface and its parts, on functions whose answers are known."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid
from scipy.special import expit, log_expit

from bayescop.inference.budget import DEFAULT
from bayescop.inference.frame import Frame
from bayescop.inference.mode import find_mode
from bayescop.inference.nuts import Chain
from bayescop.inference.pilot import Pilot
from bayescop.inference.polynomial import Monomials, Observations, Polynomial
from bayescop.inference.surface import DesignPoint, ResponseSurface
from tests.inference.support import Function, mode_of, skewed, unbounded


def piloted(function, mode):
    surface, *_, check = Pilot(function, mode, DEFAULT).best_round(None)
    return surface, check


def differences(value, x):
    return [(value(x + step) - value(x - step)) / 2e-6 for step in np.eye(len(x)) / 1e6]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 3), max_size=5), min_size=1, max_size=6))
def test_a_polynomial_has_its_value_and_gradient_and_the_pullback_is_their_transpose(chosen):
    each = [(0,), *(tuple(sorted(own)) for own in chosen)]
    rng = np.random.default_rng(1)
    monomials, coefficients = Monomials(each), rng.normal(size=(len(each), 4))
    polynomial, z = Polynomial(monomials, coefficients), rng.normal(size=(3, 4))

    def value(x):
        return sum(
            x[list(own)].prod() * row @ x for own, row in zip(each, coefficients, strict=True)
        )

    values, gradients = polynomial.total(z)
    assert_allclose(values, [value(x) for x in z])
    assert_allclose(gradients, [differences(value, x) for x in z], rtol=1e-5, atol=1e-6)
    a, b = rng.normal(size=3), rng.normal(size=(3, 4))
    pulled = monomials.pullback(a, b, z, monomials.at(z))
    assert_allclose(np.sum(pulled * coefficients), a @ values + np.sum(b * gradients))


def test_forward_selection_finds_the_one_term_that_is_missing():
    z = np.random.default_rng(1).normal(size=(200, 6))
    gradients = -z.copy()
    gradients[:, [1, 3, 4]] += z[:, [3, 1, 1]] * z[:, [4, 4, 3]]
    values = z[:, [1, 3, 4]].prod(axis=1) - np.sum(z**2, axis=1) / 2
    observed = Observations(z, values + 7, gradients, np.ones(200))
    linear = Polynomial.zero([(), *((j,) for j in range(6))], 6).refitted(observed)
    (addition,) = linear.best_additions(observed, 1)
    assert addition in [(1, 3), (1, 4), (3, 4)]
    assert_allclose(linear.with_more([addition]).refitted(observed).total(z)[0], values, atol=1e-6)


@pytest.mark.parametrize("bias", [0, 0.2])
def test_values_overrule_gradients_that_all_err_the_same_way(bias):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(100, 3))
    values = -np.sum(z**2, axis=1) / 2
    noisy = values + 0.03 * rng.normal(size=100)
    observed = Observations(z, noisy, np.array([bias, 0, 0]) - z, np.ones(100))
    fitted = Polynomial.zero([(), (0,), (1,), (2,)], 3).refitted(observed)
    assert np.std(fitted.total(z)[0] - values) > bias / 3
    assert np.std(fitted.tilted(observed).total(z)[0] - values) < 0.015
    assert (fitted.tilted(observed) is fitted) == (bias == 0)


@pytest.mark.parametrize("size", [2, 12])
def test_pilot_runs_find_a_curved_and_skewed_posterior(size):
    function = Function(skewed, size)
    mode = mode_of(function, np.zeros(size), np.ones(size))
    surface, check = piloted(function, mode)
    rng = np.random.default_rng(2)
    draws = rng.normal(size=(500, size))
    draws[:, 0] = 3 * np.log(rng.gamma(9, 1 / 9, 500))
    draws[:, 1] += 0.1 * draws[:, 0] ** 2
    assert check.passes
    assert np.std([function.value(x) - surface.value(x) for x in draws]) < 0.15
    for x in draws[0], np.r_[-6.0, 5.0, np.zeros(size - 2)], np.full(size, 30.0):
        assert_allclose(surface.total(x)[1], differences(surface.value, x), rtol=1e-4, atol=1e-5)
    assert surface.value(np.full(size, 30.0)) < surface.value(mode.x) - 800


def test_pilot_runs_follow_the_tail_of_a_single_parameter():
    function = Function(lambda x: (9 * (x[0] / 3 - np.exp(x[0] / 3)), 3 - 3 * np.exp(x / 3)), 1)
    surface, check = piloted(function, mode_of(function, np.zeros(1), np.ones(1)))
    assert check.passes
    draws = 3 * np.log(np.random.default_rng(2).gamma(9, 1 / 9, (2000, 1)))
    log_weights = np.array([function.value(x) - surface.value(x) for x in draws])
    assert log_weights.std() < 0.1
    assert abs(log_weights - log_weights.mean()).max() < 1


def test_pilot_runs_say_so_if_no_polynomial_fits():
    function = Function(lambda x: (np.cos(9 * x).sum() - x @ x / 2, -9 * np.sin(9 * x) - x), 2)
    _, check = piloted(function, mode_of(function, np.zeros(2), np.ones(2)))
    assert check.sd > 0.5


@pytest.mark.parametrize("warp", [0, 0.9, -0.5])
@pytest.mark.parametrize(("a", "b"), [(40, 20), (30, 1), (1, 1)])
def test_straightened_coordinates_keep_the_distribution_of_a_beta_variable(a, b, warp):
    def total(x):
        value = a * log_expit(x[0]) + b * log_expit(-x[0]) - x[1] ** 2 / 2
        return value, np.array([a - (a + b) * expit(x[0]), -x[1]])

    function, sd = Function(total, 2, is_logit=[True, False]), np.sqrt(1 / a + 1 / b)
    mode = mode_of(function, np.array([np.log(a / b), 0]), [sd, 1])
    frame = Frame.around(mode, warp)
    z = np.outer(np.linspace(-25, 12, 600), [1, 0])
    densities = np.exp([frame.total(function.total, own)[0] for own in z])
    p = expit(frame.coordinates(z)[:, 0])
    moments = [trapezoid(densities * p**k) / trapezoid(densities) for k in (1, 2)]
    assert_allclose(moments, [stats.beta(a, b).moment(k) for k in (1, 2)], rtol=1e-4)
    positions = np.random.default_rng(1).normal(1, 2, (50, 2))
    moved = frame.matching(positions, (1 - positions) / 4)
    assert_allclose(
        moved.coordinates(moved.positions(frame.coordinates(z))), frame.coordinates(z), atol=1e-8
    )
    for density in function.total, ResponseSurface(mode, warp).total:
        for own in z[[300, 400, 500]] + [0, 0.3]:
            slopes = differences(lambda z: moved.total(density, z)[0], own)  # noqa: B023
            assert_allclose(moved.total(density, own)[1], slopes, rtol=1e-5, atol=1e-5)


def test_a_warp_is_found_that_straightens_a_circular_ridge():
    """The likelihood is normal in the squared distances of two places from their upper end."""

    def total(x):
        rest = expit(-x)
        errors = np.array([[1, 1], [1, -1]]) @ rest**2 - [0.08, 0]
        pulls = errors / np.array([0.003, 0.02]) ** 2
        in_squares = -pulls @ np.array([[1, 1], [1, -1]])
        value = -pulls @ errors / 2 + (log_expit(x) + log_expit(-x)).sum()
        return value, -2 * rest**2 * (1 - rest) * in_squares + 2 * rest - 1

    function = Function(total, 2, is_logit=[True, True])
    mode = find_mode(function, np.full(2, 1.4), unbounded(2), False)
    design = [DesignPoint(x, *total(x)) for x in islice(mode.normal_draws(), 48)]
    assert (ResponseSurface(mode).best_warps(design) > 0.9).all()


def test_a_thinned_chain_keeps_every_third_draw_and_all_divergences():
    walled = Function(lambda x: ((-x @ x / 2 if x[0] < 1 else -np.inf), -x), 2)
    frame = Frame.around(mode_of(walled, np.zeros(2), np.ones(2)))
    settings = {"draws": 150, "tune": 50, "save_warmup": False}
    whole = Chain(walled, frame, np.zeros((1, 2)), settings, True).run(1)
    kept = whole.thinned(50)
    assert_allclose(kept.draws, whole.draws[:, ::3])
    assert list(kept.statistics["draw"]) == list(range(50))
    assert kept.statistics["diverging"].sum() > whole.statistics["diverging"][0, ::3].sum()
