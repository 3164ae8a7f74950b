"""The figure of a search's groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array, from_pairs
from bayescop.plots.canvas import DATA, grid_for, label_ticks, matrix_side

#: A probability that is nearer than this to a half gets a dot.
_DOUBTFUL = 0.45
_POINTS_PER_INCH = 72
_WIDEST_DOT = 16


def groups_and_residuals(
    rho: pd.DataFrame, columns: pd.Index, labels: Sequence[Any], together: Array, axes: Any
) -> Any:
    """That of `Discovery.plot`, from a tail check's rows of Spearman's rho for each pair."""
    codes = pd.factorize(pd.Series(labels))[0]
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    side = matrix_side(len(columns))
    panels = grid_for(axes, (1, 2), (2 * side + 1.5, side))[0]
    tables = {
        "Spearman's rho": rho["observed"],
        "Data minus model": rho["observed"] - rho["predicted"],
    }
    for ax, (title, values) in zip(panels, tables.items(), strict=True):
        matrix = from_pairs(values.to_numpy(), len(order))[np.ix_(order, order)]
        np.fill_diagonal(matrix, np.nan)
        reach = max(values.abs().max(), 0.2)
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach)
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
        for start, stop in zip(np.r_[0, ends] - 0.5, ends - 0.5, strict=False):
            corners = np.array([start, stop, stop, start, start, stop])
            ax.plot(corners[:-1], corners[1:], color=DATA, linewidth=1)
        label_ticks(ax.xaxis, range(len(order)), columns[order], rotation=90, fontsize=8)
        label_ticks(ax.yaxis, range(len(order)), columns[order], fontsize=8)
        ax.set_title(title)
    chances = together[np.ix_(order, order)]
    rows, others = np.nonzero(abs(chances - 0.5) < _DOUBTFUL)
    if len(rows):
        width = 0.8 * _POINTS_PER_INCH * side / len(order)
        areas = chances[rows, others] * min(0.6 * width, _WIDEST_DOT) ** 2
        panels[0].scatter(others, rows, areas, DATA, edgecolors="white", linewidths=0.4)
        panels[0].set_xlabel("Dots: the chance of one group, where that is in doubt", fontsize=9)
    return panels
