"""Correlations that allow for ties."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import ndtri

import bayescop as bc
from bayescop.margins.latent import LatentCorrelation
from bayescop.margins.reading import to_scores


def test_the_hidden_correlations_are_recovered_under_any_cells():
    loadings = np.array([0.9, -0.8, 0.7, 0.85, 0.6])
    u = bc.EllipticalFactorCopula(loadings).rvs(20_000, random_state=1)
    table = np.c_[u[:, 0] > 0.5, u[:, 1] > 0.85, np.ceil(3 * u[:, 2]), u[:, 3].clip(0.6), u[:, 4]]
    table[::5, 2] = np.nan
    found = LatentCorrelation.of(to_scores(table).logits)
    assert_allclose(found.matrix, np.corrcoef(ndtri(u).T), atol=0.025)
    assert_allclose(found.fidelities[[0, 4]], [np.sqrt(2 / np.pi), 1], atol=0.002)
