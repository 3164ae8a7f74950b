"""Straight lines through a sample's order statistics, for millions of simulated levels."""

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.compiler.jit import jit


def values_at(u: Array, levels: Array, values: Array) -> Array:
    """`numpy.interp` for levels that are spread over the unit interval, without its bisection.

    A guide table says where each search starts (Chen and Asau, 1974).
    """
    found = np.empty(u.shape)
    guide = np.empty(2 * len(levels) + 1, np.int64)
    _look_up(np.ascontiguousarray(u).reshape(-1), levels, values, guide, found.reshape(-1))
    return found


@jit
def _look_up(u: Array, levels: Array, values: Array, guide: Indices, found: Array) -> None:
    buckets, last, at = len(guide) - 1, len(levels) - 1, 0
    for bucket in range(len(guide)):
        while at < last and levels[at + 1] * buckets < bucket:
            at += 1
        guide[bucket] = at
    for row, level in enumerate(u):
        if levels[0] < level < levels[last]:
            at = guide[int(level * buckets)]
            while levels[at + 1] <= level:
                at += 1
            share = (level - levels[at]) / (levels[at + 1] - levels[at])
            found[row] = values[at] + share * (values[at + 1] - values[at])
        else:
            found[row] = values[0 if level <= levels[0] else last] + 0 * level
