"""The figures of a tail check."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayescop.notices import listing
from bayescop.plots.canvas import (
    ALARM,
    DATA,
    LINE,
    MODEL,
    MOST_LABELS,
    axes_for,
    grid_for,
    label_ticks,
)

_TITLES = {
    "rho": "Spearman's rho",
    "lower": "Lower tail",
    "upper": "Upper tail",
    "asymmetry": "Lower minus upper",
}
_EVENTS = {"pair": "two variables", "most": "most variables"}


class TailCheck(Protocol):
    """What these figures read of a `bayescop.TailCheck`."""

    @property
    def turned(self) -> list[Any]: ...

    def summary(self, by: str = ..., prob: float = ...) -> pd.DataFrame: ...

    def exceedances(self, prob: float = ...) -> pd.DataFrame: ...


def tail_intervals(check: TailCheck, prob: float = 0.95, axes: Any = None) -> Any:
    """Each measure's predictive intervals and observed values: overall, by group and by variable.

    Parameters
    ----------
    check
        The result of `bayescop.tail_check`.
    prob
        The probability of the intervals.
    axes
        Four axes, one per measure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> fit = bc.fit(bc.Frank(), bc.Clayton(2).rvs(300, random_state=1), "mpl")
    >>> len(bc.plots.tail_intervals(bc.tail_check(fit, replicates=100)))
    4
    """
    _require_check(check)
    groups = check.summary("group", prob)
    variables = check.summary("variable", prob)
    counts = [len(table.loc["rho"]) for table in (groups, variables)]
    heights = np.r_[np.arange(counts[0]), counts[0] + 0.6 + np.arange(counts[1])]
    size = (11, 1.8 + 0.24 * min(len(heights), MOST_LABELS))
    panels = grid_for(axes, (1, len(_TITLES)), size, sharey=True)[0]
    for ax, (measure, title) in zip(panels, _TITLES.items(), strict=True):
        rows = pd.concat([groups.loc[measure], variables.loc[measure]])
        observed, _, low, high, _ = rows.to_numpy().T
        ax.hlines(heights, low, high, color=MODEL, linewidth=5, label=_band(prob))
        _mark_data(ax, observed, heights, _outside(rows))
        ax.axhline(counts[0] - 0.2, color="0.8", linewidth=0.8)
        ax.set(title=title, xlabel="Mean over pairs", ylim=(heights[-1] + 0.7, -0.7))
    label_ticks(panels[0].yaxis, heights, [*groups.loc["rho"].index, *_variable_labels(check)])
    if axes is None:
        legend = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    return panels


def tail_heatmap(
    check: TailCheck, measure: str | None = None, prob: float = 0.95, ax: Any = None
) -> Any:
    """Observed minus predicted for each pair. A dot marks a pair outside its interval.

    Parameters
    ----------
    check
        The result of `bayescop.tail_check`.
    measure
        One of its measures. By default the lower tail is below the diagonal, and the upper above.
    prob
        The probability of the intervals.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> fit = bc.fit(bc.Frank(), bc.Clayton(2).rvs(300, random_state=1), "mpl")
    >>> bc.plots.tail_heatmap(bc.tail_check(fit, replicates=100), "rho").get_title()
    "Spearman's rho"
    """
    _require_check(check)
    if measure not in (None, *_TITLES):
        raise ValueError(f"measure must be among {listing(map(repr, _TITLES))}, not {measure!r}.")
    table = check.summary("pair", prob)
    # A pair's rho has its sign in the data, as if no column were turned.
    names = (
        check.summary("variable").loc["rho"].index if measure == "rho" else _variable_labels(check)
    )
    side = 4 + min(len(names), MOST_LABELS) / 8
    ax = axes_for(ax, (side, side - 1))
    gaps = np.full((len(names), len(names)), np.nan)
    above = np.triu_indices(len(names), 1)
    for own, (i, j) in (measure or "lower", above[::-1]), (measure or "upper", above):
        rows = table.loc[own]
        gaps[i, j] = rows["observed"] - rows["predicted"]
        outside = _outside(rows)
        ax.plot(
            j[outside],
            i[outside],
            "o",
            color=DATA,
            mec="white",
            mew=0.5,
            ms=min(5, 80 / len(names)),
        )
    reach = max(np.nan_to_num(abs(gaps)).max(), 0.05)
    image = ax.imshow(gaps, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label="Data minus model", shrink=0.8)
    ax.plot([-0.5, len(names) - 0.5], [-0.5, len(names) - 0.5], color="0.6", linewidth=0.8)
    label_ticks(ax.xaxis, range(len(names)), names, rotation=90)
    label_ticks(ax.yaxis, range(len(names)), names)
    ax.set_xlabel("Dots mark pairs outside their predictive intervals")
    ax.set_title(_TITLES[measure] if measure else "Lower tail below the diagonal, upper tail above")
    return ax


def exceedances(check: TailCheck, event: str = "pair", prob: float = 0.95, axes: Any = None) -> Any:
    """How often variables lie together in the outer share q of their tails, relative to q.

    Under tail dependence the curve levels off above zero as q falls.

    Parameters
    ----------
    check
        The result of `bayescop.tail_check`.
    event
        ``"pair"`` for two variables, averaged over all pairs, or ``"most"`` for more than half.
    prob
        The probability of the band.
    axes
        Two axes, for the lower and the upper tail.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> fit = bc.fit(bc.Frank(), bc.Clayton(2).rvs(300, random_state=1), "mpl")
    >>> [ax.get_title() for ax in bc.plots.exceedances(bc.tail_check(fit, replicates=100))]
    ['Lower tail', 'Upper tail']
    """
    _require_check(check)
    if event not in _EVENTS:
        raise ValueError(f"event must be among {listing(map(repr, _EVENTS))}, not {event!r}.")
    table = check.exceedances(prob)
    panels = grid_for(axes, (1, 2), (9, 3.8), sharey=True)[0]
    for ax, tail in zip(panels, ("lower", "upper"), strict=True):
        rows = table.xs(tail).xs(event)
        q = rows.index.to_numpy()
        draw_band(ax, q, rows.div(q, axis=0), prob)
        ax.set(title=_TITLES[tail], xlabel="Share q of each tail", xscale="log")
        ax.set_xticks(q, [f"{level:g}" for level in q])
        ax.minorticks_off()
    panels[0].set_ylabel(f"P({_EVENTS[event]} in the tail) / q")
    panels[1].legend(frameon=False)
    return panels


def draw_band(ax: Any, x: Any, rows: pd.DataFrame, prob: float) -> None:
    """The rows of a check's table along x: the model's mean and interval, and the data."""
    observed, predicted, low, high, _ = rows.to_numpy().T
    ax.fill_between(x, low, high, color=MODEL, alpha=0.6, linewidth=0, label=_band(prob))
    ax.plot(x, predicted, color=LINE, label="Model")
    _mark_data(ax, x, observed, _outside(rows))


def _require_check(check: object) -> None:
    if not hasattr(check, "exceedances"):
        kind = type(check).__name__
        raise TypeError(f"This figure takes the result of bayescop.tail_check, not a {kind}.")


def _variable_labels(check: TailCheck) -> list[Any]:
    names = check.summary("variable").loc["rho"].index
    return [f"{name} (turned)" if name in check.turned else name for name in names]


def _band(prob: float) -> str:
    return f"{100 * prob:g}% of replicates"


def _outside(rows: pd.DataFrame) -> Any:
    observed, _, low, high, _ = rows.to_numpy().T
    return (observed < low) | (observed > high)


def _mark_data(ax: Any, x: Any, y: Any, outside: Any) -> None:
    ax.plot(x[~outside], y[~outside], "o", color=DATA, ms=4, label="Data")
    ax.plot(x[outside], y[outside], "D", color=ALARM, ms=4.5, label="Data, outside")
    ax.spines[["top", "right"]].set_visible(False)
