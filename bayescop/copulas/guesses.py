"""Where the estimation of a factor copula starts: a Gaussian factor fitted to normal scores."""

from collections.abc import Sequence

import numpy as np

from bayescop.core.specification import Guess
from bayescop.families.advice import rotation_advice
from bayescop.families.block import FamilyBlock
from bayescop.families.gaussian import elliptical_tau
from bayescop.kernels.formula import Array


def principal_loadings(correlation: Array) -> Array:
    """The loadings of one factor, by iterated principal axes; their sign is arbitrary."""
    between = correlation - np.eye(len(correlation))
    loadings = np.linalg.eigh(between)[1][:, -1] * 0.5
    for _ in range(50):
        image = between @ loadings + loadings**3
        size = np.sqrt(abs(loadings @ image)) + 1e-12
        loadings = np.clip(image / size, -0.95, 0.95)
    return np.asarray(loadings)


def guess_layer(block: FamilyBlock, loadings: Array, rows: int, names: Sequence[object]) -> Guess:
    """Start a layer from loadings, with the factor turned the way that suits its links.

    If every link can take either sign, the likelihood cannot tell the factor from its mirror
    image. The factor then points with the majority, and the strongest link is kept positive.
    """
    taus, signs = elliptical_tau(loadings), block.signs()
    taus = taus * np.array([bool(link.parameters) for link in block.links])
    taus *= np.sign(signs @ taus if signs.any() else taus.sum()) or 1
    guess = block.guess(taus, None if signs.any() else int(np.argmax(taus)))
    return guess._replace(advice=rotation_advice(block.links, taus, rows, names))
