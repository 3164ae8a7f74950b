"""The probability of a row that many share, where its complement no longer tells it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import bayescop as bc
from bayescop.base.cells import cell_integral
from bayescop.base.points import OPEN_END
from tests.support import differences


@pytest.mark.parametrize(("rho", "outside"), [(0.3, 0.1), (-0.13, 0.24), (0.02, 0.6)])
def test_a_common_row_has_scipys_probability(rho, outside):
    """The last is below 0.002."""
    dim = 8
    matrix = rho + (1 - rho) * np.eye(dim)
    structure, (pairs,) = bc.Gaussian(corr=matrix)._frozen(dim)
    by_complement = cell_integral(structure, dim).for_likely_copies(1000)
    points = np.tile([logit(outside), OPEN_END], (1, dim, 1))

    def density(shift, wrt=()):
        return by_complement.log_density(points, [pairs[None] + shift], wrt)

    law = stats.multivariate_normal(cov=matrix, seed=1)
    found = density(0, (1,))
    assert_allclose(np.exp(found.value), law.cdf(np.full(dim, stats.norm.isf(outside))), rtol=0.02)
    slope = differences(lambda shift: density(shift).value[0], np.zeros(1))
    assert_allclose(found.partials[0][0].sum(), np.ravel(slope), rtol=0.05)
