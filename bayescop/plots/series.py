"""Figures through time."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter

from bayescop.fitting.result import Fit, require_fit
from bayescop.plots.canvas import DATA, axes_for
from bayescop.plots.moving import against_covariate
from bayescop.tables.columns import per_column
from bayescop.tables.times import read_dates


def _times(rows: pd.Index) -> Any:
    dates = read_dates(rows)
    return np.arange(len(rows)) if dates is None else dates


def _shorten_dates(ax: Any, times: Any) -> None:
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def dependence(
    fit: Fit, groups: Any = None, prob: float = 0.9, ax: Any = None, *, against: Any = None
) -> Any:
    """The mean correlation of a `Dynamic` copula through time, with its band.

    For a fit with ``dependence=``, it is the mean tau or loading of each kind against a covariate.
    The other covariates are at their medians or commonest levels.

    Parameters
    ----------
    fit
        The fit of a `Dynamic` copula, or one with ``dependence=``.
    groups
        A label per column, as a list or a dict by column name, for a line within each group too.
    prob
        The probability of the bands.
    ax
        The axes to draw on.
    against
        That covariate's name; by default the formula's first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.Dynamic(bc.EllipticalFactorCopula(0.7, dim=5), 0.05, 0.95).rvs(500, 1)
    >>> bc.plots.dependence(bc.fit(bc.Dynamic(bc.EllipticalFactorCopula()), u, "mpl")).get_ylabel()
    'Mean correlation, with 90% band'
    """
    require_fit(fit, "plots.dependence")
    covariates = fit.record.scores.covariates
    if covariates and covariates.dependence:
        if groups is not None:
            raise TypeError("groups= is for a Dynamic copula. This figure shows each column.")
        return against_covariate(fit, covariates, against, prob, ax)
    sets: dict[Any, Any] = {"All pairs": None}
    if groups is not None:
        labels = pd.Series(per_column(groups, fit.u.columns, "groups"))
        sets |= {
            label: own for label, own in labels.groupby(labels).indices.items() if len(own) > 1
        }
    tables = [fit.dependence(own, prob=prob, random_seed=0) for own in sets.values()]
    ax = axes_for(ax, (9, 3.8))
    times = _times(fit.u.index)
    lines = []
    for number, table in enumerate(tables):
        estimate, low, high = table.to_numpy().T
        lines += ax.plot(times, estimate, linewidth=1, color=f"C{number - 1}" if number else DATA)
        ax.fill_between(times, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
    _shorten_dates(ax, times)
    ax.set_ylabel(f"Mean correlation, with {100 * prob:g}% band")
    ax.spines[["top", "right"]].set_visible(False)
    if len(sets) > 1:
        legend = ax.legend(
            lines, map(str, sets), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def backtest(forecasts: pd.DataFrame, ax: Any) -> Any:
    """That of `Backtest.plot`."""
    ax = axes_for(ax, (9, 3.8))
    times = _times(forecasts.index)
    outcomes = forecasts["outcome"].to_numpy()
    ax.plot(times, outcomes, ".", color="0.65", ms=2.5, label="Outcome")
    levels = sorted(forecasts["VaR"].columns, key=lambda level: -min(level, 1 - level))
    for number, (level, marker) in enumerate(zip(levels, cycle("oDs^v"))):
        limits = forecasts["VaR", level].to_numpy()
        hits = outcomes > limits if level > 0.5 else outcomes < limits
        colour = f"C{number}"
        ax.plot(times, limits, color=colour, linewidth=1, label=f"VaR at {level:g}")
        ax.plot(times[hits], outcomes[hits], marker, color=colour, ms=4, label=f"{hits.sum()} hits")
    _shorten_dates(ax, times)
    ax.set_ylabel("Portfolio")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
