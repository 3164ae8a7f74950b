"""Fits on fixed nodes have the exact posterior, even where it is wide; or they say so."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import bayescop as bc
from bayescop.base import anchored
from bayescop.bayes import surrogates
from bayescop.bayes.chain import Chain
from bayescop.bayes.reweighting import resampling_indices
from bayescop.estimators import mode
from bayescop.estimators.log_weights import tail_error
from bayescop.estimators.surface import ResponseSurface

GROUPS = [0, 0, 0, 1, 1, 1]
BI_FACTOR = bc.BiFactorCopula(bc.Gumbel(), bc.Frank(), GROUPS)
U = bc.BiFactorCopula(bc.Gumbel(tau=0.5), bc.Frank(tau=0.45), GROUPS).rvs(400, random_state=1)


def two_layers(first=None, second=None):
    links = bc.Gumbel(tau=first), bc.Frank(tau=second)
    return bc.FactorCopula(*(bc.Layer(link, range(4), shared=True) for link in links))


def two_links(first=None, second=None):
    """With two variables, only the product of the links' strengths is well known."""
    return bc.FactorCopula([bc.Gumbel(tau=first), bc.Gumbel(tau=second)])


@pytest.mark.parametrize("method", ["mpl", "laplace"])
@pytest.mark.slow
def test_estimates_and_errors_are_those_of_the_exact_likelihood(method, monkeypatch):
    quick = bc.fit(BI_FACTOR, U, method, random_seed=1)
    monkeypatch.setattr(mode, "FEW_NODES", np.inf)
    exact = bc.fit(BI_FACTOR, U, method, random_seed=1)
    assert 0 == exact.log_weight_sd < quick.log_weight_sd <= 0.1
    ours, theirs = quick.summary(), exact.summary()
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.02 * theirs["stderr"]).all()
    assert_allclose(ours["stderr"], theirs["stderr"], rtol=0.03)
    assert pickle.loads(pickle.dumps(quick)).log_weight_sd == quick.log_weight_sd


@pytest.fixture
def poor_rules(monkeypatch):
    monkeypatch.setattr(anchored, "_ORDERS", (1, 1, 2))


@pytest.mark.parametrize("method", ["mpl", "nuts"])
def test_poor_rules_give_way_to_the_exact_likelihood(method, poor_rules):
    u, options = (
        two_layers(0.5, 0.4).rvs(12, random_state=2),
        {"chains": 1, "draws": 20, "tune": 20},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.FitWarning)
        fit = bc.fit(two_layers(), u, method, random_seed=1, **options if method == "nuts" else {})
    assert fit.log_weight_sd == 0


def test_a_sample_that_fails_its_check_is_drawn_again(monkeypatch):
    monkeypatch.setattr(anchored, "_ORDERS", (2, 6, 8))
    monkeypatch.setattr(anchored, "_TOLERANCE", np.inf)
    monkeypatch.setattr("bayescop.bayes.samplers.MOST_SD_BEFORE_SAMPLING", np.inf)
    monkeypatch.setattr(surrogates, "_ROUNDS_TO_SAVE", np.inf)
    monkeypatch.setattr(surrogates, "_MOST_GAP", np.inf)
    monkeypatch.setattr(surrogates, "_MENDING_BUDGET", 0)
    spreads, measure = [], surrogates.log_weight_sd
    monkeypatch.setattr(
        surrogates, "log_weight_sd", lambda *x: spreads.append(measure(*x)) or spreads[-1]
    )
    u = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(400, random_state=1)
    with pytest.warns(bc.FitWarning):  # The chain is short.
        fit = bc.fit(bc.FactorCopula(bc.Gumbel()), u, chains=1, draws=100, random_seed=1)
    assert spreads[-2] > 0.1 > spreads[-1] == fit.log_weight_sd > 0


def test_it_says_so_when_nothing_helps(monkeypatch):
    monkeypatch.setattr(anchored, "_ORDERS", (3, 3, 3))
    monkeypatch.setattr(mode, "_EXACT_BUDGET", 0)
    with pytest.warns(bc.FitWarning, match="log-weights have a standard deviation of"):
        fit = bc.fit(BI_FACTOR, U, "mpl")
    assert fit.log_weight_sd > 0.1
    assert "approximate likelihood" in repr(fit)


def sampled(monkeypatch, copula, u):
    """A fit by NUTS, and the surrogates that it sampled."""
    used, around = [], Chain.around
    monkeypatch.setattr(Chain, "around", lambda *x: used.append(x[1]) or around(*x))
    options = {"chains": 1, "draws": 3000, "target_accept": 0.95, "progressbar": False}
    return bc.fit(copula, u, margins="uniform", random_seed=1, **options), used


def test_a_response_surface_has_the_posterior_of_the_exact_likelihood(monkeypatch):
    def build(first=None, second=None):
        return bc.FactorCopula([bc.Gumbel(tau=first), bc.Frank(tau=second), *[bc.Gumbel(2)] * 3])

    u = build(0.5, 0.4).rvs(400, random_state=1)
    fit, used = sampled(monkeypatch, build(), u)
    assert {type(surrogate) for surrogate in used} == {ResponseSurface}
    assert 0 < fit.log_weight_sd < 0.1
    table = fit.summary().loc["tau"]
    grids = [row.estimate + row.stderr * np.linspace(-5, 5, 11) for row in table.itertuples()]
    masses = softmax([[build(a, b).logpdf(u).sum() for b in grids[1]] for a in grids[0]])
    for axis, (grid, row) in enumerate(zip(grids, table.itertuples(), strict=True)):
        own = masses.sum(axis=1 - axis)
        assert abs(own @ grid - row.estimate) < 0.1 * row.stderr
        assert_allclose(np.sqrt(own @ (grid - own @ grid) ** 2), row.stderr, rtol=0.07)


