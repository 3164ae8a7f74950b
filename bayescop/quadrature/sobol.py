"""Quasi-random points that are the same in every call, so that a density stays a pure function."""

from functools import lru_cache

import numpy as np
from scipy.special import log_expit, logit
from scipy.stats import qmc

from bayescop.arrays import Array


@lru_cache(maxsize=16)
def sobol_logits(points: int, columns: int, scramble: int = 0) -> Array:
    """The logits of a scrambled Sobol sequence; `points` is a power of two."""
    logits: Array = logit(qmc.Sobol(columns, rng=scramble).random(points) + 2.0**-31)
    logits.flags.writeable = False
    return logits


def widened(logits: Array, width: float) -> tuple[Array, Array]:
    """Uniform variables' logits spread further into the tails, and log-weights that undo it."""
    wide = width * logits
    log_ratio = log_expit(wide) + log_expit(-wide) - log_expit(logits) - log_expit(-logits)
    return wide, np.log(width) + log_ratio
