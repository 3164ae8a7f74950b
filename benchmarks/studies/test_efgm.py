import numpy as np
from numpy.testing import assert_allclose

import bayescop as bc
from tests.copulas.test_efgm import ALPHA, corner_terms, terms


def test_nuts_agrees_with_importance_sampling_of_the_region():
    u = bc.EFGMCopula(ALPHA[:3, :3] * 1.5).rvs(200, random_state=1)
    # The posterior leans on a face of the region, where chains mix slowly.
    options = {"chains": 2, "cores": 1, "draws": 4000, "progressbar": False}
    fit = bc.fit(bc.EFGMCopula(), u, margins="uniform", random_seed=1, **options)
    alpha = np.random.default_rng(1).uniform(-1, 1, (60_000, 3))
    alpha = alpha[(alpha @ corner_terms(3).T > -1).all(axis=1)]
    weights = (1 + alpha @ terms(u).T).prod(axis=1)
    assert_allclose(fit.params["alpha"], np.average(alpha, 0, weights), atol=0.02)
    assert_allclose(fit.stderr["alpha"], np.cov(alpha.T, aweights=weights).diagonal() ** 0.5, 0.1)
    assert (fit.idata.posterior["alpha"].values @ corner_terms(3).T > -1).all()
