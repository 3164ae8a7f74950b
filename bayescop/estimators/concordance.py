"""Each row's concordance with all others, in O(n log n) a pair by Fenwick's (1994) tree."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from bayescop.arrays import Array
from bayescop.compiler.jit import jit

Integers = NDArray[np.int64]


def concordances(values: Array) -> Array:
    """As (rows, pairs): the sum over other rows of the sign of the product of the differences."""
    ranks = np.ascontiguousarray(rankdata(values, "min", axis=0).T, np.int64)
    orders = np.argsort(ranks, axis=1)
    first, second = np.triu_indices(len(ranks), 1)
    sums = np.zeros((len(first), len(values)))
    tree = np.empty(len(values) + 1, np.int64)
    for own, i, j in zip(sums, first, second, strict=True):
        _sweep(ranks[i], orders[i], ranks[j], tree, own)
    return sums.T


@jit
def _balance(tree: Integers, rank: int, held: int) -> int:
    """Of the ranks that the tree holds, how many more are below this one than above it."""
    balance = -held
    for end in (rank - 1, rank):
        while end > 0:
            balance += tree[end]
            end &= end - 1
    return balance


@jit
def _sweep(x: Integers, order: Integers, y: Integers, tree: Integers, sums: Array) -> None:
    """The balance of the rows with a lower x, less that of the rows with a higher one."""
    tree[:] = 0
    rows = len(x)
    start = 0
    while start < rows:
        stop = start
        while stop < rows and x[order[stop]] == x[order[start]]:
            sums[order[stop]] = _balance(tree, y[order[stop]], start)
            stop += 1
        for place in range(start, stop):
            node = y[order[place]]
            while node <= rows:
                tree[node] += 1
                node += node & -node
        for place in range(start, stop):
            sums[order[place]] += _balance(tree, y[order[place]], stop)
        start = stop
    for row in range(rows):
        sums[row] -= _balance(tree, y[row], rows)
