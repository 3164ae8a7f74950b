"""What passes between a rule that integrates many rows at once and its integrand."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescop.arrays import Array, Indices
from bayescop.quadrature.fixed_nodes import FixedNodes
from bayescop.quadrature.lattice import Lattice


class Nodes(NamedTuple):
    """Each node's row, and its logits as (nodes, factors).

    The rows are in order, unless the nodes are `fixed`. Those, or a `lattice`, are the same nodes
    in a form that is quicker to evaluate.
    """

    rows: Indices
    logits: Array
    lattice: Lattice | None = None
    fixed: tuple[FixedNodes, ...] = ()

    @classmethod
    def of_fixed(cls, logits: Array) -> "Nodes":
        """From as many for every row, as (factors, nodes, rows).

        What reaches a later factor differs at every node, so to it each node is a row of its own.
        """
        fixed = FixedNodes(logits[0]), *(FixedNodes(own.reshape(1, -1)) for own in logits[1:])
        return cls(fixed[0].row_of_each, logits.reshape(len(logits), -1).T, None, fixed)

    def adder(self, weights: Array, rows: int) -> Callable[[Array], Array]:
        """The function that takes a matrix of values at the nodes to each row's weighted sums."""
        if self.fixed:
            by_row = weights.reshape(-1, rows)
            return lambda x: np.einsum("ckr,kr->cr", x.T.reshape(-1, *by_row.shape), by_row).T
        starts = np.searchsorted(self.rows, np.arange(rows + 1))
        used = np.arange(len(weights))
        matrix = sparse.csr_array((weights.copy(), used, starts), (rows, len(weights)))
        matrix.eliminate_zeros()  # What a node without weight holds, NaN included, does no harm.
        return lambda x: matrix @ x


class IntegrandValues(NamedTuple):
    """The log-integrand at nodes, and where an integral inside it fell short.

    `pullback` takes weights of the nodes to each row's weighted sums of the derivatives.
    """

    value: Array
    unresolved: NDArray[np.bool_]
    pullback: Callable[[Array], list[Array]]


#: From nodes, and whether derivatives are wanted.
Integrand = Callable[[Nodes, bool], IntegrandValues]


class PosteriorRule(Protocol):
    """Each row's posterior of its factors."""

    def __call__(self, order: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """So many nodes that stand for it, which with a generator are random draws.

        Their logits come as (factors, nodes, rows), and their weights as (nodes, rows).
        """


def join_posterior_rules(
    rows: int, parts: Sequence[tuple[Any, PosteriorRule | None]]
) -> PosteriorRule:
    """One for all rows, from those for some rows each. A later part overrules an earlier one."""

    def posterior_rule(order: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        found = [(at, *own(order, rng)) for at, own in parts if own]
        logits = np.zeros((len(found[0][1]), order, rows))
        weights = np.zeros((order, rows))
        for at, own_logits, own_weights in found:
            logits[..., at] = own_logits
            weights[:, at] = own_weights
        return logits, weights

    return posterior_rule


class RowIntegrals(NamedTuple):
    """Per row: the log-integral, its error and derivatives, and the factors' posterior."""

    value: Array
    error: Array
    partials: list[Array]
    posterior_rule: PosteriorRule | None = None


def add_partials(total: list[Array], more: list[Array]) -> list[Array]:
    """The sum of two lists of derivatives, of which the first may still be empty."""
    return [a + b for a, b in zip(total, more, strict=True)] if total else more
