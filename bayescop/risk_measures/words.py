"""What a table of risk is an answer to, as its caption says it."""

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.notices import listing
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.outcomes import Outcomes
from bayescop.tables.times import read_dates

_NAMED = 4


def caption(outcomes: Outcomes, subject: str, stress: Event | None = None) -> str:
    """The subject, its horizon and date, and any stress."""
    horizon, scores = outcomes.horizon, outcomes.scores
    total = "compounded" if outcomes.returns else "summed"
    when = "in one row" if horizon == 1 else f"{total} over {horizon} rows"
    if outcomes.is_in_time and len(scores.u):
        dates = read_dates(scores.u.index, local=True)
        last = f"row {scores.u.index[-1]}" if dates is None else dates.astype(str)[-1]
        when += f" after {last}"
    if horizon == 1 and not outcomes.are_alike:
        when += f", picked from {len(outcomes.prospects.terms)} that differ"
    given = f", given {of_event(stress, scores.u.columns)}" if stress and stress.columns else ""
    return f"{subject} {when}{given}"


def of_weights(weights: Array, columns: pd.Index) -> str:
    """A portfolio."""
    held = np.flatnonzero(weights)
    if len(held) == len(columns) and not np.ptp(weights):
        return f"{weights[0]:.3g} of each of {len(held)} columns"
    return listing((f"{weights[j]:.3g} {columns[j]}" for j in held), _NAMED)


def of_event(event: Event, columns: pd.Index) -> str:
    """Its columns, with their limits."""
    alike = dict[tuple[float, float, bool], list[object]]()
    for j in event.columns:
        alike.setdefault((event.sides[j], event.thresholds[j], event.on_data[j]), []).append(
            columns[j]
        )

    def of_limit(names: list[object], side: float, limit: float, is_value: bool) -> str:
        quantile = (
            f"its {limit:.4g} quantile" if len(names) == 1 else f"their {limit:.4g} quantiles"
        )
        words = f"{'at most' if side > 0 else 'above'} {f'{limit:.4g}' if is_value else quantile}"
        return f"{listing(names, _NAMED)} {words}"

    return listing((of_limit(names, *limit) for limit, names in alike.items()), _NAMED)
