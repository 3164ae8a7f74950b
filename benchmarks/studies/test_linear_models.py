import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayescop as bc
from tests.fitting.test_linear_models import ALPHA, SHORT, THETA


@pytest.mark.parametrize("margins", ["ranks", "uniform"])
def test_godambes_errors_are_the_scatter_of_the_estimates(margins):
    samples = bc.ExtremeFactorCopula(ALPHA).rvs((60, 300), random_state=1)
    fits = [bc.fit(bc.ExtremeFactorCopula(), u, "pairwise", margins) for u in samples]
    scatter = np.std([fit.params["tail"] for fit in fits], axis=0)
    assert_allclose(np.mean([fit.stderr["tail"] for fit in fits]), scatter.mean(), 0.15)
    posterior = bc.fit(
        bc.ExtremeFactorCopula(), samples[0], "laplace", margins, likelihood="pairwise"
    )
    assert_allclose(posterior.stderr["tail"], fits[0].stderr["tail"], 0.15)


def test_nuts_on_spearmans_rho_agrees_with_optimal_weights():
    model, u = bc.MarshallOlkinCopula(factors=2), bc.MarshallOlkinCopula(THETA).rvs(300_000, 1)
    posterior = bc.fit(model, u, random_seed=1, target_accept=0.95, **SHORT | {"draws": 700})
    wls = bc.fit(model, u, "wls", weights="optimal")
    assert posterior.idata.posterior["theta"].dims == ("chain", "draw", "variate", "factor")
    assert_allclose(posterior.params["theta"], wls.params["theta"], atol=0.002)
    assert_allclose(posterior.stderr["theta"].mean(), wls.stderr["theta"].mean(), 0.2)
