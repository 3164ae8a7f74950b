"""Quasi-random points that are the same in every call, so that a density stays a pure function."""

from functools import lru_cache

import numpy as np
from scipy.special import expit, log_expit, logit
from scipy.stats import qmc

from bayescop.arrays import Array


@lru_cache(maxsize=64)
def sobol_logits(points: int, columns: int, scramble: int = 0) -> Array:
    """The logits of a scrambled Sobol sequence; `points` is a power of two."""
    logits: Array = logit(qmc.Sobol(columns, rng=scramble).random(points) + 2.0**-31)
    logits.flags.writeable = False
    return logits


def digitally_shifted(logits: Array, copies: int) -> Array:
    """Copies of some Sobol logits that are as even, but err independently."""
    masks = np.random.default_rng(0).integers(2**30, size=(copies, 1, logits.shape[1]))
    return np.asarray(logit((((expit(logits) * 2**30).astype(int) ^ masks) + 0.5) / 2**30))


def widened(logits: Array, width: float) -> tuple[Array, Array]:
    """Uniform variables' logits spread further into the tails, and log-weights that undo it."""
    wide = width * logits
    log_ratio = log_expit(wide) + log_expit(-wide) - log_expit(logits) - log_expit(-logits)
    return wide, np.log(width) + log_ratio
