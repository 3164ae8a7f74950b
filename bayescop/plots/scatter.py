"""Normal scores, pair by pair, under the model's contours."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.special import expit, ndtri

from bayescop.arrays import Array
from bayescop.base.structure import in_turn
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.fitting.result import Fit
from bayescop.margins.reading import to_scores
from bayescop.notices import listing
from bayescop.plots.canvas import ALARM, DATA, grid_for
from bayescop.tables.columns import require_unambiguous
from bayescop.threads import chunks

_SHOWN = 5
_MOST = 12
_MASSES = np.array([0.99, 0.9, 0.5])
_DRAWS = 300_000
_REACH = 4.0
_BINS = 160
_SMOOTHING = 0.12


def pairs(fit: Any, columns: Sequence[Any] | None = None, axes: Any = None) -> Any:
    """Normal scores of each pair, with the contours that hold 50, 90 and 99% of the model.

    A Gaussian copula gives ellipses, and tail dependence a sharp corner.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`; or a table, whose ranks are drawn without contours.
    columns
        The names of 2 to 12 columns; by default the first five.
    axes
        A square grid, with one row fewer than there are columns.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Gumbel([2, 2, 3])).rvs(300, random_state=1)
    >>> bc.plots.pairs(bc.fit(bc.FactorCopula(bc.Gumbel()), u, "mpl")).shape
    (2, 2)
    """
    u = fit.u if isinstance(fit, Fit) else to_scores(fit, "ranks").u
    chosen = _positions(columns, u.columns)
    scores = ndtri(u.to_numpy()[:, chosen])
    names = u.columns[chosen]
    side = len(chosen) - 1
    model = _simulate(fit, chosen) if isinstance(fit, Fit) else None
    grid = grid_for(axes, (side, side), (2 + 1.8 * side,) * 2, sharex=True, sharey=True)
    reach = max(_REACH, np.nanmax(abs(scores)) + 0.2)
    for i, j in combinations(range(len(chosen)), 2):
        ax = grid[j - 1, i]
        ax.plot(*scores[:, [i, j]].T, ".", color=DATA, ms=2.5, alpha=0.45, rasterized=True)
        if model is not None:
            _contours(ax, model[:, i], model[:, j])
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), box_aspect=1)
        grid[-1, i].set_xlabel(str(names[i]), parse_math=False)
        grid[j - 1, 0].set_ylabel(str(names[j]), parse_math=False)
    for ax in grid[np.triu_indices(side, 1)]:
        ax.set_axis_off()
    return grid


def _positions(columns: Sequence[Any] | None, names: pd.Index) -> list[int]:
    known = names.tolist()
    if columns is None:
        return list(range(min(len(known), _SHOWN)))
    if isinstance(columns, str) or not 2 <= len(columns) <= _MOST:
        raise ValueError(f"columns must be a list of 2 to {_MOST} names, not {columns!r}.")
    if strange := [column for column in columns if column not in known]:
        raise ValueError(f"There is no column {strange[0]!r} among {listing(map(repr, known))}.")
    require_unambiguous(columns, names, "columns")
    return [known.index(column) for column in columns]


def _simulate(fit: Fit, chosen: list[int]) -> Array:
    structure = fit.record.specification.structure
    rng = np.random.default_rng(0)
    arguments = fit.record.specification.matrices(fit.record.estimate.point)
    if isinstance(structure, ScoreDriven):  # Its long-run copula stands for all rows.
        structure, arguments = structure.static, arguments[:-2]
    sizes = [len(range(_DRAWS)[rows]) for rows in chunks(_DRAWS, 1e6 / structure.dim)]
    logits = np.vstack(
        [structure.simulate(rng, size, in_turn(arguments, size))[:, chosen] for size in sizes]
    )
    return np.asarray(ndtri(expit(logits.clip(-30, 30))))


def _contours(ax: Any, x: Array, y: Array) -> None:
    """Those of a smoothed histogram, whose kernel follows the cloud and leaves its variances."""
    sign = np.sign(np.mean(x * y)) or 1
    along = np.array([x + sign * y, x - sign * y]) / 2
    spreads = np.maximum(along.std(axis=1), 0.01)
    unit = along / spreads[:, None] / np.hypot(1, _SMOOTHING)
    edges = np.linspace(-1.5 * _REACH, 1.5 * _REACH, _BINS + 1)
    counts = np.histogram2d(unit[0], unit[1], bins=(edges, edges))[0]
    density = gaussian_filter(counts / len(x), _SMOOTHING / (edges[1] - edges[0]))
    falling = np.sort(density, axis=None)[::-1]
    levels = np.unique(np.interp(_MASSES, np.cumsum(falling), falling))
    a, b = np.meshgrid(*np.outer(spreads, edges[1:] + edges[:-1]) / 2, indexing="ij")
    ax.contour(a + b, sign * (a - b), density, levels, colors=ALARM, linewidths=1)
