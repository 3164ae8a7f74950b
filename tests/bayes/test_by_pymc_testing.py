"""The distributions, through PyMC's own helpers for testing them."""

import numpy as np
import pymc as pm
import pytest
from pymc import testing
from scipy import stats

import bayescop as bc

SHAPES = testing.Domain([-np.inf, -0.4, 0.0, 0.3, np.inf])
GEV_PARAMETERS = {
    "mu": testing.Domain([-np.inf, -1.0, 0.5, np.inf]),
    "sigma": testing.Domain([0, 1.5, 20.0, np.inf]),
    "xi": SHAPES,
}
CORR = np.array([[1, 0.4, 0.2], [0.4, 1, -0.3], [0.2, -0.3, 1]])


@pytest.mark.slow
def test_gev_against_scipy():
    def frozen(mu, sigma, xi):
        return stats.genextreme(-xi, mu, sigma)

    def of(method):
        return lambda value, **parameters: getattr(frozen(**parameters), method)(value)

    testing.check_logp(bc.GEV, testing.R, GEV_PARAMETERS, of("logpdf"))
    testing.check_logcdf(bc.GEV, testing.R, GEV_PARAMETERS, of("logcdf"))
    testing.check_icdf(bc.GEV, GEV_PARAMETERS, lambda q, **parameters: frozen(**parameters).ppf(q))


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: bc.GEV("x", 1, 2, 0.1, size=3), np.full(3, stats.genextreme(-0.1, 1, 2).median())),
        (lambda: bc.Copula("x", bc.Gaussian(corr=CORR), size=2), np.full((2, 3), 0.5)),
        (lambda: bc.Joint("x", bc.Gaussian(corr=CORR), pm.Normal.dist([1, 2, 3])), [1, 2, 3]),
    ],
)
def test_support_points(make, expected):
    with pm.Model() as model:
        make()
    testing.assert_support_point_is_expected(model, np.asarray(expected))


def test_no_random_variable_is_left_in_a_log_density():
    with pm.Model() as model:
        copula = bc.FactorCopula(bc.Frank(tau=pm.Beta("tau", 2, 2, shape=3)))
        bc.Copula("u", copula)
        bc.Joint("x", copula, pm.Normal.dist(pm.Normal("mu"), shape=3), observed=np.eye(3))
    testing.assert_no_rvs(model.logp())
