"""From the draws of a risk measure to its estimate and interval.

Draws are simulated in batches that share their noise, which therefore need not widen the interval.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayescop.arrays import Array
from bayescop.base.measures import midpoint_scores

BATCHES = 20


def least_rows(levels: Array) -> int:
    """So many simulated rows put ten beyond each level."""
    return int(np.rint(10 / np.minimum(levels, 1 - levels).min()))


def tail_weights(sums: Array, level: float, masses: Array | None = None) -> tuple[Array, Array]:
    """The weights of simulated rows that average their sums to the VaR, and to the CTE.

    The CTE is the quantile plus the mean excess, which holds with ties too (Rockafellar and
    Uryasev, 2002). The quantile is Hyndman and Fan's (1996) median-unbiased one, unless the rows
    have unequal `masses`.
    """
    count = len(sums)
    side, share = (1 if level > 0.5 else -1), min(level, 1 - level)
    if masses is None:
        masses = np.full(count, 1 / count)
        place = np.clip((count + 1 / 3) * level - 2 / 3, 0, count - 1 - 1e-9)
        below = int(place)
        neighbours = np.argpartition(sums, [below, below + 1])[below : below + 2]
        at_quantile = np.zeros(count)
        at_quantile[neighbours] = below + 1 - place, place - below
        quantile = sums @ at_quantile
    else:
        inwards = np.argsort(-side * sums)
        quantile = sums[inwards[np.searchsorted(masses[inwards].cumsum()[:-1], share)]]
        at_quantile = masses * (sums == quantile) / masses[sums == quantile].sum()
    beyond = (side * (sums - quantile) > 0) * masses / share
    return at_quantile, beyond + (1 - beyond.sum()) * at_quantile


def tail_measures(sums: Array, levels: Array, masses: Array | None = None) -> Array:
    """The VaR at each level, and then the CTE."""
    return np.array(
        [np.array(tail_weights(sums, level, masses)) @ sums for level in levels]
    ).T.ravel()


def summarise_batches(values: Array, ends: dict[str, float]) -> dict[str, Array]:
    """For simulated values as (draws, quantities), whose batches come in turn."""
    batches = np.arange(len(values)) % BATCHES
    return summarise(_without_batches(values, batches), _batch_means(values, batches), ends)


def _batch_means(values: Array, batches: Any) -> Array:
    return np.asarray(pd.DataFrame(values).groupby(batches).mean())


def _without_batches(values: Array, batches: Any) -> Array:
    """Draws less their batch's noise. That is taken out of their normal scores, for any skew."""
    scores = ndtri(midpoint_scores(values))
    own = scores - _batch_means(scores, batches)[batches]
    levels = ndtr(own * np.sqrt(len(values) / (len(values) - BATCHES)))
    columns = zip(values.T, levels.T, strict=True)
    return np.column_stack([np.quantile(x, at, method="hazen") for x, at in columns])


def summarise(draws: Array, independent: Array, ends: dict[str, float]) -> dict[str, Array]:
    """The interval of draws; and the mean of independent estimates, with its error."""
    unit = abs(independent).max(axis=0) + 1e-300  # The square of a tiny probability underflows.
    error = unit * (independent / unit).std(axis=0, ddof=1) / np.sqrt(len(independent))
    interval = {name: np.quantile(draws, q, axis=0, method="weibull") for name, q in ends.items()}
    return {"estimate": independent.mean(axis=0), **interval, "mc_error": error}


def summarise_by_median(values: Array, ends: dict[str, float]) -> dict[str, Array]:
    """For draws so skewed that their mean may lie outside their interval."""
    found = summarise(values, values, ends)
    middle = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values))
    low, found["estimate"], high = np.quantile(values, middle, axis=0)
    found["mc_error"] = (high - low) / 2
    return found
