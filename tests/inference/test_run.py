"""Every route through the loop ends with the right posterior, on functions that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, expit, polygamma

from bayescop.inference.budget import DEFAULT
from bayescop.inference.frame import Frame
from bayescop.inference.mode import Rule
from bayescop.inference.peaks import Peak
from bayescop.inference.split_hmc import Walkers
from bayescop.inference.weights import resampling_indices, weigh
from tests.inference.support import Function, mode_of, sampled, sampled_around, skewed

#: So many nodes take 5 ms, and rule out NUTS on the function itself.
DEAR = 1e6
MEAN, SD = 3 * (digamma(9) - np.log(9)), 3 * np.sqrt(polygamma(1, 9))


def normal(x):
    return -x @ x / 2, -x


def rippled(height):
    """No polynomial follows it. Its ripples move neither the mean nor the variance."""

    def total(x):
        value, gradient = skewed(x)
        gradient[-1] -= 7 * height * np.sin(7 * x[-1])
        return value + height * np.cos(7 * x[-1]), gradient

    return total


def assert_is_skewed(posterior):
    draws = posterior.chains.pooled
    assert posterior.check.passes
    assert draws.shape[0] == 4000
    assert_allclose([draws[:, 0].mean(), draws[:, 0].std()], [MEAN, SD], atol=0.08)
    assert_allclose(draws[:, 1].mean(), 0.1 * (MEAN**2 + SD**2), atol=0.08)


def test_a_smooth_posterior_takes_some_hundreds_of_gradients():
    function = Function(skewed, 6, DEAR)
    posterior, route = sampled(function, np.ones(6))
    assert route[-1].startswith("NUTS on the surface: accepted")
    assert function.calls < 1000
    assert_is_skewed(posterior)


def test_weights_mend_a_surface_that_is_a_little_off():
    function = Function(rippled(0.4), 3, DEAR)
    posterior, route = sampled(function, np.zeros(3), restarts=0, most_rough_sd=0.1)
    assert route[-1].startswith("Weights from the exact density: accepted")
    assert_is_skewed(posterior)
    # Under the density exp(h cos t), the mean of cos t is I1(h) / I0(h).
    assert_allclose(np.cos(7 * posterior.chains.pooled[:, -1]).mean(), 0.196, atol=0.06)


@pytest.mark.parametrize(("nodes", "name"), [(DEAR, "Split HMC"), (0, "NUTS")])
def test_the_last_resort_is_exact_and_bounded(nodes, name):
    function = Function(skewed, 3, nodes)
    posterior, route = sampled(function, np.ones(3), most_mended_sd=1e-9, most_rounds=1)
    assert route[-1] == f"{name} on the exact density: accepted"
    assert function.calls < (6000 if nodes else 40_000)
    assert posterior.check.sd == 0
    assert_is_skewed(posterior)


@pytest.mark.parametrize("guide", [None, normal, rippled(0.4), skewed])
def test_walkers_draw_from_their_target_whatever_guides_them(guide):
    target = Function(skewed, 3)
    frame = Frame.around(mode_of(target, np.zeros(3), np.ones(3)))
    rng = np.random.default_rng(1)
    walkers = Walkers(target, frame, rng.normal(size=(8, 3)), rng, guide and Function(guide, 3))
    walkers.tune(50, 0.8)
    walkers.extend(700)
    draws = walkers.chains(4).pooled
    assert_allclose([draws[:, 0].mean(), draws[:, 0].std()], [MEAN, SD], atol=0.08)
    assert_allclose(np.cos(7 * draws[:, -1]).mean(), 0, atol=0.04)


def test_the_last_resort_stops_when_its_budget_is_spent():
    function = Function(skewed, 3, DEAR)
    options = {"most_mended_sd": 1e-9, "most_rounds": 1, "wanted_share": 100, "most_seconds": 10}
    posterior, _ = sampled(function, np.ones(3), **options)
    assert function.calls < 3200
    assert posterior.chains.draws.shape == (4, 1000, 3)


def test_laplace_keeps_a_curve_that_fits_and_goes_on_from_one_that_does_not():
    posterior, route = sampled(Function(normal, 3), np.ones(3), takes_curve=True)
    assert route[-1].startswith("Normal curve: accepted")
    assert not posterior.has_markov_chains
    posterior, route = sampled(Function(skewed, 3), np.ones(3), takes_curve=True, most_misfit=0.1)
    assert any(step.startswith("Normal curve: failed") for step in route)
    assert_is_skewed(posterior)


@pytest.mark.parametrize(("size", "next_step"), [(0.25, "Weights"), (0.8, "Response surface")])
def test_nodes_that_fail_only_at_the_draws_give_way_to_larger_ones(size, next_step):
    """Their error is zero along the axes, and the mode's check is left out."""
    exact = Function(skewed, 3, DEAR, [lambda x: (size * x[0] * x[2], size * x[::-1] * [1, 0, 1])])
    mode = mode_of(exact, np.zeros(3), np.ones(3))._replace(rule=Rule.at(exact, np.zeros(3), 0))
    posterior, route = sampled_around(exact, [Peak(mode, 1)])
    at = next(n for n, step in enumerate(route) if "exact density" in step)
    assert "failed" in route[at - 1]
    assert route[at].startswith(next_step)
    assert_is_skewed(posterior)
    assert abs(np.corrcoef(posterior.chains.pooled.T)[0, 2]) < 0.07


