"""Answers that take simulated rows, and how many rows and draws each gets."""

from collections.abc import Callable

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.options import read_count, require_room
from bayescop.risk_measures.doubts import warn_of_extrapolation, warn_of_heavy_tails
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.outcomes import COUNTED, Outcomes
from bayescop.risk_measures.summaries import BATCHES, least_rows, tail_weights
from bayescop.threads import in_threads

_SIMULATIONS = 6000
#: Up to so many, the default grows with the rarity of a level.
_MOST_SIMULATIONS = 100_000
#: A question that takes many simulated rows is put to so many draws, or half of all if those
#: are more; under stress, to fewer draws with fewer rows.
COSTLY_DRAWS = 200
_STRESSED_DRAWS = 100
_STRESSED_SIMULATIONS = 1000
_LEAST_CONDITION = 1e-3
#: Below this share, the factor is tilted if the rows in the tail are then worth so many.
_RARE = 0.005
_WORTH_IN_TAIL = 40


#: From simulated rows, a position's value in each, and their masses unless those are equal.
Measure = Callable[[Array, Array, Array | None], Array]


def simulated_measures(
    outcomes: Outcomes,
    position: Callable[[Array], Array],
    measure: Measure,
    held: Mask,
    levels: Array,
    simulations: int | None,
    stress: Event,
) -> Array:
    """A measure of each draw's simulated rows, in which only the `held` columns are drawn."""
    if not len(levels):
        raise ValueError("levels is empty; give at least one, such as 0.01.")
    share = np.minimum(levels, 1 - levels).min()
    needed = least_rows(levels)
    usual = _STRESSED_SIMULATIONS if stress.columns else _SIMULATIONS
    size = min(max(usual, needed), _MOST_SIMULATIONS) if simulations is None else simulations
    if read_count(size, "simulations", 1) < needed:
        raise ValueError(f"For a tail of {share:g}, simulations must be at least {needed}.")
    require_room(simulations=size, columns=len(held))
    warn_of_heavy_tails(outcomes.scores, held)
    warn_of_extrapolation(outcomes.scores, share, held)

    def measured(rows: Array, masses: Array | None = None) -> Array:
        return measure(rows, position(rows), masses)

    if not stress.columns:
        is_rare = share < _RARE and outcomes.has_factor
        fewer = _rows_if_tilted(outcomes, position, held, levels) if is_rare else None

        def of_draw(draw: int) -> Array:
            if fewer:
                return measured(*outcomes.tilted(draw, simulations or fewer, held))
            return measured(outcomes.simulate(draw, size, held))

        first = of_draw(0)  # It fills the caches.
        count = min(outcomes.count, max(COSTLY_DRAWS, outcomes.count // 2))
        return np.array([first, *in_threads(of_draw, range(1, count))])
    draws = range(min(outcomes.count, _STRESSED_DRAWS))
    if outcomes.are_rows:
        chances = outcomes.chances(stress)[draws]
    else:
        counts = [outcomes.counted(draw, stress)[0] for draw in range(BATCHES)]
        chances = np.full(len(draws), np.mean(np.equal(counts, len(stress.columns))))
    if chances.mean() < _LEAST_CONDITION or chances.min() < _LEAST_CONDITION / 20:
        raise ValueError(
            f"The stress has a probability of {chances.mean():.1g}, too small to simulate. "
            "Make it less extreme, or set the columns to values with fit.simulate(given=...)."
        )
    sizes = np.ceil(size / chances).astype(int).tolist()
    return np.array([measured(outcomes.simulate(k, sizes[k], held, stress)) for k in draws])


def _rows_if_tilted(
    outcomes: Outcomes, position: Callable[[Array], Array], held: Mask, levels: Array
) -> int | None:
    """How many `Outcomes.tilted` rows do, by a trial; None unless the factor drives the tails."""
    rows, masses = outcomes.tilted(0, _SIMULATIONS, held)
    values = position(rows)
    worth = min(1 / np.sum(tail_weights(values, level, masses)[1] ** 2) for level in levels)
    if worth < _WORTH_IN_TAIL:
        return None
    return max(round(_SIMULATIONS * _WORTH_IN_TAIL / worth), _STRESSED_SIMULATIONS)


def simulated_chances(outcomes: Outcomes, event: Event, condition: Event, count: int) -> Array:
    """For each draw, the chance that at least `count` columns pass, given the condition."""
    if outcomes.are_rows and not condition.columns:
        return outcomes.chances_of_at_least(event, count, COSTLY_DRAWS)
    chances = []
    for draw in range(min(outcomes.count, COSTLY_DRAWS)):
        passes, met = outcomes.counted(draw, event, condition)
        passes = passes[met == len(condition.columns)]
        if not len(passes):
            raise ValueError(f"The condition is not met in {COUNTED} rows. Make it less extreme.")
        chances.append(np.mean(passes >= count))
    return np.array(chances)
