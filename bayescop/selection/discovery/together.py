"""How sure it is that two variables share a group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array, Indices
from bayescop.fitting.result import Fit
from bayescop.margins.scores import Scores
from bayescop.selection.discovery.gaussian import GroupSearch, screening_correlation

_RESAMPLES = 50
_DRAWS = 400
#: Each resample's search starts from so many of the data's best partitions.
_STARTS = 3


def share_together(partitions: Sequence[Indices] | Indices) -> Array:
    """The share of some partitions in which each pair has one group."""
    return np.asarray(sum(numbers[:, None] == numbers for numbers in partitions) / len(partitions))


def strongest_factors(parameters: Mapping[str, xr.DataArray]) -> Indices:
    """The number of each variable's, perhaps in each draw.

    Beneath a shock, a variable that moves against a factor's others is no member of their group.
    """
    loadings = parameters["loadings"].to_numpy()
    if "shock_rho" not in parameters:
        return np.asarray(abs(loadings).argmax(axis=-1))
    turned = loadings * np.sign(parameters["shock_rho"].to_numpy())[..., None]
    return np.asarray((turned * np.sign((turned**3).sum(axis=-2, keepdims=True))).argmax(axis=-1))


def on_one_factor(fit: Fit, seed: int) -> Array:
    """The posterior probability that each pair loads most on the same free factor."""
    return share_together(strongest_factors(fit.draws(_DRAWS, seed)))


def in_resamples(scores: Scores, labels: Sequence[Any], are_given: bool, seed: int) -> Array:
    """The share of resampled tables in which the search for groups puts each pair together.

    Each resample is a Gaussian factor model's, nested or bi-factor as suits these labels best.
    """
    rng = np.random.default_rng(seed)
    numbers = pd.factorize(pd.Series(labels))[0]
    points, rows = scores.logits, len(scores.u)
    observed = screening_correlation(points)

    def misfit(has_common: bool) -> float:
        partition = GroupSearch(observed, rows, has_common).refine(numbers)
        return partition.criterion if partition else np.inf

    has_common = min(False, True, key=misfit)
    others = [] if are_given else GroupSearch(observed, rows, has_common).ranked()[:_STARTS]
    starts = [numbers, *(partition.numbers for partition in others)]
    clusters = np.arange(rows) if scores.clusters is None else scores.clusters
    count = clusters.max() + 1
    partitions = []
    for _ in range(_RESAMPLES):
        copies = np.bincount(rng.integers(count, size=count), minlength=count)[clusters]
        search = GroupSearch(screening_correlation(points.repeat(copies, axis=0)), rows, has_common)
        found = search.ranked(starts)
        partitions.append(found[0].numbers if found else numbers)
    return share_together(partitions)
