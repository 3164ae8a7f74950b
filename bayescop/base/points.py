"""The forms that observed values take on their way to a structure.

A matrix of logits has NaN for a *gap*. With a third axis, an entry has two ends: an ordinal value
is the *cell* between them, and any other value has NaN as its second end. A cell contributes its
probability where a continuous value contributes a density.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.compiler.elementary import log_between
from bayescop.compiler.formula import evaluate_with_partials

#: The logit that stands for the open end of a column's first or last cell.
OPEN_END = 40.0


def ends_of(points: Array) -> list[Array]:
    """The matrix of first ends, and that of second ends if there is one."""
    return [points] if points.ndim == 2 else [points[..., 0], points[..., 1]]


def from_ends(ends: list[Array]) -> Array:
    """The inverse of `ends_of`."""
    return ends[0] if len(ends) == 1 else np.stack(ends, axis=-1)


def gaps_of(points: Array) -> Mask:
    """Which entries are missing."""
    return np.asarray(np.isnan(ends_of(points)[0]))


def cells_of(points: Array) -> Mask:
    """Which entries are cells."""
    return np.zeros(points.shape, bool) if points.ndim == 2 else ~np.isnan(points[..., 1])


def fill_gaps(logits: Array) -> tuple[Array, Mask]:
    """Logits with zeros for NaN, and which are present: one row for all if none is missing."""
    gaps = np.isnan(logits)
    if gaps.any():
        return np.where(gaps, 0.0, logits), ~gaps
    return logits, np.ones((1, logits.shape[1]), bool)


def inner_ends(points: Array) -> Array:
    """Each entry's end that is nearer the middle, and zero for a gap: where its features are."""
    first, *second = ends_of(points)
    nearer = np.where(abs(second[0]) < abs(first), second[0], first) if second else first
    return np.nan_to_num(nearer, posinf=0)


def middles(points: Array) -> Array:
    """The uniform scores of points that have two ends. A cell's is its middle."""
    first, second = np.moveaxis(expit(points), -1, 0)
    return np.where(np.isnan(second), first, (first + second) / 2)


def cell_masses(points: Array) -> tuple[Array, Array]:
    """The log-probability of each cell, or else zero; and its derivatives in the two ends."""
    value, *slopes = np.nan_to_num(evaluate_with_partials(log_between, ends_of(points), (0, 1)))
    return value * cells_of(points), from_ends(slopes) * cells_of(points)[..., None]


def row_keys(*matrices: NDArray[Any]) -> Array:
    """One entry for each row of some matrices, by which equal rows can be found."""
    keys = np.ascontiguousarray(np.hstack([matrix.reshape(len(matrix), -1) for matrix in matrices]))
    return keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()


def distinct_share(points: Array) -> float:
    """The share of the rows that is left once copies are dropped."""
    return len(np.unique(row_keys(points))) / len(points)
