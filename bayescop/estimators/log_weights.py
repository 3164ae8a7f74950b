"""The check of a surrogate against the exact log-posterior.

A *surrogate* is a quicker function that stands in for the exact one: the same with its integrals on
fixed nodes (`base.anchored`), or a response surface (`estimators.surface`). Its *log-weights* are
the exact function minus the surrogate, at draws of the posterior. Where their standard deviation is
s, weighting the draws would move no mean by more than about s posterior standard deviations.
"""

import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from bayescop.arrays import Array
from bayescop.estimators.estimate import Problem
from bayescop.estimators.objective import LogDensity
from bayescop.threads import in_threads

#: The greatest standard deviation that passes.
MOST_SD = 0.1
#: The limit before sampling, so that it seldom has to be repeated.
MOST_SD_BEFORE_SAMPLING = 0.08
#: How far from the exact function a surrogate may be at its most outlying draws.
_MOST_TAIL_ERROR = 1.0
#: To be too high there by up to this does no harm: it adds a draw or two to thousands.
_HARMLESS_EXCESS = 3.0
FEWEST_DRAWS = 8
_ENOUGH_DRAWS = 32
_OUTLYING_DRAWS = 4


class Check(NamedTuple):
    """The standard deviation of a surrogate's log-weights, and its `tail_error`."""

    sd: float
    tail_error: float = 0.0

    @property
    def share_of_limits(self) -> float:
        """It passes up to 1."""
        return max(self.sd / MOST_SD, self.tail_error / _MOST_TAIL_ERROR)

    def is_within(self, most_sd: float) -> bool:
        """Whether it passes with this limit on the standard deviation."""
        return self.sd <= most_sd and self.tail_error <= _MOST_TAIL_ERROR

    def tail_problems(self) -> list[Problem]:
        """What to say if a tail is wrong."""
        if self.is_within(math.inf):
            return []
        message = (
            "The likelihood's integrals were approximated, and at the most outlying draws the "
            f"log-likelihood is off by {self.tail_error:.2g}, so the ends of intervals may be too. "
            "The posterior has a long tail: fix or drop weak parameters."
        )
        return [Problem("approximate likelihood", message)]


def log_weights(exact: LogDensity, surrogate: LogDensity, draws: list[Array]) -> list[float]:
    """The exact function less the surrogate, at each draw."""
    return in_threads(lambda x: exact.value(x) - surrogate.value(x), draws)


def log_weight_sd(
    exact: LogDensity,
    surrogate: LogDensity,
    draws: Iterable[Array],
    first: int = FEWEST_DRAWS,
    limit: float = MOST_SD,
) -> float:
    """From the `first` draws, and half as many again while it is in doubt against the `limit`."""
    if surrogate is exact:
        return 0.0
    draws = iter(draws)
    values = list[float]()
    count = first
    while batch := list(islice(draws, count)):
        values += log_weights(exact, surrogate, batch)
        if not np.isfinite(values).all():
            return math.inf
        sd = float(np.std(values, ddof=1))
        df = len(values) - 1
        in_doubt = 0.01 < chi2.cdf(df * (sd / limit) ** 2, df) < 0.99
        if len(values) >= _ENOUGH_DRAWS or not in_doubt:
            break
        count = min(len(values) // 2, _ENOUGH_DRAWS - len(values))
    return sd


def tail_error(exact: LogDensity, surrogate: LogDensity, draws: Array, sds: Array) -> float:
    """By how much the surrogate is off at the most outlying of its own draws.

    If it cuts a tail short, no draw goes where that would show in the standard deviation; if it has
    a false one, few do. A long tail widens the draws' own spread, so they are also measured in the
    `sds` at the mode.
    """
    if surrogate is exact:
        return 0.0
    centre = draws.mean(axis=0)
    distances = (draws - centre) / (np.minimum(draws.std(axis=0), sds) + 1e-300)
    ends = np.unique([distances.argmin(axis=0), distances.argmax(axis=0)])
    outlying = ends[np.argsort(-abs(distances[ends]).max(axis=1))[:_OUTLYING_DRAWS]]
    at_centre, *beyond = log_weights(exact, surrogate, [centre, *draws[outlying]])
    shortfalls = np.nan_to_num(np.subtract(beyond, at_centre), posinf=0, neginf=0)
    is_harmless = (shortfalls >= -_HARMLESS_EXCESS) & (shortfalls < 0)
    return float(abs(shortfalls[~is_harmless]).max(initial=0))


def log_weight_problems(sd: float) -> list[Problem]:
    """What to say if no surrogate passed."""
    if sd <= MOST_SD:
        return []
    message = (
        "The likelihood's integrals were approximated, and their log-weights have a standard "
        f"deviation of {sd:.2g}, where {MOST_SD} would pass. Estimates may be off by as many "
        "standard errors. The posterior is probably wide: fix or drop weak parameters."
    )
    return [Problem("approximate likelihood", message)]
