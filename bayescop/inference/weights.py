"""The one check of an approximation: its *log-weights*, the target less itself, at its draws."""

import math
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from bayescop.arrays import Array, Indices
from bayescop.compat import smooth_weights
from bayescop.inference.budget import Budget
from bayescop.inference.log_density import LogDensity
from bayescop.progress import tick
from bayescop.threads import in_threads

#: The fewest draws that are weighed, so many if their verdict is in doubt, and the most.
_FEWEST_DRAWS = 8
_ENOUGH_DRAWS = 32
_MOST_DRAWS = 512
_OUTLYING_DRAWS = 4
_BATCH = 50
#: An approximation may be so many times further above a tail than below it. That adds a draw or
#: two to thousands.
_HARMLESS_EXCESS = 3
#: A log-weight that stands for a draw that is impossible.
_HOPELESS = 50
#: An approximation whose log-weights spread more is not even a guide.
MOST_USEFUL_SD = 3
#: For weights that mend draws.
_LEAST_WORTH = 0.3
_MOST_PARETO_SHAPE = 0.7
#: Their shape matters only if a draw has over this share of them, and this multiple of their mean.
_SLIGHT = 0.015
_USUAL_MULTIPLE = 7


class Check(NamedTuple):
    """Whether an approximation passes, the standard deviation of its log-weights, and the words.

    Up to a `shortfall` of 1, weighting its draws is likely to mend them.
    """

    passes: bool
    sd: float
    words: str
    shortfall: float = 0.0
    #: Whether the usual draws pass, and only a tail fails.
    is_in_tails: bool = False

    @classmethod
    def of(cls, logs: Array, in_tails: Array, budget: Budget) -> "Check":
        """From the log-weights of usual draws, and those of points in the tails.

        Where it is too high, weights only waste some draws. Where it is too low, they lack them.
        """
        logs = np.nan_to_num(logs, nan=-_HOPELESS, neginf=-_HOPELESS)
        sd = float(np.std(logs, ddof=len(logs) > 1))
        errors = np.nan_to_num(in_tails - np.median(logs), posinf=0, neginf=0)
        too_low, too_high = errors.max(initial=0), -errors.min(initial=0)
        tail_error = max(too_low, too_high / _HARMLESS_EXCESS)
        words = f"log-weights' sd {sd:.2g}"
        if tail_error > budget.most_tail_error:
            words += f", and off by {max(too_low, too_high):.2g} in a tail"
        equivalent_sd = math.sqrt(max(-math.log(_worth(logs)), 0))
        shortfall = max(
            equivalent_sd / budget.most_mended_sd,
            too_low / (_HARMLESS_EXCESS * budget.most_tail_error),
        )
        passes = sd <= budget.most_sd and tail_error <= budget.most_tail_error
        return cls(bool(passes), sd, words, float(shortfall), sd <= budget.most_sd and not passes)


EXACT = Check(True, 0.0, "")


def _worth(logs: Array) -> float:
    """The share of their worth that draws keep under these log-weights (Kong, 1992)."""
    return float(1 / (logs.size * np.sum(softmax(logs) ** 2)))


def log_weights(target: LogDensity, approximation: LogDensity, draws: Iterable[Array]) -> Array:
    """The target less the approximation, at each draw."""

    def log_weight(x: Array) -> float:
        tick(1)
        return target.value(x) - approximation.value(x)

    return np.array(in_threads(log_weight, list(draws)))


def weigh(
    target: LogDensity, approximation: LogDensity, draws: Array, sds: Array, budget: Budget
) -> Check:
    """The check at as many of some draws as there is time for, and at the most outlying.

    The `sds` are those at the mode.
    """
    if approximation is target:
        return EXACT
    fewest = min(2 * _FEWEST_DRAWS, _enough_draws(target, budget))
    count = np.clip(budget.check_seconds / target.seconds, fewest, _MOST_DRAWS)
    shuffled = np.random.default_rng(0).permutation(draws)
    logs = enough_log_weights(target, approximation, shuffled, budget, int(count))
    return Check.of(logs, log_weights(target, approximation, _outlying(draws, sds)), budget)


