"""Sums over the partitions of a set, by a recursion over its subsets in O(3^d)."""

import numpy as np

from bayescop.kernels.formula import Array
from bayescop.kernels.jit import jit


def partition_sums(blocks: Array) -> Array:
    """For each subset, the sum over its partitions of the product of their blocks' values.

    Both are (rows, subsets), where a subset's number has a bit set for each member.
    """
    by_subset = np.ascontiguousarray(blocks.T)
    sums = np.zeros_like(by_subset)
    sums[0] = 1
    _recur(by_subset, sums)
    return sums.T


@jit
def _recur(blocks: Array, sums: Array) -> None:
    """A partition is the block that holds the first member, and a partition of what is left."""
    for subset in range(1, len(sums)):
        others, total = subset & (subset - 1), sums[subset]
        left = others
        while True:
            block, rest = blocks[subset ^ left], sums[left]
            for row in range(len(total)):
                total[row] += block[row] * rest[row]
            if left == 0:
                break
            left = (left - 1) & others
