"""For each row, a sum over the rows that rank above it."""

import numpy as np
from numpy.typing import NDArray

from bayescop.kernels.formula import Array
from bayescop.kernels.jit import jit

Rows = NDArray[np.int32]


def add_sums_above(
    values: Array, weights: Array, order: Rows, ends: Rows, tied_share: float, out: Array
) -> None:
    """Add to `out` the weighted sums of higher rows and of a share of tied ones, less their mean.

    `order` lists the rows from the highest down, and `ends` says where in it each tie ends.
    """
    values, work = np.require(values, float, ["C", "W"]), np.zeros((3, out.shape[1]))
    _add(values, weights, order, ends, tied_share, work, out)


@jit
def _add(
    values: Array,
    weights: Array,
    order: Rows,
    ends: Rows,
    tied_share: float,
    work: Array,
    out: Array,
) -> None:
    above, tied, total = work[0], work[1], work[2]
    start = 0
    for end in ends:
        for row in order[start:end]:
            for k in range(len(tied)):
                tied[k] += weights[row] * values[row, k]
        for row in order[start:end]:
            for k in range(len(tied)):
                out[row, k] += above[k] + tied_share * tied[k]
        for k in range(len(tied)):
            total[k] += (end - start) * (above[k] + tied_share * tied[k])
            above[k], tied[k] = above[k] + tied[k], 0.0
        start = end
    for row in order:
        for k in range(len(total)):
            out[row, k] -= total[k] / len(order)
