"""Figures through time."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.fitting.result import Fit, require_fit
from bayescop.plots.canvas import ALARM, DATA, LINE, MODEL, axes_for
from bayescop.plots.moving import against_covariate
from bayescop.tables.columns import per_column
from bayescop.tables.times import read_dates


def _times(rows: pd.Index) -> Any:
    dates = read_dates(rows)
    return np.arange(len(rows)) if dates is None else dates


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
    for number, level in enumerate(levels):
        is_last = number == len(levels) - 1
        limits = forecasts["VaR", level].to_numpy()
        hits = outcomes > limits if level > 0.5 else outcomes < limits
        ax.plot(
            times, limits, color=LINE if is_last else MODEL, linewidth=1, label=f"VaR at {level:g}"
        )
        style = {"color": ALARM, "marker": "D"} if is_last else {"color": DATA, "marker": "o"}
        ax.plot(times[hits], outcomes[hits], linewidth=0, ms=3, label=f"{hits.sum()} hits", **style)
    ax.set_ylabel("Portfolio")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