def test_it_says_so_if_no_affordable_rule_passes():
    def tilt(x):
        return 0.5 * x[0], np.r_[0.5, 0, 0]

    posterior, _ = sampled(Function(skewed, 3, 1e10, [tilt] * 4), np.ones(3), most_seconds=1e4)
    assert not posterior.check.passes
    assert_allclose(posterior.check.sd, 0.5, atol=0.25)


def two_peaks(share, width):
    """Normal curves at (5, -5) and (-5, 5), of which the second has this share and width."""
    centre = np.array([5.0, -5.0])

    def total(x):
        first, second = x - centre, (x + centre) / width
        heights = [np.log(1 - share) - first @ first / 2, np.log(share / width**2)]
        heights[1] -= second @ second / 2
        weight = expit(heights[1] - heights[0])
        return np.logaddexp(*heights), -(1 - weight) * first - weight * second / width

    return Function(total, 2)


@pytest.mark.parametrize("takes_curve", [True, False])
def test_separate_peaks_are_found_and_sampled_in_their_shares(takes_curve):
    posterior, _ = sampled(two_peaks(0.3, 0.5), [4.0, -4.0], takes_curve=takes_curve)
    first = posterior.chains.pooled[:, 0]
    assert_allclose((first < 0).mean(), 0.3, atol=0.03)
    assert_allclose([first[first > 0].std(), first[first < 0].std()], [1, 0.5], rtol=0.1)


def test_a_start_on_a_slight_peak_ends_on_the_high_one():
    posterior, _ = sampled(two_peaks(1e-4, 1), [-4.0, 4.0], takes_curve=True)
    assert len(posterior.parts) == 1
    assert_allclose(posterior.chains.pooled.mean(axis=0), [5, -5], atol=0.01)


def test_peaks_that_are_the_same_model_are_folded():
    function = two_peaks(0.5, 1)
    function.row_values = lambda x: 10 * abs(x)
    posterior, _ = sampled(function, [4.0, -4.0], takes_curve=True)
    assert_allclose(posterior.chains.pooled.mean(axis=0), [5, -5], atol=0.01)


def of_value(value):
    return Function(lambda x: (value(x), None), 1, 1e10)


def test_a_long_tail_that_is_cut_short_shows_among_many_ordinary_ones():
    """Its draws lie fewer of their own standard deviations out than the others' do."""
    rng = np.random.default_rng(1)
    draws = np.column_stack([rng.uniform(0, 10, 4000), rng.normal(size=(4000, 30))])
    cut = of_value(lambda x: -25 * max(x[0] - 9.9, 0))
    check = weigh(of_value(lambda x: 0.0), cut, draws, np.ones(31), DEFAULT)
    assert not check.passes
    assert check.words.endswith(f"off by {25 * (draws[:, 0].max() - 9.9):.2g} in a tail")


def test_a_false_tail_shows_though_few_draws_are_in_it_and_weights_can_mend_it():
    draws = np.random.default_rng(1).normal(size=(4000, 2))
    draws[:10, 0] += 8
    exact = of_value(lambda x: -4.0 * (x[0] > 5))
    check = weigh(exact, of_value(lambda x: 0.0), draws, np.ones(2), DEFAULT)
    assert not check.passes
    assert check.shortfall < 1


@pytest.mark.parametrize("df", [4, 1e6])
def test_a_normal_curve_fails_for_a_t_posterior_because_its_tails_are_short(df):
    draws = np.random.default_rng(1).normal(size=(4000, 1))
    exact, curve = (of_value(lambda x, n=n: stats.t.logpdf(x[0], n)) for n in (df, np.inf))
    assert weigh(exact, curve, draws, np.ones(1), DEFAULT).passes == (df > 4)


def test_weights_mend_a_shift_but_not_the_lack_of_a_tail():
    """The one that is cut short falls steeply from 1 on, where a sixth of the posterior is."""
    grid, rng = np.linspace(-6, 6, 20_001), np.random.default_rng(1)
    for fault, passes in (lambda x: 0.4 * x, True), (lambda x: -6 * np.maximum(x - 1, 0), False):
        masses = np.exp(fault(grid) - grid**2 / 2)
        draws = rng.choice(grid, 4000, p=masses / masses.sum())
        chosen, check = resampling_indices(-fault(draws), 4000)
        assert check.passes == passes
        if passes:
            assert_allclose([draws[chosen].mean(), draws[chosen].std()], [0, 1], atol=0.05)
