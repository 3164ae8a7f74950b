"""The parameters that the data cannot tell apart."""

import numpy as np

from bayescop.base.specification import UnknownValues
from bayescop.estimators.coordinates import to_scales
from bayescop.estimators.estimate import Problem
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.objective import Objective

#: The least information that counts, as a share of a parameter's own, and in absolute terms.
_LEAST_SHARE = 1e-5
_LEAST = 1e-8


def identification_problems(objective: Objective, point: UnknownValues) -> list[Problem]:
    """Name the parameters along which the information is singular (Rothenberg, 1971).

    The slopes of a moving dependence are settled by their pooling in any case.
    """
    report = objective.specification.report(point)
    if (static := objective.specification.static) is not objective.specification:
        objective = Likelihood(
            static, objective.scores, objective.structure.traits.times_counted > 1
        )
    with np.errstate(all="ignore"):
        information = objective.expected_information(objective.coordinates.join(to_scales(point)))
    if not np.isfinite(information).all():
        return []
    sizes = np.sqrt(information.diagonal() + _LEAST / _LEAST_SHARE)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    involved = (vectors[:, values < _LEAST_SHARE] ** 2).sum(axis=1)
    if not involved.any():
        return []
    where = {name: np.zeros_like(quantity.estimated) for name, quantity in report.items()}
    for unknown, at in objective.coordinates.slices.items():
        where[unknown.name][list(unknown.positions)] |= involved[at] > 0.01 * involved.max()
    message = (
        "The data cannot tell some parameters apart: the Fisher information is singular, so other "
        "values fit as well. Fix one of them, or share or drop some."
    )
    return [Problem("not identified", message, where)]
