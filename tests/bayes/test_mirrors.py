"""`bc.sample` settles the sign of a factor whose links take either sign."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.bayes.mirrors import possible_mirrors
from bayescop.bayes.own_model import OwnModel
from tests.bayes.support import INTERPRETED

LOADINGS = np.array([0.8, -0.7, 0.6, 0.7])
U = bc.FactorCopula(bc.Gaussian(LOADINGS)).rvs(300, random_state=1)
#: One chain starts at each peak.
APART = {"chains": 2, "initvals": [{"rho": LOADINGS}, {"rho": -LOADINGS}]}


def model_of(prior):
    with pm.Model() as model:
        bc.Copula("u", bc.FactorCopula(bc.Gaussian(prior())), observed=bc.pseudo_obs(U))
    return model


def test_all_chains_point_with_the_majority_wherever_they_start(caplog):
    model = model_of(lambda: pm.Uniform("rho", -1, 1, shape=4, initval=-LOADINGS))
    options = {"initvals": APART["initvals"][::-1], "compute_convergence_checks": True}
    with pytest.warns(bc.FitWarning, match="init= was given"):
        idata = bc.sample(100, model=model, init="adapt_diag", **INTERPRETED | APART | options)
    maximum = bc.fit(bc.FactorCopula(bc.Gaussian()), U, "mpl").params["rho"]
    assert_allclose(maximum, LOADINGS, atol=0.1)
    for name in "posterior", "unadjusted_posterior":
        assert_allclose(idata[name]["rho"].mean("draw"), [maximum] * 2, atol=0.05)
    assert idata.posterior["rho"].std(("chain", "draw")).max() < 0.08


def test_peaks_that_the_prior_makes_unequal_are_named():
    model = model_of(lambda: pm.Uniform("rho", -0.9, 1, shape=4))
    words = r"two peaks.*rho\[0\] is 0\.\d+ in chain 0 and -0\.\d+ in chain 1"
    with pytest.warns(bc.FitWarning, match=f"{words}|init= was given") as caught:
        bc.sample(30, model=model, init="adapt_diag", **INTERPRETED | APART)
    assert len(caught) == 2


def hierarchical():
    mean, spread = pm.Normal("mean"), pm.HalfNormal("spread")
    return bc.FactorCopula(bc.Frank(mean + spread * pm.Normal("z", shape=4)))


def bi_factor():
    common, specific = (bc.Gaussian(pm.Uniform(name, -1, 1, shape=4)) for name in "ab")
    return bc.BiFactorCopula(common, specific, [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (hierarchical, [[0, 2, 3, 4, 5]]),
        (bi_factor, [[0, 1, 2, 3], [4, 5], [6, 7]]),
        (lambda: bc.FactorCopula(bc.Gaussian(pm.Uniform("rho", -1, 1), dim=4)), [[0]]),
        (lambda: bc.FactorCopula(bc.Gumbel(tau=pm.Uniform("tau", shape=4))), []),
    ],
)
def test_each_factors_coordinates_are_found(make, expected):
    with pm.Model() as model:
        bc.Copula("u", make(), observed=U)
        pm.Normal("unrelated")
    posterior = OwnModel(model, model.initial_point())
    posterior.compile(mode="FAST_COMPILE")
    assert [np.flatnonzero(mirror).tolist() for mirror in possible_mirrors(posterior)] == expected
