import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from tests.fitting.test_real_tables import graded, with_gaps


@pytest.mark.parametrize("margins", ["ranks", "ordinal", "mixed"])
def test_the_sandwich_is_the_jackknife(margins):
    u = bc.FactorCopula(bc.Frank(tau=0.6, dim=3)).rvs(150, random_state=3)
    data = with_gaps({"ranks": u, "ordinal": graded(u), "mixed": u.clip(0.5)}[margins], 0.1)
    model = bc.FactorCopula(bc.Layer(bc.Frank(), shared=True))
    left_out = [
        bc.fit(model, np.delete(data, row, 0), "mpl", margins).params["tau"] for row in range(150)
    ]
    jackknife = np.sqrt(149 * np.var(left_out))
    assert_allclose(bc.fit(model, data, "mpl", margins).stderr["tau"], jackknife, rtol=0.08)
