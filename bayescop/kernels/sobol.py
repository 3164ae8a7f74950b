"""Quasi-random points that are the same in every call, so that a density stays a pure function."""

from functools import lru_cache

from scipy.special import logit
from scipy.stats import qmc

from bayescop.kernels.formula import Array


@lru_cache(maxsize=16)
def sobol_logits(points: int, columns: int, scramble: int = 0) -> Array:
    """The logits of a scrambled Sobol sequence; `points` is a power of two."""
    logits: Array = logit(qmc.Sobol(columns, rng=scramble).random(points) + 2.0**-31)
    logits.flags.writeable = False
    return logits
