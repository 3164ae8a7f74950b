"""The types of arrays, and the operations on matrices that many parts share."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]


def keep_freed_memory() -> None:
    """Spare a loop of gradients the page faults of asking the system for its arrays each time.

    The GNU allocator keeps blocks up to the size of the largest that was freed, at most 32 MB.
    """
    np.empty(30_000_000, np.int8)


Indices = NDArray[np.int64]

Mask = NDArray[np.bool_]


@lru_cache(maxsize=8)
def upper_pairs(dim: int) -> tuple[Indices, Indices]:
    """The rows and columns of the upper triangle, row by row. Gradients ask for them often."""
    return np.triu_indices(dim, 1)


def from_pairs(values: Array, dim: int) -> Array:
    """A symmetric matrix with unit diagonal, from its upper triangle, row by row."""
    matrix = np.ones((*np.shape(values)[:-1], dim, dim))
    i, j = upper_pairs(dim)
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


def at_distinct(function: Callable[..., Array], matrix: Array, *parameters: Array) -> Array:
    """A function of each entry, computed once for equal ones: columns of ranks share their values.

    The parameters are columns, and the function's last two axes are those of the matrix.
    """
    if any(parameter.size > 1 for parameter in parameters):
        return function(matrix, *parameters)
    numbers, distinct = pd.factorize(matrix.ravel(), use_na_sentinel=False)
    found = function(distinct[None], *parameters)[..., 0, :]
    return np.asarray(found.take(numbers.reshape(matrix.shape), axis=-1))


def times(matrices: Array, vectors: Array) -> Array:
    """Each row's matrix, or one that all share, times its vector."""
    return (
        vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]
    )


def choose_columns(uniform: Array, chances: Array) -> Indices:
    """A column's number for each row of chances, from a column of uniform variables."""
    return np.asarray((np.cumsum(chances, axis=1)[:, :-1] < uniform).sum(axis=1, keepdims=True))
