"""The linear, extreme-value and spatial copulas, rotated by 180 degrees."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from tests.support import assert_gradients, assert_matches_simulation

CORR = [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]
MODELS = [
    (bc.LinearFactorCopula, [1.5, 2, 0.8]),
    (bc.ExtremeFactorCopula, [1.4, 1.8, 2.4]),
    (partial(bc.SpatialFactorCopula, CORR), 1.5),
]
each_model = pytest.mark.parametrize(("model", "values"), MODELS)


@each_model
def test_it_is_the_copula_of_one_minus_u(model, values):
    plain, turned = model(values), model(values, rotation=180)
    u = turned.rvs(6, random_state=1)
    assert_gradients(turned, u, step=1e-6)
    assert_allclose(turned.cdf(u), plain.sf(1 - u))
    u[0, 1] = np.nan
    assert_allclose(turned.logpdf(u), plain.logpdf(1 - u))
    assert_allclose(turned.tail_dependence().lower, plain.tail_dependence().upper)
    assert_allclose(turned.tail_weighted().lower, plain.tail_weighted().upper)
    assert_matches_simulation(turned)


@each_model
@pytest.mark.parametrize("method", ["mpl", "pairwise"])
def test_a_fit_is_that_of_the_negated_data(model, values, method, tmp_path):
    u = model(values).rvs(400, random_state=1)
    plain, turned = bc.fit(model(), u, method), bc.fit(model(rotation=180), -u, method)
    assert_allclose(turned.summary()["estimate"], plain.summary()["estimate"], rtol=1e-3)
    x = 0.99 * plain.record.estimate.x  # The maximum may be on a kink, where a gradient jumps.
    variances = [fit.record.objective().information(x, True).variance for fit in (plain, turned)]
    assert_allclose(*variances, rtol=1e-4, atol=1e-6)
    turned.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").copula.rotation == 180


def test_the_pickands_function_is_that_of_the_dependent_tail():
    plain, turned = (bc.ExtremeFactorCopula([1.4, 1.8], rotation=angle) for angle in (0, 180))
    assert turned.pickands(0.3) == plain.pickands(0.3) < 1


def test_other_rotations_are_refused():
    with pytest.raises(ValueError, match="0 or 180"):
        bc.LinearFactorCopula(rotation=90)
