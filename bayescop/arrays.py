"""The types of arrays, and the operations on matrices that many parts share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def keep_freed_memory() -> None:
    """Spare a loop of gradients the page faults of asking the system for its arrays each time.

    The GNU allocator keeps blocks up to the size of the largest that was freed, at most 32 MB.
    """
    np.empty(30_000_000, np.int8)


Indices = NDArray[np.int64]

Mask = NDArray[np.bool_]


def from_pairs(values: Array, dim: int) -> Array:
    """A symmetric matrix with unit diagonal, from its upper triangle, row by row."""
    matrix = np.ones((*np.shape(values)[:-1], dim, dim))
    i, j = np.triu_indices(dim, 1)
    matrix[..., i, j] = matrix[..., j, i] = values
    return matrix


def with_unit_diagonal(matrix: Array) -> Array:
    """The matrix with ones, a variable's dependence on itself, on its diagonal."""
    return np.where(np.eye(len(matrix), dtype=bool), 1.0, matrix)


def symmetric_power(matrix: Array, power: float, floor: float = 0.0) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, floor) ** power) @ vectors.T)


def row_sums(matrix: Array) -> Array:
    """Sums as a column; a product is much faster than `sum` for narrow matrices."""
    return np.einsum("ij->i", matrix)[:, None]


def dim_of_pairs(pairs: int) -> int:
    """The number of variables that make so many pairs."""
    return round(0.5 + (0.25 + 2 * pairs) ** 0.5)
