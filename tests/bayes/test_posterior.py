"""`fit` samples its own form of the density; it must be that of the model it hands out."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.base.specification import DataSummary
from bayescop.bayes.joint_prior import JointPrior
from bayescop.bayes.model import build_model
from bayescop.bayes.priors import choose_priors
from bayescop.estimators.likelihood import Likelihood
from bayescop.margins.reading import to_scores
from tests.support import differences

MIXED = [bc.StudentT(), bc.BB1(), bc.Joe(rotation=90), bc.Frank(3)]


@pytest.mark.parametrize(
    ("copula", "width", "given"),
    [
        (bc.FactorCopula(bc.Frank()), 4, None),
        (bc.FactorCopula(MIXED), 4, {"delta": pm.LogNormal.dist(), "nu": pm.Uniform.dist(2, 9)}),
        (bc.Frank(), 2, {"theta": pm.Normal.dist(1, 3)}),
    ],
)
def test_the_sampled_density_is_the_models(copula, width, given):
    rng = np.random.default_rng(1)
    scores, specification = to_scores(rng.random((30, width)), "uniform"), specify(copula, width)
    priors = choose_priors(
        specification,
        specification.guess(DataSummary(scores.u.corr().to_numpy(), len(scores.u), range(width))),
        given,
    )
    likelihood, log_prior = Likelihood(specification, scores), JointPrior(priors)
    posterior = likelihood.on(log_prior.coordinates, log_prior)
    model = build_model(likelihood, priors)
    slices = posterior.coordinates.slices
    y = rng.normal(0, 0.7, sum(len(unknown.positions) for unknown in slices))
    point = {}
    for prior in priors:
        variable = model.rvs_to_values[model[prior.name]]
        point[variable.name] = y[slices[prior.unknown]].reshape(variable.type.shape)
    value, gradient = posterior.total(y)
    assert_allclose(value, model.compile_logp()(point), rtol=1e-10)
    assert_allclose(gradient, differences(posterior.value, y, 1e-3), 1e-4, 1e-3)
