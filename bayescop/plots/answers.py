"""Each model's answer to a question of risk, beside their average."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from bayescop.plots.canvas import DATA, LINE, MODEL, axes_for, label_ticks
from bayescop.tables.captions import CAPTION

AVERAGE = "Average"
#: Intervals whose ends span this ratio are drawn on a logarithmic axis.
_WIDE = 10


def answers(table: pd.DataFrame, row: Any = None, ax: Any = None) -> Any:
    """Each model's estimate and interval, over the band of their average.

    Parameters
    ----------
    table
        From `Discovery.answers`.
    row
        If each answer has several rows: the one to draw, such as ``("CTE", 0.01)``; by default the
        first.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> found = bc.discover(bc.Gumbel(1.5).rvs(200, random_state=1), random_seed=1)
    >>> table = found.answers(lambda risk: risk.exceedance(above=0.99), draws=40)
    >>> bc.plots.answers(table).get_yticklabels()[0].get_text()
    'Average (100%)'
    """
    if not isinstance(table, pd.DataFrame) or "weight" not in table:
        raise TypeError("plots.answers takes the table that Discovery.answers returns.")
    words = table.attrs.get(CAPTION, "")
    if table.index.nlevels > 1:
        rows = table.index.droplevel(0).tolist()
        row = rows[0] if row is None else row
        if row not in rows:
            raise ValueError(f"The answers have no row {row!r}; their first is {rows[0]!r}.")
        table = table[[label == row for label in rows]]
        words = f"{' at '.join(map(str, row)) if isinstance(row, tuple) else row}: {words}"
    estimate, low, high = table.iloc[:, :3].to_numpy().T
    heights = np.arange(len(table))
    ax = axes_for(ax, (8, 1.4 + 0.32 * len(table)))
    ax.axvspan(low[0], high[0], color=MODEL, alpha=0.3, linewidth=0)
    colours = [DATA, *[LINE] * (len(table) - 1)]
    ax.hlines(heights, low, high, colours)
    ax.scatter(estimate, heights, 12 + 60 * table["weight"], colours, zorder=3)
    names = zip(table.index.get_level_values(0), table["weight"], strict=True)
    label_ticks(ax.yaxis, heights, [f"{name} ({weight:.0%})" for name, weight in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    if 0 < _WIDE * low.min() < high.max():
        ax.set_xscale("log")
    ax.set_xlabel(fill(words, 70), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
