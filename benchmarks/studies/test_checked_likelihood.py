import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import bayescop as bc
from tests.fitting.test_checked_likelihood import two_layers, two_links


@pytest.mark.parametrize(
    ("build", "rows", "names"),
    [
        pytest.param(two_layers, 15, ["layer1_tau", "layer2_tau"], id="few rows"),
        pytest.param(two_links, 150, ["tau"], id="ridge"),
    ],
)
def test_wide_posteriors_are_those_of_a_dense_grid(build, rows, names):
    u, grid = build(0.5, 0.4).rvs(rows, random_state=1), (np.arange(25) + 0.5) / 25
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.QuadratureWarning)  # At the grid's far corner.
        heights = [[build(a, b).logpdf(u).sum() for b in grid] for a in grid]
        warnings.simplefilter("ignore", bc.FitWarning)
        options = {"chains": 1, "draws": 1600, "progressbar": False, "random_seed": 1}
        options["budget"] = bc.Budget(gradient_seconds=0)
        fit = bc.fit(build(), u, margins="uniform", target_accept=0.95, **options)
    assert fit.log_weight_sd <= 0.1
    draws = np.column_stack([fit.idata.posterior[name][0] for name in names])
    sizes = np.concatenate([fit.summary().loc[name, "ess_bulk"] for name in names])
    for axis, (own, size) in enumerate(zip(draws.T, sizes, strict=True)):
        masses = softmax(heights).sum(axis=1 - axis)
        mean = masses @ grid
        spread = np.sqrt(masses @ (grid - mean) ** 2)
        assert size > 50
        assert abs(own.mean() - mean) < 3.5 * spread / np.sqrt(size)
        assert_allclose(own.std(), spread, rtol=2.5 / np.sqrt(size))


def test_a_link_whose_likelihood_is_flat_up_to_one_has_the_posterior_of_a_grid():
    """Fixed nodes miss its factor's narrow peak, so they would cut the tail short."""

    def build(first=None, second=None):
        specific = [bc.Frank(tau=tau) for tau in (first, second, 0.15, 0.15, 0.3, 0.3)]
        return bc.BiFactorCopula(bc.Gumbel(tau=0.4), specific, [0, 0, 0, 0, 1, 1])

    u = build(0.8, 0.5).rvs(400, random_state=1)
    fit = bc.fit(build(), u, margins="uniform", random_seed=1, progressbar=False)
    first = 0.3 + 0.7 * (np.arange(35) + 0.5) / 35
    second = 0.3 + 0.7 * (np.arange(20) + 0.5) / 20
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.QuadratureWarning)  # At the grid's far corner.
        masses = softmax([[build(a, b).logpdf(u).sum() for b in second] for a in first]).sum(axis=1)
    draws = fit.idata.posterior["specific_tau"].to_numpy()[..., 0]
    assert masses[first > 0.96].sum() > 0.05
    for level in 0.7, 0.9, 0.96:
        assert_allclose(np.mean(draws > level), masses[first > level].sum(), atol=0.035)
