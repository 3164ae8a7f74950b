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
from bayescop.compiler.jit import BLOCK, add_product, jit
from bayescop.copulas.elliptical.margins import LOG_ROOT_TWO_PI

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


class _Block(NamedTuple):
    """Some rows, along the last axis. The loops over them are innermost, and so are vectorised.

    `f` holds the mean and variance of one variable's f, and `spread` its Cov(Z, f). By `change`,
    the factors' mean gains one multiple of that, and their covariance loses another.
    """

    ends: Array
    loadings: Array
    psi: Array
    out: Sites
    f: Array
    spread: Array
    change: Array


def propagate(ends: Array, loadings: Array, psi: Array, start: Array | None = None) -> Sites:
    """For `base.points` on the normal scale, and loadings as (1 or rows, variables, factors)."""
    rows, dim, _ = ends.shape
    factors = loadings.shape[2]
    blocks = -(-rows // BLOCK)

    def in_blocks(array: Array) -> Array:
        """The last row fills up the last block."""
        numbers = np.arange(BLOCK * (1 if len(array) == 1 else blocks)).reshape(-1, BLOCK)
        return np.ascontiguousarray(np.moveaxis(array.take(numbers, 0, mode="clip"), 1, -1), float)

    shapes = (), (), (dim, 2), (dim, factors), (dim,), (factors,), (factors, factors)
    sites = np.zeros((blocks, dim, 2, BLOCK)) if start is None else in_blocks(start)
    out = Sites(sites, *(np.zeros((blocks, *shape, BLOCK)) for shape in shapes))
    f, spread, change = (np.empty((count, BLOCK)) for count in (2, factors, 2))
    _each_block(in_blocks(ends), in_blocks(loadings), in_blocks(psi), out, f, spread, change)
    return Sites(*(np.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])[:rows] for x in out))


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
def _each_block(
    ends: Array, loadings: Array, psi: Array, out: Sites, f: Array, spread: Array, change: Array
) -> None:
    for n in range(len(ends)):
        shared = n if len(loadings) > 1 else 0
        of_block = Sites(
            out[0][n], out[1][n], out[2][n], out[3][n], out[4][n], out[5][n], out[6][n], out[7][n]
        )
        block = _Block(ends[n], loadings[shared], psi[shared], of_block, f, spread, change)
        _begin(block)
        for _ in range(_MOST_SWEEPS):
            if not _sweep(block) > _TOLERANCE:
                break
        _finish(block)


@jit
def _begin(block: _Block) -> None:
    """The factors' distribution given the known values and the cells' first sites."""
    ends, psi, out = block.ends, block.psi, block.out
    for a in range(len(out.mean)):
        for row in range(BLOCK):
            out.covariance[a, a, row] = 1.0
    for j in range(len(ends)):
        _marginal(block, j)
        for row in range(BLOCK):
            x = ends[j, 0, row]
            if math.isnan(ends[j, 1, row]) and not math.isnan(x):
                error = psi[j, row]
                out.sites[j, 0, row], out.sites[j, 1, row] = 1 / error, x / error
                out.of_sites[row] -= (math.log(error) + x * x / error) / 2 + LOG_ROOT_TWO_PI
            _prepare_change(block, row, out.sites[j, 0, row], out.sites[j, 1, row])
        _apply_change(block)


@jit
def _marginal(block: _Block, j: int) -> None:
    """Fill in `f` and `spread`."""
    loadings, spread, out = block.loadings[j], block.spread, block.out
    for row in range(BLOCK):
        block.f[0, row] = block.f[1, row] = 0.0
    for a in range(len(spread)):
        for row in range(BLOCK):
            spread[a, row] = 0.0
        for b in range(len(spread)):
            add_product(spread[a], out.covariance[max(a, b), min(a, b)], loadings[b])
        add_product(block.f[0], loadings[a], out.mean[a])
        add_product(block.f[1], loadings[a], spread[a])


@jit
def _prepare_change(block: _Block, row: int, more_w: float, more_h: float) -> float:
    """For a change in the site of the last `_marginal`. It returns how large that is."""
    mean, variance = block.f[0, row], block.f[1, row]
    gain, shrinkage = update(mean, variance, more_w, more_h)
    block.change[0, row], block.change[1, row] = gain, -shrinkage
    block.out.of_sites[row] -= math.log(1 + more_w * variance) / 2
    return max(abs(gain) * math.sqrt(variance), abs(shrinkage) * variance)


@jit
def _apply_change(block: _Block) -> None:
    """To the lower triangle of the covariance. It uses up `f`."""
    spread, scaled = block.spread, block.f[0]
    for a in range(len(spread)):
        add_product(block.out.mean[a], block.change[0], spread[a])
        for row in range(BLOCK):
            scaled[row] = block.change[1, row] * spread[a, row]
        for b in range(a + 1):
            add_product(block.out.covariance[a, b], scaled, spread[b])


@jit
def _at_cell(block: _Block, j: int, row: int) -> tuple[float, ...]:
    """`cavity` and then `_cell`, after a variable's `_marginal`."""
    sites, ends = block.out.sites[j], block.ends[j]
    mean, variance, log_site = cavity(
        block.f[0, row], block.f[1, row], sites[0, row], sites[1, row]
    )
    found = _cell(ends[0, row], ends[1, row], mean, variance + block.psi[j, row])
    return mean, variance, log_site, found[0], found[1], found[2], found[3]


@jit
def _sweep(block: _Block) -> float:
    """Match each cell's moments in turn, and return the greatest change."""
    greatest = 0.0
    for j in range(len(block.ends)):
        has_cell = False
        for row in range(BLOCK):
            has_cell |= not math.isnan(block.ends[j, 1, row])
        if not has_cell:
            continue
        sites = block.out.sites[j]
        _marginal(block, j)
        for row in range(BLOCK):
            w, h = sites[0, row], sites[1, row]
            if not math.isnan(block.ends[j, 1, row]):
                mean, variance, _, _, in_low, in_high, curvature = _at_cell(block, j, row)
                rest = 1 - curvature * variance
                w, h = curvature / rest, (curvature * mean - in_low - in_high) / rest
            size = _prepare_change(block, row, w - sites[0, row], h - sites[1, row])
            sites[0, row], sites[1, row] = w, h
            greatest = max(greatest, size)
        _apply_change(block)
    return greatest


@jit
def _finish(block: _Block) -> None:
    """The rest of the log-likelihood, and its derivatives."""
    out, residuals = block.out, block.change[0]
    for j in range(len(block.ends)):
        _marginal(block, j)
        for row in range(BLOCK):
            w, h = out.sites[j, 0, row], out.sites[j, 1, row]
            mean, variance = block.f[0, row], block.f[1, row]
            residuals[row] = h - w * mean
            out.of_sites[row] += h * mean / 2
            out.in_ends[j, 0, row] = -residuals[row]
            out.in_diagonal[j, row] = residuals[row] ** 2 - w * (1 - w * variance)
            if not math.isnan(block.ends[j, 1, row]):
                _, _, log_site, log_mass, in_low, in_high, _ = _at_cell(block, j, row)
                out.of_cells[row] += log_mass - log_site
                out.in_ends[j, 0, row], out.in_ends[j, 1, row] = in_low, in_high
        for a in range(len(out.mean)):
            for row in range(BLOCK):
                of_site = out.sites[j, 0, row] * block.spread[a, row]
                out.in_common[j, a, row] = residuals[row] * out.mean[a, row] - of_site
    for a in range(len(out.mean)):
        for b in range(a):
            for row in range(BLOCK):
                out.covariance[b, a, row] = out.covariance[a, b, row]
