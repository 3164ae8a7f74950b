"""The groups of ArviZ that hold scores: the observed ones, and their replicates."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.measures import reorder_like
from bayescop.base.specification import Specification, UnknownValues
from bayescop.bayes.lazy import lazy
from bayescop.bayes.model import COLUMN, OBSERVED, ROW, Dimensions

#: Any one column of scores is uniform, but the spread and skew of a row's mean show the dependence.
MEAN_SCORE = "mean_score"


def observed_group(u: pd.DataFrame) -> xr.Dataset:
    """The scores that are fitted."""
    scores = u.to_numpy()
    variables = {OBSERVED: ((ROW, COLUMN), scores), MEAN_SCORE: ((ROW,), _row_means(scores))}
    return Dimensions(u).label(variables)


def predictive_group(
    specification: Specification,
    u: pd.DataFrame,
    draws: Callable[[], UnknownValues],
    chains: int,
    chosen: range,
) -> xr.Dataset:
    """For the chosen draws of each chain, a replicate that has the data's ties and gaps."""
    shape = chains, len(chosen)
    scores = u.to_numpy()

    @cache
    def replicates() -> Array:
        rng = np.random.default_rng(0)
        flat = {unknown: np.concatenate(values[:, chosen]) for unknown, values in draws().items()}
        ordered = np.sort(scores, axis=0)
        each = []
        for arguments in specification.each_draw(flat, chains * len(chosen)):
            simulated = specification.structure.simulate_order(rng, len(u), arguments)
            each.append(reorder_like(ordered, simulated + 0 * scores))
        return np.reshape(each, (*shape, *u.shape))

    means = lazy((*shape, len(u)), lambda: _row_means(replicates()))
    variables = {
        OBSERVED: (("chain", "draw", ROW, COLUMN), lazy((*shape, *u.shape), replicates)),
        MEAN_SCORE: (("chain", "draw", ROW), means),
    }
    return Dimensions(u).label(variables).assign_coords(chain=range(chains), draw=chosen)


def _row_means(scores: Array) -> Array:
    """A gap counts as the middle of its column."""
    return np.asarray(np.nan_to_num(scores, nan=0.5).mean(axis=-1))
