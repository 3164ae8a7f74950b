"""The figure of a check's cross-tables."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.plots.canvas import DATA, grid_for, label_ticks, matrix_side

#: In standard deviations, where the colours end.
_REACH = 4


def cross_tables(check: Any, first: Any = None, second: Any = None, axes: Any = None) -> Any:
    """How far each pair's cross-table is from its replicates; and one pair's table.

    Parameters
    ----------
    check
        The result of `bayescop.tail_check`, for a table with grades, counts or categories.
    first, second
        The columns whose table is shown; by default the pair that fits worst.
    axes
        Two axes.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescop as bc, numpy as np
    >>> grades = np.ceil(4 * bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(300, random_state=1))
    >>> fit = bc.fit(bc.FactorCopula(bc.Frank()), grades, "mpl")
    >>> len(bc.plots.cross_tables(bc.tail_check(fit, replicates=100)))
    2
    """
    if not hasattr(check, "cross_tables"):
        raise TypeError(
            f"This figure takes the result of tail_check, not a {type(check).__name__}."
        )
    misfits = check.cross_tables()["z"]
    if first is None and second is None:
        first, second = misfits.index[misfits.argmax()]
    cells = check.cross_table(first, second)
    names = pd.Index(np.ravel(misfits.index.to_frame().astype(object))).unique()
    side = matrix_side(len(names))
    overview, detail = panels = grid_for(axes, (1, 2), (2 * side + 2, side))[0]

    matrix = np.full((len(names), len(names)), np.nan)
    rows, columns = (names.get_indexer_for(misfits.index.get_level_values(k)) for k in (0, 1))
    matrix[rows, columns] = matrix[columns, rows] = misfits
    _heatmap(overview, matrix, names, names, "Reds", 0, "Standard deviations")
    overview.set_title("Misfit of each pair's table")

    classes = [cells.index.unique(level) for level in (0, 1)]
    observed, predicted = (
        cells[name].to_numpy().reshape(len(classes[0]), -1) for name in ("observed", "predicted")
    )
    residuals = (observed - predicted) / np.sqrt(abs(predicted) + 1)
    _heatmap(detail, residuals, classes[0], classes[1], "RdBu_r", -_REACH, "Pearson residual")
    for row, column in np.ndindex(observed.shape) if observed.size <= 64 else ():
        colour = "white" if abs(residuals[row, column]) > 0.65 * _REACH else DATA
        text = f"{observed[row, column]:.0f}\n({predicted[row, column]:.0f})"
        detail.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)
    detail.set_title("Rows seen (and expected)")
    detail.set_ylabel(str(first), parse_math=False)
    detail.set_xlabel(str(second), parse_math=False)
    return panels


def _heatmap(
    ax: Any, values: Any, rows: pd.Index, columns: pd.Index, colours: str, low: float, unit: str
) -> None:
    image = ax.imshow(values, cmap=colours, vmin=low, vmax=_REACH, aspect="auto")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=unit)
    label_ticks(ax.xaxis, range(len(columns)), columns, rotation=90, fontsize=8)
    label_ticks(ax.yaxis, range(len(rows)), rows, fontsize=8)
