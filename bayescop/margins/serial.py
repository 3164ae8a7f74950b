"""Find out whether rows depend on their neighbours, and cut them into blocks that do not."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayescop.arrays import Array, Indices
from bayescop.tables.times import read_dates

#: The chance at most that a table of independent rows is taken for a series.
_LEVEL = 1e-3
#: A row is compared with the means of so many rows before it.
_MEMORIES = 1, 5, 20
#: In a long table, a correlation must also be large enough to matter.
_LEAST_CORRELATION = 0.08
_LEAST_BLOCKS = 12
#: The length with the least squared error leaves a bias that narrows intervals, so take more.
_STRETCH = 1.5
#: So many of the series that depend most on their past set the length of the blocks.
_MOST_SERIES = 20


def find_blocks(u: pd.DataFrame) -> Indices | None:
    """Each row's block of neighbours, if the scores or their sizes are autocorrelated."""
    if len(u) < 2 * _LEAST_BLOCKS or u.empty:
        return None
    dates = read_dates(u.index)
    order = np.arange(len(u)) if dates is None else dates.argsort(kind="stable")
    normal = pd.DataFrame(ndtri(u.to_numpy()[order]))
    series = pd.concat([normal, (normal - normal.mean()).abs()], axis=1, ignore_index=True)
    if dates is None and _is_sorted(normal):
        return None
    if not _is_autocorrelated(_centred(series)):
        return None
    if dates is None and not _is_autocorrelated(_centred(_less_drift(series))):
        return None
    length = _block_length(_centred(series))
    blocks = np.arange(len(u)) * (len(u) // length) // len(u)
    return np.asarray(blocks[order.argsort()])


def _is_sorted(scores: pd.DataFrame) -> bool:
    """Whether a column rises or falls through the rows, if only within a few groups."""
    signs = np.sign(scores.ffill().diff())
    steps = signs.abs().sum()
    return bool(((signs.sum().abs() >= 0.85 * steps) & (steps >= 10)).any())


def _less_drift(series: pd.DataFrame) -> pd.DataFrame:
    """Less a running median, which takes out the trends and jumps that sorting a table leaves."""
    window = max(21, len(series) // 10) | 1
    return series - series.rolling(window, min_periods=1, center=True).median()


def _centred(series: pd.DataFrame) -> Array:
    """With mean 0 and variance 1, and zeros in the gaps and in a series that does not vary."""
    deviations = series.std()
    return np.nan_to_num((series - series.mean()) / deviations.where(deviations > 1e-9))


def _is_autocorrelated(series: Array) -> bool:
    """Test the products of each row with those before it: by series, and summed over all.

    Each sum is scaled by its own squares, so one run of rare values cannot make it large (de la
    Peña, Lai and Shao, 2009). The level is shared out among the tests.
    """
    count = series.shape[1]
    limits = -ndtri(_LEVEL / (2 * len(_MEMORIES)) / np.r_[np.full(count, count), 1])
    totals = np.vstack([np.zeros(count), series.cumsum(axis=0)])
    for memory in _MEMORIES:
        products = series[memory:] * (totals[memory:-1] - totals[: -memory - 1]) / memory
        products = np.c_[products, products.mean(axis=1)]
        statistics = products.sum(axis=0) / np.sqrt((products**2).sum(axis=0) + 1e-12)
        matters = products.mean(axis=0) * np.sqrt(memory) > _LEAST_CORRELATION
        if ((statistics > limits) & matters).any():
            return True
    return False


def _block_length(series: Array) -> int:
    """From the rule of Politis and White (2004), for the series with the longest memory."""
    from arch.bootstrap import optimal_block_length  # Here, because it is slow to import.

    correlations = (series[1:] * series[:-1]).mean(axis=0)
    chosen = series[:, np.argsort(-correlations)[:_MOST_SERIES]]
    with np.errstate(all="ignore"):
        lengths = optimal_block_length(chosen)["circular"]
    return int(np.clip(np.ceil(_STRETCH * lengths.quantile(0.9)), 2, len(series) // _LEAST_BLOCKS))