@pytest.mark.parametrize("df", [4, 1e6])
def test_a_normal_surrogate_fails_for_a_t_posterior_because_its_tails_are_short(df, monkeypatch):
    exact = SimpleNamespace(
        nodes_per_gradient=1e9, value=lambda x: stats.t.logpdf(x[0], df, scale=0.9)
    )
    normal = SimpleNamespace(value=lambda x: stats.norm.logpdf(x[0], scale=0.9))
    monkeypatch.setattr(
        surrogates, "_builders", lambda *_, **__: [lambda _: normal, lambda _: exact]
    )
    monkeypatch.setattr(surrogates, "log_weight_sd", lambda *_: 0.05)  # As it may be in 16 draws.
    peak = SimpleNamespace(surrogate=normal, sds=0.9)
    draws = 0.9 * np.random.default_rng(1).normal(size=(4000, 1))
    kept, _ = surrogates.sample_checked(exact, peak, lambda density: (density, draws), 0)
    assert kept is (exact if df == 4 else normal)


def test_a_long_tail_that_is_cut_short_shows_among_many_ordinary_ones():
    """Its draws lie fewer of their own standard deviations out than the others' do."""
    rng = np.random.default_rng(1)
    draws = np.column_stack([rng.uniform(0, 10, 4000), rng.normal(size=(4000, 30))])
    exact = SimpleNamespace(value=lambda x: 0.0)
    cut = SimpleNamespace(value=lambda x: -5 * max(x[0] - 9.5, 0))
    assert_allclose(tail_error(exact, cut, draws, np.ones(31)), 2.5, atol=0.05)


def test_a_false_tail_shows_though_few_draws_are_in_it():
    draws = np.random.default_rng(1).normal(size=(4000, 2))
    draws[:10, 0] += 8
    exact = SimpleNamespace(value=lambda x: -4.0 * (x[0] > 5))
    assert tail_error(exact, SimpleNamespace(value=lambda x: 0.0), draws, np.ones(2)) == 4


@pytest.mark.parametrize("fault", ["shifted", "cut short"])
def test_weights_mend_a_shifted_surrogate_but_not_one_that_lacks_a_tail(fault, monkeypatch):
    """The one that is cut short falls steeply from 1 on, where a sixth of the posterior is."""
    faults = {"shifted": lambda x: 0.4 * x, "cut short": lambda x: -6 * np.maximum(x - 1, 0)}
    exact = SimpleNamespace(nodes_per_gradient=1e5, value=lambda x: -(x[0] ** 2) / 2)
    poor = SimpleNamespace(value=lambda x: exact.value(x) + faults[fault](x[0]))
    monkeypatch.setattr(surrogates, "_builders", lambda *_: [lambda _: poor, lambda _: exact])
    grid, rng, sampled = np.linspace(-6, 6, 20_001), np.random.default_rng(1), []

    def sample(density):
        sampled.append(density)
        draws = rng.choice(grid, (4000, 1), p=softmax(density.value([grid])))
        return draws, draws

    def resample(draws, weights):
        return 2 * [draws[resampling_indices(weights[None])[0]]]

    peak = SimpleNamespace(surrogate=poor, sds=1)
    draws, check = surrogates.sample_checked(exact, peak, sample, 0, resample)
    assert sampled == ([poor] if fault == "shifted" else [poor, exact])
    assert check.sd == 0
    assert_allclose([draws.mean(), draws.std()], [0, 1], atol=0.05)


def by_fit(u, **options):
    fit = bc.fit(bc.FactorCopula(bc.Gumbel()), u, margins="uniform", **options)
    return fit.idata.posterior["tau"], fit.log_weight_sd


def by_own_model(u, **options):
    with pm.Model():
        tau = pm.Uniform("tau", shape=u.shape[1])
        bc.Copula("u", bc.FactorCopula(bc.Gumbel(tau=tau)), observed=u)
        posterior = bc.sample(cores=1, **options).posterior
    return posterior["tau"], posterior.attrs["log_weight_sd"]


@pytest.mark.slow
@pytest.mark.parametrize("sample", [by_fit, by_own_model])
def test_the_draws_of_a_surface_that_is_a_little_off_are_reweighted(sample, monkeypatch):
    monkeypatch.setattr(surrogates, "_MENDING_BUDGET", 0)  # As on a large table.
    u = bc.FactorCopula(bc.Gumbel(tau=0.5, dim=5)).rvs(400, random_state=1)
    options = {"chains": 2, "draws": 800, "progressbar": False, "random_seed": 1}
    expected, _ = by_fit(u, **options)
    built = []

    def tilted(posterior, mode, *arguments, **options):
        surface = surfaces(posterior, mode, *arguments, **options)[0](None)
        total, tilt = surface.total, 0.4 * np.linalg.inv(mode.root)[0]
        surface.total = lambda x: (total(x)[0] + tilt @ x, total(x)[1] + tilt)
        return [lambda _: built.append(surface) or surface, lambda _: pytest.fail("sampled again")]

    surfaces = surrogates._surfaces
    monkeypatch.setattr(surrogates, "_surfaces", tilted)
    draws, sd = sample(u, **options)
    assert built
    assert sd < 0.1
    gaps = np.mean(draws.values, axis=(0, 1)) - np.mean(expected.values, axis=(0, 1))
    assert (abs(gaps) < 0.12 * np.std(expected.values, axis=(0, 1))).all()
