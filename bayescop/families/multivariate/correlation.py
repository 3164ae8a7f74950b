"""Correlation matrices: checked, estimated through partial correlations, and solved.

A structure's argument is the upper triangle, row by row, or one value for an exchangeable matrix.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayescop.arrays import Array, Mask, from_pairs, row_sums, times, upper_pairs
from bayescop.base.axes import Axis
from bayescop.base.parameters import (
    SIGNED_UNIT,
    Interval,
    Parameter,
    Scale,
    Value,
    is_symbolic,
    last_length,
    namespace,
    read_value,
)
from bayescop.base.specification import Block, DataSummary, Guess, Quantity, Unknown, UnknownValues
from bayescop.options import require_room

ESTIMATE = "estimate"
PARTIAL = Parameter(
    "partial",
    SIGNED_UNIT,
    Scale("partial_share", Interval(0, 1), lambda r: (r + 1) / 2, lambda share: 2 * share - 1),
)
_ROUNDING = 1e-6


def require_square(matrix: Value, name: str) -> None:
    """Refuse anything but square matrices, along any leading axes."""
    shape = matrix.type.shape if is_symbolic(matrix) else matrix.shape
    if len(shape) < 2 or last_length(matrix) < 2 or shape[-2] not in (None, last_length(matrix)):
        raise ValueError(f"{name} must be a square matrix of 2 or more rows, not of shape {shape}.")


def read_correlation(corr: Any, name: str) -> Value:
    """A user's matrix, or matrices along leading axes, checked as far as it is numbers."""
    matrix = read_value(corr, name, Interval(-1 - _ROUNDING, 1 + _ROUNDING))
    require_square(matrix, name)
    if not is_symbolic(matrix):
        if not _well_formed(matrix).all():
            raise ValueError(f"{name} must be symmetric, with ones on its diagonal.")
        least = np.linalg.eigvalsh(matrix).min()
        if least <= 1e-14:
            raise ValueError(
                f"{name} must be positive definite, but has the eigenvalue {least:.3g}. "
                "Look for duplicated variables, or shrink it towards the identity."
            )
    return matrix


def _well_formed(matrix: Value) -> Value:
    xp = namespace(matrix)
    diagonal = np.eye(last_length(matrix), dtype=bool)
    misfit = abs(matrix - xp.where(diagonal, 1, xp.swapaxes(matrix, -1, -2)))
    return (misfit < _ROUNDING).all(axis=(-2, -1))


def entries_of(columns: Sequence[int], dim: int) -> tuple[int, ...]:
    """Where the pairs among some columns stand in an argument."""
    return tuple(i * (2 * dim - i - 3) // 2 + j - 1 for i, j in combinations(columns, 2))


def positive_definite(rho: Array, dim: int) -> Mask:
    """Which rows of an argument are valid."""
    if rho.shape[1] == 1:
        return Interval(-1 / (dim - 1), 1).contains(rho[:, 0])
    matrices = from_pairs(np.where(abs(rho) < 1, rho, 2), dim)
    return np.asarray(np.linalg.eigvalsh(matrices)[:, 0] > 1e-14)


def precision_matrices(matrices: Array, present: Mask) -> tuple[Array, Array]:
    """The inverses and log-determinants for the variables present; the others get zeros."""
    if present.all():
        return np.asarray(np.linalg.inv(matrices), float), np.linalg.slogdet(matrices)[1]
    both = present[:, None] & present[..., None]
    padded = np.where(both, matrices, np.eye(present.shape[1]))
    return np.linalg.inv(padded) * both, np.linalg.slogdet(padded)[1]


class Solution(Protocol):
    """y = inv(R) x for each row, and log det R, over the variables that the row has."""

    @property
    def y(self) -> Array: ...

    @property
    def log_det(self) -> Array: ...

    def slopes(self, weight: Array | float) -> list[Array]:
        """The derivatives of -(weight x'y + log det R) / 2 in each argument that makes up R."""


class CorrelationSolution(NamedTuple):
    """A `Solution` for an argument of correlations, with the derivatives of log det R in it."""

    y: Array
    log_det: Array
    log_det_slopes: Array

    @classmethod
    def of(cls, rho: Array, x: Array, present: Mask | None = None) -> "CorrelationSolution":
        """In O(dim) a row if the matrix is exchangeable. Variables not present have an x of 0."""
        dim = x.shape[1]
        present = np.ones((1, dim), bool) if present is None else present
        if rho.shape[1] == 1:
            count = present.sum(axis=1, keepdims=True, dtype=float)
            small = 1 - rho
            large = 1 + (count - 1) * rho
            y = (x - rho / large * row_sums(x)) / small * present
            log_det = (count - 1) * np.log(small) + np.log(large)
            return cls(y, log_det, -count * (count - 1) * rho / (small * large))
        inverses, log_det = precision_matrices(from_pairs(rho, dim), present)
        y = x @ inverses[0] if len(inverses) == 1 else np.einsum("nij,nj->ni", inverses, x)
        return cls(y, log_det[:, None], 2 * inverses[:, *upper_pairs(dim)])

    def slopes(self, weight: Array | float) -> list[Array]:
        return [-(weight * self.form_slopes(self.y) + self.log_det_slopes) / 2]

    def form_slopes(self, other: Array) -> Array:
        """The derivatives in the argument of x' inv(R) z, from `other` = inv(R) z."""
        if self.log_det_slopes.shape[1] == 1:
            return row_sums(self.y * other) - row_sums(self.y) * row_sums(other)
        i, j = upper_pairs(self.y.shape[1])
        return -self.y[:, i] * other[:, j] - self.y[:, j] * other[:, i]


def remaining_sd(partials: Value) -> Value:
    """The standard deviation that the partial correlations before each one leave unexplained."""
    xp = namespace(partials)
    shrink = xp.log1p(-(partials**2)) / 2
    return xp.exp(xp.cumsum(shrink, axis=-1) - shrink)


def cholesky_factor(partials: Value, dim: int) -> Value:
    """That of the matrix with these partial correlations."""
    i, j = upper_pairs(dim)
    source = np.full((dim, dim), -1)
    source[j, i] = np.arange(len(i))
    below = namespace(partials).where(source >= 0, partials[..., np.maximum(source, 0)], 0)
    return (below + np.eye(dim)) * remaining_sd(below)


def rough_partials(correlation: Array) -> Array:
    """Those of an estimated matrix, shrunk a little, on their scale."""
    matrix = 0.9 * correlation + 0.1 * np.eye(len(correlation))
    values, vectors = np.linalg.eigh(matrix)
    partials = _partials(vectors * np.maximum(values, 0.05) @ vectors.T)
    return np.asarray(PARTIAL.scale.forward(partials))


def _partials(matrix: Array) -> Array:
    """For each pair (i, j), the correlation given the variables before i."""
    root = np.linalg.cholesky(matrix)
    i, j = upper_pairs(matrix.shape[-1])
    left = np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1]
    return np.asarray(root[..., j, i] / np.sqrt(left[..., j, i]))


