"""Measures of dependence in the joint tails, of data or of a model (Krupskii and Joe, 2015)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayescop.base.copula import BaseCopula, Seed
from bayescop.base.measures import corners_of, midpoint_scores, read_weight, tail_correlations
from bayescop.base.structure import Tails, Weight
from bayescop.checks.replicates import resample
from bayescop.fitting.result import Fit
from bayescop.margins.serial import find_blocks
from bayescop.margins.suspects import refuse_codes
from bayescop.options import read_count
from bayescop.tables.read import read_table, require_width


def tail_weighted(
    data: Any, power: float = 6, p: float = 0.5, *, weight: Weight | None = None
) -> Tails:
    """The lower and upper tail-weighted dependence of each pair, as two labelled matrices.

    The lower measure is the correlation of ``(1 - U / p) ** power`` for two variables, given that
    both are below `p`. The upper one is the same of ``1 - U``. A pair with fewer than three rows in
    a joint tail gets NaN.

    A column that moves against most others is turned first, from U to 1 - U. So for a stock and the
    VIX, the lower measure is that of falls of the stock with rises of the VIX. Of a pair that is
    negatively dependent even then, or that stands alone, the later column is turned.

    Parameters
    ----------
    data
        A table, whose scores are (rank - 0.5) / n; or a copula or a fit, for the model's values.
    power
        The higher it is, the more the far tail counts.
    p
        The share of each margin in its tail, at most 0.5.
    weight
        A rising function on (0, 1), for NumPy arrays, in place of the power.

    Returns
    -------
    Tails
        The matrices `lower` and `upper`, with a row and a column per variable, as DataFrames.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.Gumbel(2)
    >>> lower, upper = bc.tail_weighted(copula.rvs(50_000, random_state=1))
    >>> print(upper.loc[0, 1].round(1), bc.tail_weighted(copula).upper.loc[0, 1].round(1))
    0.7 0.7
    """
    if isinstance(data, Fit):
        tails = data.copula.tail_weighted(power, p, weight=weight)
        names = data.u.columns
    elif isinstance(data, BaseCopula):
        tails = data.tail_weighted(power, p, weight=weight)
        names = None
        if tails.lower.ndim > 2:
            raise ValueError(f"{data!r} varies by row. Its own method tail_weighted takes that.")
    else:
        rising = read_weight(power, p, weight)
        ranked = _scores_of(data)
        scores, names = ranked.to_numpy(), ranked.columns
        tails = tail_correlations(scores, rising, p, corners_of(scores))
    return Tails(*(pd.DataFrame(np.clip(tail, -1, 1), names, names) for tail in tails))


def _scores_of(data: Any) -> pd.DataFrame:
    table = read_table(data, gaps=True)
    require_width(len(table.columns))
    refuse_codes(table)
    return pd.DataFrame(midpoint_scores(table.values), table.rows, table.columns)


def tail_weighted_stderr(
    data: Any,
    power: float = 6,
    p: float = 0.5,
    *,
    weight: Weight | None = None,
    replicates: int = 200,
    random_seed: Seed = 0,
) -> Tails:
    """The standard errors of a table's `tail_weighted` measures, by a bootstrap of its rows.

    Each resample is ranked anew, so they allow for the noise of the ranks.

    Parameters
    ----------
    data
        A table. Rows that depend on their neighbours are resampled in blocks.
    power, p, weight
        As in `tail_weighted`.
    replicates
        The number of resamples.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    Tails
        The matrices `lower` and `upper`, with a row and a column per variable, as DataFrames.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.Gaussian(0.5).rvs(400, random_state=1)
    >>> print(bc.tail_weighted_stderr(u).lower.loc[0, 1].round(1))
    0.1
    """
    rising = read_weight(power, p, weight)
    ranked = _scores_of(data)
    scores, names = ranked.to_numpy(), ranked.columns
    rng = np.random.default_rng(random_seed)
    corners = corners_of(scores)
    blocks = find_blocks(ranked)
    count, total, squares = np.zeros((3, 2, len(names), len(names)))
    for _ in range(read_count(replicates, "replicates", 2)):
        measures = np.array(tail_correlations(resample(scores, blocks, rng), rising, p, corners))
        count += np.isfinite(measures)
        total += np.nan_to_num(measures)
        squares += np.nan_to_num(measures) ** 2
    count[count < replicates / 2 + 1] = np.nan
    variances = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return Tails(*(pd.DataFrame(np.sqrt(tail), names, names) for tail in variances))


def conditional_spearman(data: Any) -> Tails:
    """The correlations of uniform scores, given that both are below their medians, or above.

    Columns are turned as in `tail_weighted`.

    Parameters
    ----------
    data
        A table; or a copula or a fit, for the model's values.

    Returns
    -------
    Tails
        The matrices `lower` and `upper`, with a row and a column per variable, as DataFrames.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.conditional_spearman(bc.Gumbel(2)).upper.loc[0, 1].round(2))
    0.55
    """
    return tail_weighted(data, power=1)


def semi_correlations(data: Any) -> Tails:
    """The correlations of normal scores, given that both are negative, or both positive.

    Columns are turned as in `tail_weighted`.

    Parameters
    ----------
    data
        A table; or a copula or a fit, for the model's values.

    Returns
    -------
    Tails
        The matrices `lower` and `upper`, with a row and a column per variable, as DataFrames.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.semi_correlations(bc.Gumbel(2)).upper.loc[0, 1].round(2))
    0.67
    """
    return tail_weighted(data, weight=lambda x: -ndtri((1 - x) / 2))
