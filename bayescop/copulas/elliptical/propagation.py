"""The likelihood of normal variables, of which some are known only to lie between two ends.

A variable is f_j + e_j, with f_j = L_j Z and independent errors of variance psi_j. A known value
is a *site* exp(h f - w f^2 / 2) in f_j. Expectation propagation gives each cell such a site too,
by matching moments (Minka, 2001; Cunningham, Hennig and Lacoste-Julien, 2011). That costs
variables x factors^2 a row, and errs by about 1e-3. At its fixed point the derivatives need none of
the sites.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.compiler.jit import jit
from bayescop.copulas.elliptical.margins import LOG_ROOT_TWO_PI
from bayescop.copulas.elliptical.recursion import invert

#: Sweeps end when none moves a mean by so many standard deviations, or a variance by this share.
_TOLERANCE = 3e-3
_MOST_SWEEPS = 40
#: In standard deviations: a cell further out is moved in to here, where `erfc` has its digits.
_FARTHEST = 35.0


class Sites(NamedTuple):
    """The fixed point in each row.

    Attributes
    ----------
    sites
        As (rows, variables, 2): w and h.
    of_sites, of_cells
        The two parts of the log-likelihood: that of the sites, and what the cells add to theirs.
    in_ends
        Its derivatives, laid out as the ends.
    in_common, in_diagonal
        With D twice its derivative in the covariance matrix: D L, and the diagonal of D.
    mean, covariance
        Those of the factors.
    """

    sites: Array
    of_sites: Array
    of_cells: Array
    in_ends: Array
    in_common: Array
    in_diagonal: Array
    mean: Array
    covariance: Array


def propagate(ends: Array, loadings: Array, psi: Array, start: Sites | None = None) -> Sites:
    """For `base.points` on the normal scale, and loadings as (1 or rows, variables, factors)."""
    rows, dim, _ = ends.shape
    factors = loadings.shape[2]
    shapes = (), (), (dim, 2), (dim, factors), (dim,), (factors,), (factors, factors)
    sites = np.zeros((rows, dim, 2)) if start is None else start.sites.copy()
    found = Sites(sites, *(np.zeros((rows, *shape)) for shape in shapes))
    ends, loadings, psi = (np.require(array, float, ["C", "W"]) for array in (ends, loadings, psi))
    _each_row(ends, loadings, psi, found, np.empty(factors))
    return found


@jit
def cavity(mean: float, variance: float, w: float, h: float) -> tuple[float, float, float]:
    """The mean and variance of f without its site, and the logarithm of the site's mean there."""
    rest = 1 - w * variance
    cavity_mean = (mean - h * variance) / rest
    exponent = h * (mean + cavity_mean) - w * cavity_mean * mean
    return cavity_mean, variance / rest, (np.log(rest) + exponent) / 2


@jit
def update(mean: float, variance: float, more_w: float, more_h: float) -> tuple[float, float]:
    """If a site changes, the factors' mean gains a multiple of Cov(Z, f); their covariance too."""
    scale = 1 / (1 + more_w * variance)
    return (more_h - more_w * mean) * scale, more_w * scale


@jit
def _cell(low: float, high: float, mean: float, variance: float) -> tuple[float, ...]:
    """Its log-probability, that one's slopes in either end, and minus its curvature in the mean."""
    sd = math.sqrt(variance)
    side = 1.0 if low + high < 2 * mean else -1.0  # The lower tail keeps its digits.
    first, second = side * (low - mean) / sd, side * (high - mean) / sd
    outer, inner = min(first, second), max(first, second)
    excess = max(-_FARTHEST - inner, 0.0)
    outer, inner = max(outer + excess, -2 * _FARTHEST), min(inner + excess, 2 * _FARTHEST)
    mass = max((math.erfc(-inner / math.sqrt(2)) - math.erfc(-outer / math.sqrt(2))) / 2, 1e-300)
    at_outer = math.exp(-outer * outer / 2 - LOG_ROOT_TWO_PI) / mass
    at_inner = math.exp(-inner * inner / 2 - LOG_ROOT_TWO_PI) / mass
    curvature = (at_inner - at_outer) ** 2 + inner * at_inner - outer * at_outer
    at_inner += excess
    in_low, in_high = (-at_outer, at_inner) if side > 0 else (-at_inner, at_outer)
    log_mass = math.log(mass) - excess * (_FARTHEST + excess / 2)
    return log_mass, in_low / sd, in_high / sd, min(max(curvature, 0.0), 1.0) / variance


