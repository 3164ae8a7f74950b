"""The figure of a tail check."""

from typing import Any

import numpy as np
import pandas as pd

_TITLES = {
    "rho": "Spearman's rho",
    "lower": "Lower tail",
    "upper": "Upper tail",
    "asymmetry": "Lower minus upper",
}
_MODEL, _INSIDE, _OUTSIDE = "#8fb8de", "#222222", "#d1410c"
_MOST_LABELS = 60


def plot_intervals(groups: pd.DataFrame, variables: pd.DataFrame, prob: float, axes: Any) -> Any:
    """One panel per measure, from two summaries of a tail check; the groups come first."""
    import matplotlib.pyplot as plt  # Here, so that importing the library picks no backend.

    counts = [len(table.loc["rho"]) for table in (groups, variables)]
    heights = np.r_[np.arange(counts[0]), counts[0] + 0.6 + np.arange(counts[1])]
    own_figure = axes is None
    if own_figure:
        size = (11, 1.8 + 0.24 * min(len(heights), _MOST_LABELS))
        axes = plt.subplots(1, len(_TITLES), sharey=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(_TITLES):
        raise ValueError(f"axes must hold {len(_TITLES)} axes, one per measure, not {len(axes)}.")

    for ax, (measure, title) in zip(axes, _TITLES.items(), strict=True):
        rows = pd.concat([groups.loc[measure], variables.loc[measure]])
        observed, _, low, high, _ = rows.to_numpy().T
        outside = (observed < low) | (observed > high)
        label = f"{100 * prob:g}% of replicates"
        ax.hlines(heights, low, high, color=_MODEL, linewidth=5, label=label)
        ax.plot(observed[~outside], heights[~outside], "o", color=_INSIDE, ms=4, label="Data")
        ax.plot(
            observed[outside], heights[outside], "D", color=_OUTSIDE, ms=4.5, label="Data, outside"
        )
        ax.axhline(counts[0] - 0.2, color="0.8", linewidth=0.8)
        ax.set(title=title, xlabel="Mean over pairs", ylim=(heights[-1] + 0.7, -0.7))
        ax.spines[["top", "right"]].set_visible(False)

    shown = slice(None, None, -(-len(heights) // _MOST_LABELS))
    axes[0].set_yticks(heights[shown], list(map(str, rows.index))[shown], parse_math=False)
    if own_figure:
        legend = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    return axes
