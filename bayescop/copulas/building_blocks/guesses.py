"""Where the estimation of a factor copula starts: Gaussian factors fitted to normal scores."""

from collections.abc import Sequence

import numpy as np

from bayescop.arrays import Array
from bayescop.base.specification import DataSummary, Guess
from bayescop.copulas.building_blocks.groups import group_numbers
from bayescop.families.links.block import FamilyBlock, rotation_advice
from bayescop.families.multivariate.elliptical import elliptical_tau


def principal_loadings(correlation: Array, counted: Array | None = None) -> Array:
    """One factor's loadings by iterated principal axes, fitted to the pairs that are `counted`.

    Their sign is arbitrary.
    """
    counted = ~np.eye(len(correlation), dtype=bool) if counted is None else counted
    loadings = np.linalg.eigh(correlation * counted)[1][:, -1] * 0.5
    for _ in range(50):
        image = np.where(counted, correlation, np.outer(loadings, loadings)) @ loadings
        size = np.sqrt(abs(loadings @ image)) + 1e-12
        loadings = np.clip(image / size, -0.95, 0.95)
    return np.asarray(loadings)


def turn(loadings: Array, signs: Array) -> tuple[Array, list[int]]:
    """Loadings turned the way that suits links of these signs, and the one to keep positive.

    If every link can take either sign, the likelihood cannot tell the factor from its mirror
    image. The factor then points with the majority, and the strongest link is kept positive.
    """
    turned = loadings * (np.sign(signs @ loadings if signs.any() else loadings.sum()) or 1)
    return turned, [] if signs.any() else [int(np.argmax(turned))]


def guess_links(
    block: FamilyBlock,
    loadings: Array,
    sets: Sequence[Sequence[int]],
    data_summary: DataSummary | None,
) -> tuple[Guess, Array]:
    """Start links whose `sets` each have a factor, and return the turned loadings too.

    With a `data_summary` that names the links, advise on those whose family has the wrong sign.
    """
    loadings = loadings * [bool(link.parameters) for link in block.links]
    signs = block.signs()
    kept_positive = []
    for members in map(list, sets):
        loadings[members], kept = turn(loadings[members], signs[members])
        kept_positive += [members[position] for position in kept]
    taus = elliptical_tau(loadings)
    advice = (
        rotation_advice(block.links, taus, data_summary.rows, data_summary.names)
        if data_summary
        else []
    )
    return block.guess(taus, kept_positive)._replace(advice=advice), loadings


def partial_out(correlation: Array, loadings: Array) -> Array:
    """The correlations that remain given a factor."""
    scale = np.sqrt(1 - loadings**2)
    partial = (correlation - np.outer(loadings, loadings)) / np.outer(scale, scale)
    return np.where(np.eye(len(scale), dtype=bool), 1, partial.clip(-0.95, 0.95))


def loadings_within(correlation: Array, sets: Sequence[Sequence[int]]) -> Array:
    """The loadings of each set of columns on a factor of its own."""
    loadings = np.zeros(len(correlation))
    for members in map(list, sets):
        loadings[members] = principal_loadings(correlation[np.ix_(members, members)])
    return loadings


def correlation_between(
    correlation: Array, sets: Sequence[Sequence[int]], loadings: Array
) -> Array:
    """The correlations of the sets' factors that best explain those across the sets."""
    spread = np.linalg.pinv(np.eye(len(sets))[group_numbers(sets)] * loadings[:, None])
    between = (spread @ correlation @ spread.T).clip(-0.9, 0.9)
    return np.where(np.eye(len(sets), dtype=bool), 1, between)