def enough_log_weights(
    target: LogDensity,
    approximation: LogDensity,
    draws: Iterable[Array],
    budget: Budget,
    first: int = _FEWEST_DRAWS,
) -> Array:
    """Of the `first` draws, and of half as many again while their sd is too near its limit."""
    limit = budget.most_sd
    draws = iter(draws)
    logs = np.zeros(0)
    count = first
    while count > 0 and (batch := list(islice(draws, count))):
        logs = np.r_[logs, log_weights(target, approximation, batch)]
        if not np.isfinite(logs).all():
            break
        if not 0.01 < chi2.cdf(len(logs) * logs.var() / limit**2, len(logs) - 1) < 0.99:
            break
        count = min(len(logs) // 2, _enough_draws(target, budget) - len(logs))
    return logs


def _enough_draws(target: LogDensity, budget: Budget) -> int:
    return int(np.clip(budget.step_seconds / target.seconds, _FEWEST_DRAWS, _ENOUGH_DRAWS))


def resampling_indices(logs: Array, count: int) -> tuple[Indices, Check]:
    """So many draws by systematic resampling, which keeps their order.

    The weights are smoothed (Vehtari et al., 2024). They cannot fill a region that has no draws,
    which shows as a heavy tail.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        finite = np.nan_to_num(logs - np.median(logs), nan=-_HOPELESS).clip(-_HOPELESS, _HOPELESS)
        smoothed, shape = finite, math.inf
        if len(logs) >= _ENOUGH_DRAWS:  # Fewer have no tail to fit.
            (smoothed,), (shape,) = smooth_weights(finite[None], 1)
    worth = _worth(smoothed)
    has_large = softmax(finite).max() > max(_SLIGHT, _USUAL_MULTIPLE / len(logs))
    is_heavy = has_large and not shape <= _MOST_PARETO_SHAPE
    words = f"the weights keep {worth:.0%} of the draws' worth"
    words += f", with a Pareto shape of {shape:.2f}" if has_large and np.isfinite(shape) else ""
    chosen = np.searchsorted(softmax(smoothed).cumsum(), (np.arange(count) + 0.5) / count)
    passes = worth >= _LEAST_WORTH and not is_heavy
    return chosen, Check(passes, 0.0 if passes else float(finite.std()), words)


def log_weights_in_tails(
    target: LogDensity, approximation: LogDensity, draws: Array, sds: Array, budget: Budget
) -> Array:
    """From the most outlying draw inwards, until a batch needs none. The rest get a usual one."""
    order = np.argsort(-abs(_distances(draws, sds)).max(axis=1))
    central = draws[order[len(order) // 2 :][:_FEWEST_DRAWS]]
    usual = np.median(log_weights(target, approximation, central))
    logs = np.full(len(draws), usual)
    for start in range(0, min(math.ceil(budget.most_seconds / target.seconds), len(order)), _BATCH):
        batch = order[start : start + _BATCH]
        logs[batch] = log_weights(target, approximation, draws[batch])
        if np.sqrt(np.mean((logs[batch] - usual) ** 2)) <= budget.most_tail_error / 2:
            break
    return logs


def _outlying(draws: Array, sds: Array) -> Array:
    """The draws at which a tail that is cut short or made up would show."""
    distances = _distances(draws, sds)
    ends = np.unique([distances.argmin(axis=0), distances.argmax(axis=0)])
    return np.asarray(draws[ends[np.argsort(-abs(distances[ends]).max(axis=1))[:_OUTLYING_DRAWS]]])


def _distances(draws: Array, sds: Array) -> Array:
    """A long tail widens the draws' own spread, so they are also measured in the mode's `sds`."""
    return np.asarray((draws - draws.mean(axis=0)) / (np.minimum(draws.std(axis=0), sds) + 1e-300))