class CorrelationBlock(Block):
    """A whole matrix, or None to estimate it."""

    def __init__(self, given: Value, dim: int, prefix: str) -> None:
        self._given = given
        self._dim = dim
        self._prefix = prefix
        require_room(pairs=dim**2)
        self._upper = upper_pairs(dim)
        self._axis = Axis.of_pairs(dim, prefix)
        unknown = Unknown(PARTIAL, self._axis, tuple(range(len(self._axis))), prefix)
        self.unknowns = [unknown] if given is None else []

    def matrix(self, unknown_values: UnknownValues) -> Value:
        """The matrix, if need be from partial correlations (Lewandowski et al., 2009)."""
        if self._given is not None:
            return self._given
        root = cholesky_factor(unknown_values[self.unknowns[0]], self._dim)
        return root @ namespace(root).swapaxes(root, -1, -2)

    def freeze(self, unknown_values: UnknownValues | None) -> Value:
        """What `corr=` takes, with the unknowns filled in; for None, with them left out."""
        return ESTIMATE if unknown_values is None else self.matrix(unknown_values)

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        matrix = self.matrix(unknown_values)
        pairs = matrix[..., self._upper[0], self._upper[1]]
        if self._given is not None and is_symbolic(matrix):
            pairs = namespace(matrix).where(_well_formed(matrix)[..., None], pairs, np.nan)
        return [pairs]

    @property
    def strengths(self) -> dict[Unknown, Parameter]:
        return dict.fromkeys(self.unknowns, PARTIAL)

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        """A partial correlation moves one row of the Cholesky factor: its entry, and later ones."""
        own = np.atleast_2d(unknown_values[unknown])
        root = cholesky_factor(own, self._dim)
        places = from_pairs(np.arange(own.shape[1], dtype=float), self._dim).astype(int)
        pulled = np.empty_like(partials[0])
        for row in range(1, self._dim):
            at = places[row, :row]
            shrinkage = own[:, at] / (1 - own[:, at] ** 2)
            moves = -np.triu(shrinkage[..., None] * root[:, None, row], 1)
            moves[:, range(row), range(row)] = remaining_sd(own[:, at])
            others = np.arange(self._dim) != row
            slopes = moves @ root[:, others].swapaxes(1, 2)
            pulled[:, at] = times(slopes, partials[0][:, places[row, others]])
        return pulled

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        estimated = np.full(len(self._axis), bool(self.unknowns))
        partials = unknown_values[self.unknowns[0]] if self.unknowns else _partials(self._given)
        return {
            self._prefix + "corr": Quantity(
                self.arguments(unknown_values)[0], self._axis, estimated
            ),
            self._prefix + "partial": Quantity(partials, self._axis, estimated & False),
        }

    def guess(self, data_summary: DataSummary) -> Guess:
        """The data's correlations, shrunk a little."""
        if self.unknowns and data_summary.rows <= self._dim:
            raise ValueError(
                f"Too few rows to estimate a correlation matrix: {data_summary.rows} for "
                f"{self._dim} columns. Give the matrix, or use a factor copula."
            )
        start = rough_partials(data_summary.correlation)
        return Guess(dict.fromkeys(self.unknowns, start), {}, [])