@jit
def _each_row(ends: Array, loadings: Array, psi: Array, out: Sites, spread: Array) -> None:
    for row in range(len(ends)):
        own = row if len(loadings) > 1 else 0
        _begin(ends[row], loadings[own], psi[own], out, row, spread)
        for _ in range(_MOST_SWEEPS):
            if not _sweep(ends[row], loadings[own], psi[own], out, row, spread) > _TOLERANCE:
                break
        _finish(ends[row], loadings[own], psi[own], out, row, spread)


@jit
def _begin(ends: Array, loadings: Array, psi: Array, out: Sites, row: int, pull: Array) -> None:
    """The factors' distribution given the known values and the cells' first sites."""
    sites, covariance = out.sites[row], out.covariance[row]
    for a in range(len(pull)):
        pull[a] = 0.0
        covariance[a, a] = 1.0
    for j in range(len(ends)):
        x = ends[j, 0]
        if math.isnan(ends[j, 1]) and not math.isnan(x):
            sites[j, 0], sites[j, 1] = 1 / psi[j], x / psi[j]
            out.of_sites[row] -= (math.log(psi[j]) + x * x / psi[j]) / 2 + LOG_ROOT_TWO_PI
        for a in range(len(pull)):
            pull[a] += sites[j, 1] * loadings[j, a]
            weighted = sites[j, 0] * loadings[j, a]
            for b in range(len(pull)):
                covariance[a, b] += weighted * loadings[j, b]
    out.of_sites[row] -= invert(covariance) / 2
    for a in range(len(pull)):
        for b in range(len(pull)):
            out.mean[row, b] += covariance[a, b] * pull[a]


@jit
def _marginal(loading: Array, out: Sites, row: int, spread: Array) -> tuple[float, float]:
    """The mean and variance of one f. It fills in Cov(Z, f)."""
    covariance = out.covariance[row]
    mean = variance = 0.0
    for b in range(len(spread)):
        spread[b] = 0.0
    for a in range(len(spread)):
        for b in range(len(spread)):
            spread[b] += covariance[a, b] * loading[a]
    for a in range(len(spread)):
        mean += loading[a] * out.mean[row, a]
        variance += loading[a] * spread[a]
    return mean, variance


@jit
def _sweep(ends: Array, loadings: Array, psi: Array, out: Sites, row: int, spread: Array) -> float:
    """Match each cell's moments in turn, and return the greatest change."""
    sites, covariance = out.sites[row], out.covariance[row]
    greatest = 0.0
    for j in range(len(ends)):
        if math.isnan(ends[j, 1]):
            continue
        mean, variance = _marginal(loadings[j], out, row, spread)
        cavity_mean, cavity_variance, _ = cavity(mean, variance, sites[j, 0], sites[j, 1])
        _, in_low, in_high, curvature = _cell(
            ends[j, 0], ends[j, 1], cavity_mean, cavity_variance + psi[j]
        )
        rest = 1 - curvature * cavity_variance
        w, h = curvature / rest, (curvature * cavity_mean - in_low - in_high) / rest
        gain, shrinkage = update(mean, variance, w - sites[j, 0], h - sites[j, 1])
        sites[j, 0], sites[j, 1] = w, h
        out.of_sites[row] += math.log(1 - shrinkage * variance) / 2
        for a in range(len(spread)):
            out.mean[row, a] += gain * spread[a]
            for b in range(len(spread)):
                covariance[a, b] -= shrinkage * spread[a] * spread[b]
        greatest = max(greatest, abs(gain) * math.sqrt(variance), abs(shrinkage) * variance)
    return greatest


@jit
def _finish(ends: Array, loadings: Array, psi: Array, out: Sites, row: int, spread: Array) -> None:
    """The rest of the log-likelihood, and its derivatives."""
    for j in range(len(ends)):
        if math.isnan(ends[j, 0]):
            continue
        w, h = out.sites[row, j, 0], out.sites[row, j, 1]
        mean, variance = _marginal(loadings[j], out, row, spread)
        out.of_sites[row] += h * mean / 2
        residual = h - w * mean
        out.in_ends[row, j, 0] = -residual
        if not math.isnan(ends[j, 1]):
            cavity_mean, cavity_variance, log_site = cavity(mean, variance, w, h)
            log_mass, in_low, in_high, _ = _cell(
                ends[j, 0], ends[j, 1], cavity_mean, cavity_variance + psi[j]
            )
            out.of_cells[row] += log_mass - log_site
            out.in_ends[row, j, 0], out.in_ends[row, j, 1] = in_low, in_high
        out.in_diagonal[row, j] = residual * residual - w * (1 - w * variance)
        for a in range(len(spread)):
            out.in_common[row, j, a] = residual * out.mean[row, a] - w * spread[a]
