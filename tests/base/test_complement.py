"""The likelihood of a row without an exceedance, against SciPy's distribution functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import bayescop as bc
from bayescop.base.cells import taking_cells
from bayescop.base.points import OPEN_END

LOADINGS = np.array([0.95, 0.9, -0.9, 0.8, 0.85])
LEVELS = np.array([0.95, 0.9, 0.05, 0.95, 0.97])
SIDES = np.sign(LOADINGS)


@pytest.mark.parametrize("nu", [np.inf, 5])
def test_its_value_is_scipys_and_its_slopes_are_its_differences(nu):
    structure, arguments = bc.EllipticalFactorCopula(LOADINGS, nu=nu)._frozen(5)
    structure, arguments = taking_cells(structure), [np.atleast_2d(x) for x in arguments]

    def density(logits, loadings, wrt=()):
        points = np.tile(np.sort(np.c_[logits, -SIDES * OPEN_END]), (3000, 1, 1))
        return structure.log_density(points, [loadings[None], *arguments[1:]], wrt)

    found = density(logit(LEVELS), LOADINGS, (0, 1))
    matrix = np.outer(abs(LOADINGS), abs(LOADINGS)) + np.diag(1 - LOADINGS**2)
    law = stats.multivariate_t(shape=matrix, df=min(nu, 1e8))
    true = law.cdf(SIDES * stats.t.ppf(LEVELS, min(nu, 1e8)), maxpts=400_000, random_state=1)
    assert_allclose(np.exp(found.value[0]), true, atol=1e-4)
    for j, step in enumerate(1e-3 * np.eye(5)):
        in_limit, in_loading = (
            np.diff([density(logit(LEVELS) + s * a, LOADINGS + s * b).value[0] for s in (-1, 1)])
            for a, b in ((step, 0), (0, step))
        )
        assert_allclose(found.partials[0][0, j, int(SIDES[j] > 0)], in_limit / 2e-3, rtol=0.02)
        assert_allclose(found.partials[1][0, j], in_loading / 2e-3, rtol=0.03)
