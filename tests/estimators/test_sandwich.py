import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.bayes.stretch import _stretched
from bayescop.estimators.coordinates import inwards
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import maximum
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.inference.log_density import Information
from bayescop.inference.mode import Mode
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data


def test_the_influence_of_ranks_is_its_quadratic_sum():
    rng = np.random.default_rng(1)
    scores, mixed = to_scores(rng.integers(0, 9, (40, 3)), "ranks"), rng.normal(size=(40, 3))
    u = scores.u.to_numpy()
    above = (u[None] > u[:, None]) + 0.5 * (u[None] == u[:, None])
    sums = (above * mixed / (u * (1 - u))).sum((1, 2)) / 40
    assert_allclose(MarginInfluence(scores)(mixed), sums - sums.mean())


@pytest.mark.parametrize(("margins", "variance"), [("ranks", 1), ("uniform", 1 / (1 + 0.6**2))])
def test_gaussian_standard_errors_are_the_known_ones(margins, variance):
    """Klaassen and Wellner (1997): the rank-based estimate has variance (1 - rho^2)^2 / n."""
    fit = bc.fit(bc.Gaussian(), bc.Gaussian(0.6).rvs(40_000, random_state=1), "mpl", margins)
    assert_allclose(fit.stderr["rho"], (1 - 0.6**2) * np.sqrt(variance / 40_000), rtol=0.03)


GROUPS = [0, 1, 2, 3, 0, 1, 2, 0, 1, 2, 3, 3]
ONE_FACTOR = bc.FactorCopula(bc.BB1(0.6, np.linspace(1.2, 2, 12)))
BI_FACTOR = bc.BiFactorCopula(bc.Gumbel(np.linspace(1.5, 2, 12)), bc.Frank(4), GROUPS)
MIXED = [bc.StudentT(), bc.Clayton(), bc.Frank(5)] * 4


def layers(first=None, other=None):
    on = [11, 0, 3], [4, 1, 7, 8]
    common = bc.Layer(bc.Gumbel(first), list(range(11, -1, -1)))
    return bc.FactorCopula(common, *(bc.Layer(bc.Frank(other), own) for own in on))


@pytest.mark.parametrize(
    ("truth", "model"),
    [
        (BI_FACTOR, bc.BiFactorCopula(bc.Gumbel(), [bc.Frank(), bc.Frank(4)] * 6, GROUPS)),
        (
            bc.NestedFactorCopula(bc.Frank([4, 5, 6, 7]), bc.Gumbel(2), GROUPS),
            bc.NestedFactorCopula(bc.Frank(), bc.Gumbel(), GROUPS),
        ),
        (layers(2, 4), layers()),
        *(
            pytest.param(ONE_FACTOR, bc.FactorCopula(links), marks=pytest.mark.slow)
            for links in (bc.Gumbel(), bc.BB1(), MIXED)
        ),
    ],
    ids=["bi-factor", "nested", "layers", "Gumbel", "BB1", "mixed"],
)
def test_the_cross_derivatives_give_the_information_that_differences_do(truth, model, monkeypatch):
    u = truth.rvs(300, random_state=1)
    u[::9, 2] = np.nan
    margins = ["gev", "uniform"] + ["ranks"] * 10
    u[:, 0] = -np.log(-np.log(u[:, 0]))
    specification = specify(model, 12)
    likelihood = Likelihood(specification, to_scores(u, margins))
    x = maximum(likelihood, specification.guess(summarise_data(likelihood.scores)).start)[0]
    ways = inwards(likelihood.coordinates, x)
    monkeypatch.setattr("bayescop.estimators.likelihood._STEP", 0.001)  # So only the rank counts.
    anchored = likelihood.anchored(x, specification.structure.traits.depth)
    with monkeypatch.context() as patch:
        patch.delattr(Likelihood, "_by_differences")
        quick = anchored.information(x, True, ways)
    slow = likelihood.information(x, True, ways)
    assert not np.array_equal(quick.curvature, slow.curvature)
    for found, expected in (quick.curvature, slow.curvature), (quick.variance, slow.variance):
        sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert_allclose(found / sizes, expected / sizes, atol=0.005)


def test_a_sandwich_that_rests_on_few_rows_is_widened_like_a_t_distribution():
    """With normal effects a variance has n degrees of freedom; with k that are not zero, 2 k."""
    effects = np.zeros((4000, 2))
    effects[:, 0], effects[:4, 1] = np.random.default_rng(1).normal(size=4000), [1, 1, -1, -1]
    effects[:4, 0] = 0
    effects *= 2 / np.linalg.norm(effects, axis=0)
    unit = np.eye(2)
    mode = Mode(np.zeros(2), None, True, Information(unit, effects), 0 * unit, unit, None)
    adjusted = _stretched(
        np.array([[[1.0, 1.0], [-1.0, -1.0]]]), mode, np.zeros(2), may_narrow=False
    )
    assert_allclose(adjusted[0, 0], 2 * stats.t([4000, 8]).std(), rtol=1e-3)
