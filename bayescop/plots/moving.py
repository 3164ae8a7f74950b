"""The figure of a dependence that moves with covariates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array
from bayescop.fitting.result import Fit
from bayescop.notices import listing
from bayescop.options import interval_ends
from bayescop.plots.canvas import axes_for
from bayescop.tables.covariates import Covariates
from bayescop.tables.times import read_dates

_DRAWS = 400
_POINTS = 60
#: Up to so many values of a covariate are shown apart.
_LEVELS = 12


def against_covariate(fit: Fit, covariates: Covariates, name: Any, prob: float, ax: Any) -> Any:
    """That of `plots.dependence`. Thin lines are the single entries."""
    ends = [*interval_ends(prob).values()]
    names = covariates.of_dependence
    name = names[0] if name is None else name
    if name not in names:
        raise ValueError(f"against must be among {listing(map(repr, names))}, not {name!r}.")
    grid, are_levels = _grid(covariates, name)
    rows = _typical_row(covariates.frame).iloc[[0] * len(grid)].reset_index(drop=True)
    rows[name] = grid
    draws = fit.draws(_DRAWS, 0, covariates=rows)
    ax = axes_for(ax, (7, 4))
    x = np.arange(len(grid)) if are_levels else grid
    for number, (label, strengths) in enumerate(_strengths(draws).items()):
        colour = f"C{number}"
        means = strengths.mean(axis=2)
        low, high = np.quantile(means, ends, axis=0)
        ax.plot(x, strengths.mean(axis=0), color=colour, linewidth=0.6, alpha=0.35)
        ax.plot(x, means.mean(axis=0), "o" if are_levels else "-", color=colour, label=label)
        if are_levels:
            ax.vlines(x, low, high, color=colour)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    if are_levels:
        ax.set_xticks(x, map(str, grid), parse_math=False)
    ax.set_xlabel(str(name), parse_math=False)
    ax.set_ylabel(f"Mean strength, with {100 * prob:g}% interval")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def _grid(covariates: Covariates, name: Any) -> tuple[pd.Index, bool]:
    """Some of a covariate's values, and whether they are its levels."""
    values = pd.Index(covariates.frame[name].drop_duplicates())
    dates = read_dates(values)
    if dates is None:
        if len(values) <= _LEVELS or values.dtype.kind not in "iuf":
            return values.sort_values(), True
        return values.sort_values()[:: 1 + len(values) // _POINTS], False
    first = dates.min()
    if "years(" not in str(covariates.dependence):  # Without a trend, one year shows it all.
        first = max(first, dates.max() - pd.DateOffset(years=1))
    return pd.date_range(first, dates.max(), 6 * _POINTS), False


def _typical_row(frame: pd.DataFrame) -> pd.DataFrame:
    def typical(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "iufM":
            return column.sort_values().iloc[[len(column) // 2]].reset_index(drop=True)
        return column.mode().iloc[:1]

    return pd.DataFrame({name: typical(column) for name, column in frame.items()})


def _strengths(draws: dict[str, xr.DataArray]) -> dict[str, Array]:
    """Of each kind that moves, as (draws, rows, entries); turned so as to be positive on average.

    A column's loadings on several factors count by their length.
    """
    found = {}
    for name, values in draws.items():
        if name.endswith(("tau", "loadings", "corr")) and values.std("row").max() > 1e-9:
            each = values.to_numpy()
            if values.sizes.get("factor", 1) > 1:
                each = np.linalg.norm(each, axis=-1)
            each = each.reshape(*each.shape[:2], -1)
            each = each[..., np.isfinite(each).all(axis=(0, 1))]
            found[name] = each * np.sign(each.mean(axis=(0, 1))) if each.shape[2] > 1 else each
    return found
