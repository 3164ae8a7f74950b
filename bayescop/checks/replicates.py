"""Simulated data, ranked as the real data were."""

import numpy as np

from bayescop.kernels.formula import Array


def deal_out(ordered: Array, sample: Array) -> Array:
    """Each column's sorted scores, ties and all, dealt out in the order of a simulated sample."""
    replicate = np.empty_like(ordered)
    np.put_along_axis(replicate, np.argsort(sample, axis=0), ordered, axis=0)
    return replicate
