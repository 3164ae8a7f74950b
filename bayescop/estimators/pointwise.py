"""Each row's log-density at many draws of the parameters."""

import math
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.anchored import Anchored, is_worth_anchoring
from bayescop.base.parts import density_of
from bayescop.base.specification import UnknownValues, one_by_one
from bayescop.base.structure import Arguments, Structure, report_unresolved, take_rows
from bayescop.estimators.objective import Objective
from bayescop.threads import in_threads

#: The mean error over the draws that passes in a row's log-density. With over two factors, the
#: exact density promises no more than the second.
_TOLERANCE = 0.005
_DEEP_TOLERANCE = 0.01
#: The fewest draws that repay an anchor.
_FEWEST_DRAWS = 12
ACCURACIES = 0, 2
#: If a smaller share of the rows pass, the draws that were not checked would fail the rest.
_LEAST_SHARE = 0.95
#: The share of the draws at which a row's integral may fall short unremarked.
_MOST_UNRESOLVED = 0.1


def at_draws(objective: Objective, draws: UnknownValues) -> Array:
    """The fitted rows' values as (draws, rows); -inf for a draw that is out of range."""
    structure, arguments_at = objective.affordable().structure, objective.specification.matrices
    each = one_by_one(draws, len(next(iter(draws.values()))))
    is_valid = np.array([structure.admissible(arguments_at(own)).all() for own in each])
    centre = {unknown: x.mean(axis=0) for unknown, x in draws.items()}
    points = objective.scores.logits
    values = np.full((len(each), len(points)), -np.inf)
    valid = [*compress(each, is_valid)]
    values[is_valid], unresolved = log_densities(structure, points, arguments_at, centre, valid)
    report_unresolved(unresolved)
    return values + objective.scores.log_stretch(points)


def log_densities(
    structure: Structure,
    points: Array,
    arguments_at: Callable[[UnknownValues], Arguments],
    centre: UnknownValues,
    draws: Sequence[UnknownValues],
    accuracies: Sequence[int] = ACCURACIES,
) -> tuple[Array, Mask]:
    """The values as (draws, rows), and the rows whose integral fell short often enough to matter.

    The rows are anchored at the draws' `centre`. Those that then fail a check against the exact
    density move on to the next of the `accuracies`, and in the end to the exact density.
    """

    def evaluate(density: Structure, chosen: Sequence[UnknownValues]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            each = in_threads(
                lambda own: density_of(density, points, arguments_at(own), ()), chosen
            )
        return np.array([x.value for x in each]), np.mean([x.unresolved for x in each], axis=0)

    if not accuracies or len(draws) < _FEWEST_DRAWS or not is_worth_anchoring(structure, points):
        values, shares = evaluate(structure, draws)
        return values, shares > _MOST_UNRESOLVED
    anchor = arguments_at(centre)
    wrt = tuple(range(1, 1 + len(anchor)))
    values = evaluate(Anchored.at(structure, points, anchor, wrt, accuracies[0]), draws)[0]
    checked, weights = _to_check(draws)
    exact, shares = evaluate(structure, [draws[number] for number in checked])
    unresolved = shares == 1
    tolerance = _DEEP_TOLERANCE if structure.traits.depth > 2 else _TOLERANCE
    passed = (weights @ abs(exact - values[checked]) <= tolerance) & np.isfinite(values).all(0)
    values[checked] = exact
    passed &= passed.mean() > _LEAST_SHARE
    if not passed.all():

        def of_failed(unknown_values: UnknownValues) -> Arguments:
            return take_rows(arguments_at(unknown_values), ~passed)

        again = log_densities(structure, points[~passed], of_failed, centre, draws, accuracies[1:])
        values[:, ~passed], unresolved[~passed] = again
    return values, unresolved


def _to_check(draws: Sequence[UnknownValues]) -> tuple[Indices, Array]:
    """The most outlying draw, the 4th, the 16th and so on; and the share that each stands for.

    A surrogate's error grows outwards, so with each draw standing for those up to the next, their
    mean error is on the safe side.
    """
    entries = np.array([np.concatenate([[0], *own.values()]) for own in draws])
    distances = abs(entries - entries.mean(axis=0)) / (entries.std(axis=0) + 1e-12)
    outwards_in = np.argsort(-distances.max(axis=1))
    places = 4 ** np.arange(math.ceil(math.log(len(draws), 4))) - 1
    return outwards_in[places], np.diff(places, append=len(draws)) / len(draws)
