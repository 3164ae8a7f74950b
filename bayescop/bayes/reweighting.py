"""Mend the draws of a surrogate that nearly passes its check, by importance resampling."""

import numpy as np
from scipy.special import softmax
from scipy.stats import genpareto

from bayescop.arrays import Array, Indices
from bayescop.estimators.log_weights import MOST_SD_BEFORE_SAMPLING, Check, log_weights
from bayescop.estimators.objective import LogDensity

#: Weights that mend draws must keep this share of their worth. If one is above this of their sum,
#: the largest must also have at most this Pareto shape.
_LEAST_EFFICIENCY = 0.3
_SLIGHT_WEIGHT = 0.002
_MOST_PARETO_SHAPE = 0.7
#: Log-weights with a greater standard deviation would seldom do that.
MOST_SD_TO_MEND = 0.6
_FEWEST_EXCESSES = 8


def mending_weights(
    target: LogDensity, surrogate: LogDensity, draws: Array, check: Check
) -> Array | None:
    """The draws' importance weights; None if they are not needed, or too uneven to be of use."""
    if check.is_within(MOST_SD_BEFORE_SAMPLING) or check.sd > 2 * MOST_SD_TO_MEND:
        return None
    logs = log_weights(target, surrogate, list(draws))
    weights: Array = softmax(np.nan_to_num(logs, nan=-1e300))
    if 1 / np.sum(weights**2) < _LEAST_EFFICIENCY * len(draws):
        return None
    # Heavy-tailed weights are the edge of a region that was cut off, which they cannot fill.
    if weights.max() > _SLIGHT_WEIGHT and _pareto_shape(weights * len(draws)) > _MOST_PARETO_SHAPE:
        return None
    return weights


def _pareto_shape(weights: Array) -> float:
    """That of the largest weights, as in Vehtari et al. (2024)."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    largest = np.unique(weights)[-count - 1 :]  # A chain that stands still repeats a weight.
    excesses = largest[1:] - largest[0]
    if len(excesses) < _FEWEST_EXCESSES:
        return np.inf
    return float(genpareto.fit(excesses, floc=0)[0])


def resampling_indices(weights: Array) -> Indices:
    """Systematic resampling within each chain, of (chain, draw) weights. It keeps their order."""
    totals = np.cumsum(weights, axis=1)
    levels = (np.arange(weights.shape[1]) + 0.5) / weights.shape[1]
    return np.array([np.searchsorted(own, levels * own[-1]) for own in totals])
