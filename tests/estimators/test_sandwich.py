import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.margins.scores import to_scores


def test_the_influence_of_ranks_is_its_quadratic_sum():
    rng = np.random.default_rng(1)
    scores, mixed = to_scores(rng.integers(0, 9, (40, 3)), "ranks"), rng.normal(size=(40, 3))
    u = scores.u.to_numpy()
    above = (u[None] > u[:, None]) + 0.5 * (u[None] == u[:, None])
    assert_allclose(
        MarginInfluence(scores)(mixed), (above * mixed / (u * (1 - u))).sum((1, 2)) / 40
    )


@pytest.mark.parametrize(("margins", "variance"), [("ranks", 1), ("uniform", 1 / (1 + 0.6**2))])
def test_gaussian_standard_errors_are_the_known_ones(margins, variance):
    """Klaassen and Wellner (1997): the rank-based estimate has variance (1 - rho^2)^2 / n."""
    fit = bc.fit(bc.Gaussian(), bc.Gaussian(0.6).rvs(40_000, random_state=1), "mpl", margins)
    assert_allclose(fit.stderr["rho"], (1 - 0.6**2) * np.sqrt(variance / 40_000), rtol=0.03)
