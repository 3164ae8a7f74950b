"""What passes between a rule that integrates many rows at once and its integrand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescop.kernels.factor_integral import Indices
from bayescop.kernels.formula import Array
from bayescop.kernels.sweep import Lattice


class Nodes(NamedTuple):
    """Each node's row, in order, and its logits as (nodes, factors); also as a lattice if so."""

    rows: Indices
    logits: Array
    lattice: Lattice | None = None

    def adder(self, weights: Array, rows: int) -> sparse.csr_array:
        """The matrix that takes values at the nodes to each row's weighted sum of them."""
        starts = np.searchsorted(self.rows, np.arange(rows + 1))
        used = np.arange(len(weights))
        matrix = sparse.csr_array((weights.copy(), used, starts), (rows, len(weights)))
        matrix.eliminate_zeros()  # What a node without weight holds, NaN included, does no harm.
        return matrix


class Heights(NamedTuple):
    """The log-integrand at nodes, and where an integral inside it fell short.

    `pull` takes weights of the nodes to each row's weighted sums of the derivatives.
    """

    value: Array
    unresolved: NDArray[np.bool_]
    pull: Callable[[Array], list[Array]]


#: From nodes, and whether derivatives are wanted.
Integrand = Callable[[Nodes, bool], Heights]


class Sums(NamedTuple):
    """Per row: the log-integral, its estimated error, and its derivatives."""

    value: Array
    error: Array
    partials: list[Array]


def add_partials(total: list[Array], more: list[Array]) -> list[Array]:
    """The sum of two lists of derivatives, of which the first may still be empty."""
    return [a + b for a, b in zip(total, more, strict=True)] if total else more
