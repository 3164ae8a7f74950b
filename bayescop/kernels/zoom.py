"""Draws from many densities on the line at once, each on a grid that closes in on its mass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from bayescop.kernels.factor_integral import Indices
from bayescop.kernels.formula import Array

_NODES, _ROUNDS = 40, 12
#: How far below its top, in nats, a density is left out.
_DROP = 12.0


class Grid(NamedTuple):
    """Each row's nodes, as logits, and the logarithms of their masses."""

    logits: Array
    log_masses: Array

    @property
    def log_total(self) -> Array:
        """Each row's log-integral."""
        return np.asarray(logsumexp(self.log_masses, axis=1))

    def draw(self, rng: np.random.Generator, copies: int) -> Array:
        """So many stratified draws of each row, one row's after another's."""
        shares = np.cumsum(softmax(self.log_masses, axis=1), axis=1)[:, None, :-1]
        strata = rng.permuted(np.tile(np.arange(copies), (len(shares), 1)), axis=1)
        levels = (strata + rng.random(strata.shape)) / copies
        return np.take_along_axis(self.logits, (shares < levels[..., None]).sum(axis=2), 1).ravel()


def zoom(
    log_density: Callable[[Indices, Array], Array], reach: Array, rng: np.random.Generator
) -> Grid:
    """For densities in u, given at pairs of a row and a logit, with features within `reach`.

    The nodes are even in t, where the logit is pi sinh t. They are shifted at random, so that a
    draw of a node is a draw from the continuous distribution.
    """
    high = np.arcsinh((reach + 2 * _DROP) / math.pi)
    low, rows = -high, np.arange(len(reach))
    grid = Grid(*np.empty((2, len(rows), _NODES)))
    for _ in range(_ROUNDS):
        step = (high - low)[:, None] / _NODES
        t = low[:, None] + step * (np.arange(_NODES) + rng.random((len(rows), 1)))
        logits = math.pi * np.sinh(t)
        with np.errstate(all="ignore"):  # Far nodes may overflow, but have no weight.
            heights = log_density(np.repeat(rows, _NODES), logits.ravel()).reshape(t.shape)
        heights += log_expit(logits) + log_expit(-logits) + np.log(math.pi * np.cosh(t) * step)
        grid.logits[rows], grid.log_masses[rows] = logits, (heights := np.fmax(heights, -1e300))
        inside = heights > heights.max(axis=1, keepdims=True) - _DROP
        low = (np.where(inside, t, t[:, -1:]) - step).min(axis=1)
        high = (np.where(inside, t, t[:, :1]) + step).max(axis=1)
        coarse = (high - low < 0.6 * _NODES * step[:, 0]) & (softmax(heights, axis=1).max(1) > 0.15)
        if not len(rows := rows[coarse]):
            break
        low, high = low[coarse], high[coarse]
    return grid
