"""Separate peaks of a log-posterior: look for them, and fold those that are the same model.

Mirror images and relabelled components give every row the same likelihood, so one stands for all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.budget import Budget
from bayescop.inference.log_density import LogPosterior
from bayescop.inference.mode import (
    GRADIENTS_TO_MAXIMUM,
    Bounds,
    Mode,
    accuracies_for,
    find_maximum,
    find_mode,
)
from bayescop.progress import begin, conclude

#: Two points are the same model if the squares of their rows' differences sum to less than this.
#: That sum is about their squared distance in standard errors.
_SAME_MODEL = 4
#: A peak so far below the highest is not even measured.
_NEGLIGIBLE_DROP = 10


class Peak(NamedTuple):
    """A mode, and its share of the posterior by Laplace's method."""

    mode: Mode
    share: float


def find_peaks(
    exact: LogPosterior, starts: Sequence[Array], bounds: Bounds, sandwich: bool, budget: Budget
) -> list[Peak]:
    """Those that matter, the highest first. They are climbed from the starts, and from others."""
    first = find_mode(exact, starts[0], bounds, sandwich, budget)
    climbs = budget.check_seconds / (GRADIENTS_TO_MAXIMUM * exact.seconds)
    others = [*starts[1:], *_shuffled(exact, first.x, int(min(climbs, budget.restarts)))]
    others = [x for x in np.clip(others, *bounds) if np.isfinite(exact.value(x))] if others else []
    if not others:
        return [Peak(first, 1.0)]
    begin("Other peaks")
    accuracies = accuracies_for(exact, len(first.x), budget)
    with np.errstate(all="ignore"):
        maxima = [find_maximum(exact, x, bounds, accuracies, rough=True).x for x in others]
    rivals = _distinct(exact, [first.x, *maxima])
    new = sum(x is not first.x for x in rivals)
    conclude(f"{new or 'none'} from {len(others)} further starts")
    modes = [
        first if x is first.x else find_mode(exact, x, bounds, sandwich, budget) for x in rivals
    ]
    if len(modes) == 1:
        return [Peak(modes[0], 1.0)]
    # Rough climbs may have stopped short of a peak that is known already.
    distinct = _distinct(exact, [mode.x for mode in modes])
    modes = [mode for x in distinct for mode in modes if mode.x is x]
    modes = [modes[0], *(mode for mode in modes[1:] if mode.is_maximum)]
    masses = np.array([exact.value(mode.x) + np.linalg.slogdet(mode.root)[1] for mode in modes])
    shares = np.exp(masses - np.logaddexp.reduce(masses))
    shares[1:] *= shares[1:] >= budget.least_peak_share
    pairs = zip(modes, shares / shares.sum(), strict=True)
    return [Peak(mode, float(share)) for mode, share in pairs if share]


def _shuffled(exact: LogPosterior, x: Array, count: int) -> Iterator[Array]:
    """Starts in which the strong links are on other columns. Each column keeps its sign."""
    rng = np.random.default_rng(0)
    zeros = exact.zeros(len(x))
    signs = np.where(x < zeros, -1, 1)
    origin = np.nan_to_num(zeros)
    for _ in range(count):
        sizes = signs * (x - origin)
        for entries in exact.alike:
            rng.shuffle(sizes[entries])
        start = origin + signs * sizes
        if not np.allclose(start, x):
            yield start


def _distinct(exact: LogPosterior, points: Sequence[Array]) -> list[Array]:
    """The highest first. Of points that are the same model, the earliest stands for all."""
    kept = list[tuple[Array, Array]]()
    for x in points:
        rows = exact.row_values(x)
        if not any(np.sum((rows - other) ** 2) < _SAME_MODEL for _, other in kept):
            kept.append((x, rows))
    heights = np.nan_to_num([exact.value(x) for x, _ in kept], nan=-np.inf)
    order = np.argsort(-heights, kind="stable")
    return [kept[at][0] for at in order if heights[at] >= heights.max() - _NEGLIGIBLE_DROP]
