"""Laplace's normal curve at a mode: its draws, and whether it describes the posterior."""

import math

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.chains import Chains
from bayescop.inference.mode import Mode

_PAIRS = 16


def check_noise(size: int) -> Array:
    """Standard normal vectors in opposite pairs, the same in every call."""
    noise = np.random.default_rng(0).standard_normal((_PAIRS, size))
    return np.vstack([noise, -noise])


def curve_draws(mode: Mode, shape: tuple[int, int], rng: np.random.Generator) -> Chains:
    """Independent draws whose mean is the mode, laid out in chains for ArviZ."""
    noise = rng.standard_normal((*shape, len(mode.x)))
    noise -= noise.mean(axis=(0, 1))
    log_proposal = -(noise**2 + np.log(2 * np.pi)).sum(axis=2) / 2
    return Chains(mode.x + noise @ mode.root, log_proposal=log_proposal)


def misfit(mode: Mode) -> float:
    """The root mean square gap between the posterior's slope and the curve's, on the worst axis.

    If the curve were exact, the slope at a draw would be minus that draw, both in standard
    deviations. Unlike a Pareto k, this does not grow with the number of nearly normal parameters.
    """
    noise = check_noise(len(mode.x))
    draws = mode.x + noise @ mode.root
    if not mode.holds(draws).all():
        return math.inf
    values, gradients = mode.rule.density.totals(draws)
    if not np.isfinite(values).all():
        return math.inf
    return slope_misfit(gradients @ mode.root + noise)


def slope_misfit(gaps: Array) -> float:
    """The same of any gaps in the slopes, as (draws, axes)."""
    return float(np.sqrt(np.mean(gaps**2, axis=0)).max())


def is_nearly_normal(mode: Mode) -> bool:
    """Whether the log-posterior falls about as the curve does. A funnel's does not."""
    noise = check_noise(len(mode.x))
    draws = np.clip(mode.x + noise @ mode.root, *mode.bounds)
    errors = [mode.rule.density.value(x) + z @ z / 2 for x, z in zip(draws, noise, strict=True)]
    is_usable = mode.is_maximum and np.isfinite(errors).all()
    return bool(is_usable and np.std(errors) < 1 + np.sqrt(len(mode.x)) / 2)
