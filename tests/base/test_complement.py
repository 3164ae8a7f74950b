"""The probability of a row that many share, where its complement no longer tells it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import bayescop as bc
from bayescop.base.cells import taking_cells
from bayescop.base.points import OPEN_END
from tests.support import differences


@pytest.mark.parametrize("rho", [0.3, -0.142])
def test_a_common_row_has_scipys_probability(rho):
    """Eight columns that nearly sum to zero are seldom all above their 24% quantiles."""
    dim = 8
    matrix = rho + (1 - rho) * np.eye(dim)
    structure, (pairs,) = bc.Gaussian(corr=matrix)._frozen(dim)
    points = np.tile([logit(0.24), OPEN_END], (200, dim, 1))

    def density(shift, wrt=()):
        return taking_cells(structure).log_density(points, [pairs[None] + shift], wrt)

    expected = stats.multivariate_normal(cov=matrix, seed=1).cdf(np.full(dim, stats.norm.isf(0.24)))
    found = density(0, (1,))
    assert_allclose(np.exp(found.value), expected, rtol=0.02)
    slope = differences(lambda shift: density(shift).value[0], np.zeros(1))
    assert_allclose(found.partials[0][0].sum(), np.ravel(slope), rtol=0.05)
