"""Draws from many densities on the line at once, each on a grid that closes in on its mass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from bayescop.arrays import Array, Indices
from bayescop.quadrature.adaptive import logit_at, t_at
from bayescop.quadrature.gauss import stratified_levels

_NODES = 40
_ROUNDS = 12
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
        levels = stratified_levels(rng, len(shares), copies)
        return np.take_along_axis(self.logits, (shares < levels[..., None]).sum(axis=2), 1).ravel()


def locate_mass(
    log_density: Callable[[Indices, Array], Array], reach: Array, rng: np.random.Generator
) -> Grid:
    """For densities in u, given at pairs of a row and a logit, with features within `reach`.

    The nodes are even in t, where the logit is pi sinh t. They are shifted at random, so that a
    draw of a node is a draw from the continuous distribution.
    """
    high = t_at(reach + 2 * _DROP)
    low = -high
    rows = np.arange(len(reach))
    grid = Grid(*np.empty((2, len(rows), _NODES)))
    for _ in range(_ROUNDS):
        step = (high - low)[:, None] / _NODES
        t = low[:, None] + step * (np.arange(_NODES) + rng.random((len(rows), 1)))
        logits = logit_at(t)
        with np.errstate(all="ignore"):  # Far nodes may overflow, but have no weight.
            log_integrand = log_density(np.repeat(rows, _NODES), logits.ravel()).reshape(t.shape)
        log_integrand += (
            log_expit(logits) + log_expit(-logits) + np.log(math.pi * np.cosh(t) * step)
        )
        grid.logits[rows] = logits
        log_integrand = np.fmax(log_integrand, -1e300)
        grid.log_masses[rows] = log_integrand
        inside = log_integrand > log_integrand.max(axis=1, keepdims=True) - _DROP
        low = (np.where(inside, t, t[:, -1:]) - step).min(axis=1)
        high = (np.where(inside, t, t[:, :1]) + step).max(axis=1)
        coarse = (high - low < 0.6 * _NODES * step[:, 0]) & (
            softmax(log_integrand, axis=1).max(1) > 0.15
        )
        rows = rows[coarse]
        if not len(rows):
            break
        low = low[coarse]
        high = high[coarse]
    return grid
