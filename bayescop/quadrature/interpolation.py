"""Functions of a factor, tabulated on a fixed grid and interpolated by quintics."""

import math

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.compiler.jit import jit
from bayescop.quadrature.adaptive import logit_at, t_at

_SIZE = 257
_STENCIL = 6
_END = float(t_at(math.log(1e7)))
#: The grid's logits. A function is held constant beyond them, within 1e-7 of 0 and 1.
GRID = logit_at(np.linspace(-_END, _END, _SIZE))
_SCALES = np.array(
    [1 / math.prod(k - j for j in range(_STENCIL) if j != k) for k in range(_STENCIL)]
)


class Stencil:
    """The weights that interpolate each row's table at that row's nodes."""

    def __init__(self, rows: Indices, logits: Array) -> None:
        self._rows = rows
        self._first = np.empty(len(rows), np.int64)
        self._weights = np.empty((len(rows), _STENCIL))
        _weigh(t_at(logits), self._first, self._weights)

    def read(self, table: Array) -> Array:
        """The values at the nodes, from a table of one row or of all."""
        values = np.empty(len(self._rows))
        table = np.require(table, float, ["C", "W"])
        _read(table, self._rows * (len(table) > 1), self._first, self._weights, values)
        return values

    def spread(self, values: Array, rows: int) -> Array:
        """The transpose of `read`."""
        table = np.zeros((rows, _SIZE))
        _spread(table, self._rows, self._first, self._weights, values)
        return table


@jit
def _weigh(t: Array, first: Indices, weights: Array) -> None:
    for node in range(len(t)):
        position = (min(max(t[node], -_END), _END) + _END) * ((_SIZE - 1) / (2 * _END))
        first[node] = min(max(int(position) - _STENCIL // 2 + 1, 0), _SIZE - _STENCIL)
        for k in range(_STENCIL):
            weight = _SCALES[k]
            for j in range(_STENCIL):
                weight *= position - first[node] - j if j != k else 1.0
            weights[node, k] = weight


@jit
def _read(table: Array, rows: Indices, first: Indices, weights: Array, values: Array) -> None:
    for node, row in enumerate(rows):
        total = 0.0
        for k in range(_STENCIL):
            total += weights[node, k] * table[row, first[node] + k]
        values[node] = total


@jit
def _spread(table: Array, rows: Indices, first: Indices, weights: Array, values: Array) -> None:
    for node, row in enumerate(rows):
        for k in range(_STENCIL):
            table[row, first[node] + k] += weights[node, k] * values[node]
