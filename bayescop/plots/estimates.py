"""Estimates with their intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayescop.base.axes import FACTOR
from bayescop.fitting.result import name_fits
from bayescop.notices import listing
from bayescop.plots.canvas import MOST_LABELS, axes_for, label_ticks


@runtime_checkable
class Result(Protocol):
    """A `Fit` or a `StructureAnalysis`."""

    method: str

    def summary(self, prob: float = ...) -> pd.DataFrame: ...


_MARKERS = "osD^v<>"


def loadings(
    fits: Result | Sequence[Result] | Mapping[Any, Result],
    parameter: str | None = None,
    prob: float = 0.9,
    ax: Any = None,
    *,
    factor: int | None = None,
) -> Any:
    """A parameter of each variable with its interval, for several fits side by side.

    Parameters
    ----------
    fits
        A fit or a structure analysis, a list of them, or a dict of them by name.
    parameter
        Its name in `Fit.params`. By default it is the longest of the first fit's taus.
    prob
        The probability of the intervals.
    ax
        The axes to draw on.
    factor
        Of a matrix of loadings, show only this factor's, counted from 1.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Frank([3, 5, 8])).rvs(300, random_state=1)
    >>> fits = [bc.fit(bc.FactorCopula(bc.Frank()), u, method) for method in ("laplace", "mpl")]
    >>> bc.plots.loadings(fits).get_xlabel()
    'tau, with 90% intervals'
    """
    tables = {
        name: fit.summary(prob) for name, fit in name_fits(fits, "plots.loadings", Result).items()
    }
    sizes = next(iter(tables.values())).groupby("parameter", sort=False).size()
    parameter = parameter or max(sizes.index, key=lambda name: (name.endswith("tau"), sizes[name]))
    for name, table in tables.items():
        known = table.index.unique("parameter")
        if parameter not in known:
            raise ValueError(f"The fit {name!r} estimates {listing(known, 20)}, not {parameter!r}.")
    blocks = [table.xs(parameter) for table in tables.values()]
    if factor is not None:
        blocks = [_of_factor(block, factor) for block in blocks]
        parameter = f"{parameter} on factor {factor}"
    # A label that repeats gets a line each time.
    keys = [
        list(zip(b.index, b.groupby(level=0, sort=False).cumcount(), strict=True)) for b in blocks
    ]
    lines = {key: line for line, key in enumerate(dict.fromkeys(k for own in keys for k in own))}
    ax = axes_for(ax, (6.5, 1.6 + (0.16 + 0.08 * len(blocks)) * min(len(lines), MOST_LABELS)))
    handles = []
    for number, (block, own) in enumerate(zip(blocks, keys, strict=True)):
        heights = np.array([lines[key] for key in own]) + 0.7 * ((number + 0.5) / len(blocks) - 0.5)
        estimate, _, low, high = block.iloc[:, :4].to_numpy().T
        handles += ax.plot(estimate, heights, _MARKERS[number % len(_MARKERS)], ms=4)
        ax.hlines(heights, low, high, color=handles[-1].get_color())
    label_ticks(ax.yaxis, range(len(lines)), [label for label, _ in lines])
    ax.set(xlabel=f"{parameter}, with {100 * prob:g}% intervals", ylim=(len(lines) - 0.5, -0.5))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", color="0.92")
    legend = ax.legend(
        handles, map(str, tables), loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def _of_factor(block: pd.DataFrame, factor: int) -> pd.DataFrame:
    """The rows of one factor, labelled by their variables alone."""
    ending = f", {FACTOR} {factor}"
    own = block[block.index.astype(str).str.endswith(ending)]
    if own.empty:
        raise ValueError(f"There are no estimates for factor {factor!r}; factors count from 1.")
    return own.set_axis(own.index.str.removesuffix(ending))


def inner_curve(
    band: pd.DataFrame, by_link: pd.DataFrame, prob: float, prob_rising: float, ax: Any
) -> Any:
    """The figure of `InnerDependence.plot`, from its summary and each family's mean."""
    mean, low, high = band.to_numpy().T
    ax = axes_for(ax, (8, 4))
    ax.fill_between(band.index, low, high, alpha=0.3, linewidth=0, label=f"{prob:.0%} band")
    ax.plot(band.index, mean, label="Mean", linewidth=2)
    if by_link.shape[1] > 1:
        for name, curve in by_link.loc[band.index[0] : band.index[-1]].items():
            ax.plot(curve, "--", linewidth=1, label=name)
    ax.set(xlim=(0, 1), xlabel="Factor t", ylabel="Kendall's tau of the inner copula")
    ax.set_title(f"Probability that it rises: {prob_rising:.2f}")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
