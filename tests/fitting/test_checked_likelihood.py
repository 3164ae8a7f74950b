"""Fits on fixed nodes have the exact posterior, even where it is wide; or they say so."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import bayescop as bc
from bayescop.base import anchored
from bayescop.copulas.building_blocks import one_factor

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
def test_estimates_and_errors_are_those_of_the_exact_likelihood(method):
    quick = bc.fit(BI_FACTOR, U, method, random_seed=1)
    exact = bc.fit(BI_FACTOR, U, method, random_seed=1, budget=bc.Budget(gradient_seconds=1))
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


def test_it_says_so_when_nothing_helps(monkeypatch):
    monkeypatch.setattr(anchored, "_ORDERS", (3, 3, 3))
    monkeypatch.setattr(one_factor, "_DOMINANT", np.inf)
    with pytest.warns(bc.FitWarning, match="failed its check: log-weights' sd"):
        fit = bc.fit(BI_FACTOR, U, "mpl", budget=bc.Budget(step_seconds=0))
    assert fit.log_weight_sd > 0.1
    assert "approximate likelihood" in repr(fit)


def test_a_response_surface_has_the_posterior_of_the_exact_likelihood():
    def build(first=None, second=None):
        return bc.FactorCopula([bc.Gumbel(tau=first), bc.Frank(tau=second), *[bc.Gumbel(2)] * 3])

    u = build(0.5, 0.4).rvs(400, random_state=1)
    fit = bc.fit(build(), u, margins="uniform", random_seed=1)
    assert fit.route["step"].iloc[-1] == "NUTS on the surface"
    assert 0 < fit.log_weight_sd < 0.1
    table = fit.summary().loc["tau"]
    grids = [row.estimate + row.stderr * np.linspace(-5, 5, 11) for row in table.itertuples()]
    masses = softmax([[build(a, b).logpdf(u).sum() for b in grids[1]] for a in grids[0]])
    for axis, (grid, row) in enumerate(zip(grids, table.itertuples(), strict=True)):
        own = masses.sum(axis=1 - axis)
        assert abs(own @ grid - row.estimate) < 0.1 * row.stderr
        assert_allclose(np.sqrt(own @ (grid - own @ grid) ** 2), row.stderr, rtol=0.07)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(cannot tell|divergences)")
@pytest.mark.parametrize(
    ("budget", "last_step"),
    [
        (bc.Budget(), ""),
        (bc.Budget(most_sd=1e-4, most_rough_sd=1e-4, most_rounds=8), "Weights"),
        (bc.Budget(most_mended_sd=1e-9, most_rounds=1, step_seconds=1), "Split HMC"),
    ],
)
def test_every_route_gives_a_ridge_the_posterior_of_a_dense_grid(budget, last_step):
    u = two_links(0.63, 0.63).rvs(50, random_state=0)
    fit = bc.fit(two_links(), u, margins="uniform", random_seed=1, budget=budget)
    assert fit.route["step"].iloc[-1].startswith(last_step)
    grid = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    masses = softmax([two_links(*tau).logpdf(u).sum() for tau in grid])
    mean = masses @ grid
    assert_allclose(fit.params["tau"], mean, atol=0.02)
    assert_allclose(fit.stderr["tau"], np.sqrt(masses @ (grid - mean) ** 2), rtol=0.06)
