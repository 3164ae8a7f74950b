"""The generalised Pareto distribution of excesses over a threshold: its estimate and posterior."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import exprel, ndtri

from bayescop.arrays import Array
from bayescop.margins.parametric import SHAPES

LEAST_EXCESSES = 10
#: The mean and standard deviation of the shape's normal prior. It matters for a few dozen
#: excesses, which alone cannot rule out a tail without a mean.
SHAPE_PRIOR = 0.1, 0.3
#: Where the shape's posterior is tabulated, in standard errors from the estimate.
_GRID = np.linspace(-6, 8, 57)


def hazard_at(z: Array, shape: Array | float) -> Array:
    """Minus the log-probability of more than z scales; infinite beyond the tail's end."""
    shape = np.where(shape == 0, 1e-100, shape)
    return np.asarray(np.log1p(np.maximum(shape * z, -1)) / shape)


def log_densities(excesses: Array, log_scale: Array, shape: float, step: float = 0) -> Array:
    """For each of some scales. Excesses that are rounded to a step have log-probabilities."""
    log_scale = np.asarray(log_scale)[..., None]
    scale = np.exp(log_scale)
    with np.errstate(divide="ignore", invalid="ignore"):
        if not step:
            return np.asarray(-log_scale - (1 + shape) * hazard_at(excesses / scale, shape))
        low, high = (hazard_at((excesses + end) / scale, shape) for end in (-step / 2, step / 2))
        return np.asarray(np.log(-np.expm1(low - high)) - low)


def _loglik(excesses: Array, log_scale: Array, shape: float, step: float) -> Array:
    total = log_densities(excesses, log_scale, shape, step).sum(axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def fit_excesses(excesses: Array, step: float = 0) -> tuple[float, float]:
    """The scale and shape by maximum likelihood. A positive shape is a heavy tail."""
    unit = excesses.mean()

    def loss(x: Array) -> float:
        return -float(_loglik(excesses / unit, x[0], x[1], step / unit))

    options = {"initial_simplex": [[0, 0.05], [-0.2, 0.05], [0, 0.25]], "xatol": 1e-7}
    bounds = [(None, None), SHAPES]
    log_scale, shape = minimize(
        loss, [0, 0.05], method="Nelder-Mead", bounds=bounds, options=options
    ).x
    return float(unit * np.exp(log_scale)), float(shape)


def fit_scale(excesses: Array, shape: float, step: float = 0) -> float:
    """The likeliest scale for a shape."""
    least = max(-shape * (excesses.max() - step / 2), 1e-3 * np.median(excesses))
    found = minimize_scalar(
        lambda log_scale: -_loglik(excesses, log_scale, shape, step),
        bounds=np.log([least, 2 * excesses.max()]),
        options={"xatol": 1e-8},
    )
    return float(np.exp(found.x))


def excess_at(hazard: Array, scale: float, shape: float) -> Array:
    """The excess that is passed with the probability exp(-hazard)."""
    return np.asarray(scale * hazard * exprel(shape * hazard))


class TailPosterior(NamedTuple):
    """On a grid of shapes: their normal scores, and the log scale's mean and standard deviation.

    It leans towards heavy tails, which a normal curve misses.
    """

    shapes: Array
    normal_scores: Array
    means: Array
    deviations: Array

    @classmethod
    def around(
        cls, excesses: Array, scale: float, shape: float, step: float = 0, has_prior: bool = True
    ) -> "TailPosterior":
        """From the estimate. The prior is flat in the log scale."""
        error = (1 + max(shape, 0)) / np.sqrt(len(excesses))
        shapes = np.unique(np.clip(shape + error * _GRID, *SHAPES))
        log_scales = np.log(scale) + np.sqrt(2) * error * np.linspace(-7, 7, 113)
        heights = np.array([_loglik(excesses, log_scales, x, step) for x in shapes])
        heights -= has_prior * ((shapes[:, None] - SHAPE_PRIOR[0]) / SHAPE_PRIOR[1]) ** 2 / 2
        masses = np.exp(heights - heights.max())
        is_kept = masses.sum(axis=1) > 1e-9
        masses, shapes = masses[is_kept], shapes[is_kept]
        totals = masses.sum(axis=1)
        means = masses @ log_scales / totals
        variances = (masses * (log_scales - means[:, None]) ** 2).sum(axis=1) / totals
        below = (totals.cumsum() - totals / 2) / totals.sum()
        return cls(shapes, ndtri(below), means, np.sqrt(variances))

    def at(self, noise: float) -> float:
        """The shape at the quantile of a standard normal number."""
        return float(np.interp(noise, self.normal_scores, self.shapes))

    def scale_at(self, shape: float, noise: float = 0) -> float:
        """The same of the scale, given a shape."""
        mean = np.interp(shape, self.shapes, self.means)
        deviation = np.interp(shape, self.shapes, self.deviations)
        return float(np.exp(mean + noise * deviation))
