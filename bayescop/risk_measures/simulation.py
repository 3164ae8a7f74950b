"""Answers that take simulated rows, and how many rows and draws each gets."""

from collections.abc import Callable

import numpy as np

from bayescop.arrays import Array
from bayescop.options import read_count, require_room
from bayescop.risk_measures.doubts import warn_of_extrapolation, warn_of_heavy_tails
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.outcomes import COUNTED, Outcomes
from bayescop.risk_measures.summaries import BATCHES
from bayescop.threads import in_threads

_LEAST_IN_TAIL = 10
_SIMULATIONS = 5000
#: Up to so many, the default grows with the rarity of a level.
_MOST_SIMULATIONS = 100_000
#: A question that takes many simulated rows is put to fewer draws, under stress with fewer rows.
COSTLY_DRAWS = 200
_STRESSED_DRAWS = 100
_STRESSED_SIMULATIONS = 1000
_LEAST_CONDITION = 1e-3


def simulated_measures(
    outcomes: Outcomes,
    measure: Callable[[Array], Array],
    weights: Array,
    levels: Array,
    simulations: int | None,
    stress: Event,
) -> Array:
    """A measure of each draw's simulated rows."""
    if not len(levels):
        raise ValueError("levels is empty; give at least one, such as 0.01.")
    share = np.minimum(levels, 1 - levels).min()
    needed = round(_LEAST_IN_TAIL / share)
    if simulations is None:
        usual = _STRESSED_SIMULATIONS if stress.columns else _SIMULATIONS
        simulations = min(max(usual, needed), _MOST_SIMULATIONS)
    if read_count(simulations, "simulations", 1) < needed:
        raise ValueError(f"For a tail of {share:g}, simulations must be at least {needed}.")
    require_room(simulations=simulations, columns=len(weights))
    warn_of_heavy_tails(outcomes.scores, weights)
    warn_of_extrapolation(outcomes.scores, share, weights)
    held = weights != 0
    if not stress.columns:
        draws = range(outcomes.count)
        first = measure(outcomes.simulate(0, simulations, held))  # It fills the caches.
        rest = in_threads(lambda k: measure(outcomes.simulate(k, simulations, held)), draws[1:])
        return np.array([first, *rest])
    draws = range(min(outcomes.count, _STRESSED_DRAWS))
    if outcomes.horizon == 1:
        chances = outcomes.chances(stress)[draws]
    else:
        counts = [outcomes.counted(draw, stress)[0] for draw in range(BATCHES)]
        chances = np.full(len(draws), np.mean(np.equal(counts, len(stress.columns))))
    if chances.mean() < _LEAST_CONDITION or chances.min() < _LEAST_CONDITION / 20:
        raise ValueError(
            f"The stress has a probability of {chances.mean():.1g}, too small to simulate. "
            "Make it less extreme, or set the columns to values with fit.simulate(given=...)."
        )
    sizes = np.ceil(simulations / chances).astype(int).tolist()
    return np.array([measure(outcomes.simulate(k, sizes[k], held, stress)) for k in draws])


def simulated_chances(outcomes: Outcomes, event: Event, condition: Event, count: int) -> Array:
    """For each draw, the chance that at least `count` columns pass, given the condition."""
    if outcomes.horizon == 1 and not condition.columns:
        return outcomes.chances_of_at_least(event, count, COSTLY_DRAWS)
    chances = []
    for draw in range(min(outcomes.count, COSTLY_DRAWS)):
        passes, met = outcomes.counted(draw, event, condition)
        passes = passes[met == len(condition.columns)]
        if not len(passes):
            raise ValueError(f"The condition is not met in {COUNTED} rows. Make it less extreme.")
        chances.append(np.mean(passes >= count))
    return np.array(chances)
