"""The Fisher information, and the parameters that it shows the data cannot tell apart."""

import numpy as np

from bayescop.core.specification import Filling, Specification
from bayescop.estimators.coordinates import Coordinates, to_scales
from bayescop.estimators.estimate import Problem
from bayescop.kernels.formula import Array

_CHUNK = 2000
#: The least information that counts, as a share of a parameter's own, and in absolute terms.
_LEAST_SHARE, _LEAST = 1e-5, 1e-8


def expected_information(
    specification: Specification, point: Filling, rows: int, rng: np.random.Generator
) -> Array:
    """One row's information on the unknowns: the mean outer product of simulated rows' scores."""
    arguments = specification.matrices(point)
    total = np.zeros(())
    for start in range(0, rows, _CHUNK):
        logits = specification.structure.simulate(rng, min(_CHUNK, rows - start), arguments)
        scores = specification.scores(logits, point).partials[0]
        total = total + scores.T @ scores
    return total / rows


def identification_problems(specification: Specification, point: Filling) -> list[Problem]:
    """Name the parameters along which the information is singular (Rothenberg, 1971).

    Their scores are then linearly dependent in every row, so a few rows show it.
    """
    coordinates = Coordinates.on_scales(specification.unknowns)
    with np.errstate(all="ignore"):
        slopes = coordinates.slopes(coordinates.join(to_scales(point)))
    rows, rng = 100 + 3 * len(slopes), np.random.default_rng(0)
    information = expected_information(specification, point, rows, rng) * np.outer(slopes, slopes)
    if not np.isfinite(information).all():
        return []
    sizes = np.sqrt(information.diagonal() + _LEAST / _LEAST_SHARE)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    involved = (vectors[:, values < _LEAST_SHARE] ** 2).sum(axis=1)
    if not involved.any():
        return []
    where = {name: np.zeros_like(q.estimated) for name, q in specification.report(point).items()}
    for unknown, at in coordinates.slices.items():
        where[unknown.name][list(unknown.positions)] |= involved[at] > 0.01 * involved.max()
    message = (
        "The data cannot tell some parameters apart: the Fisher information is singular, so other "
        "values fit as well. Fix one of them, or share or drop some."
    )
    return [Problem("not identified", message, where)]
