"""The exponent and the full density of the limit with one exponential factor.

With y = (1 - 1 / alpha) x, a storm of strength 1 / w takes variable j above its limit with the
chance r_j = min(1, (y_j / w)^alpha_j), independently of the others. The integrals run over
s = log(w / max y), so that r_j = rho_j exp(-alpha_j s).
"""

from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.compiler.jit import jit
from bayescop.quadrature.piecewise import decay_nodes


class _Storms(NamedTuple):
    """Per row: log max y, log rho, and the nodes s with the weights of dw / max y."""

    log_top: Array
    log_rho: Array
    s: Array
    weights: Array

    @classmethod
    def of(cls, log_x: Array, alpha: Array) -> "_Storms":
        log_y = log_x + np.log1p(-1 / alpha)
        log_top = log_y.max(axis=1, keepdims=True)
        # Once single variables' terms are taken out, what decays slowest is the weakest pair's.
        slowest = np.sort(alpha)[:, :2].sum(axis=1, keepdims=True) - 1
        step = min(0.22, 0.45 / np.log(log_x.shape[1]))
        s, masses = decay_nodes(alpha.sum(axis=1, keepdims=True), slowest, step)
        return cls(log_top, alpha * (log_y - log_top), s, masses * np.exp(s))


def exponent(x: Array, alpha: Array) -> Array:
    """max y plus the integral beyond it of the chance of any hit, in O(d).

    That chance is the sum of the r_j, whose integrals are known, less their overlap.
    """
    log_top, log_rho, s, weights = _Storms.of(np.log(np.maximum(x, 1e-300)), alpha)
    union, overlap = np.zeros((2, len(x), s.shape[1]))
    for log_own, own_alpha in zip(log_rho.T, alpha.T, strict=True):
        hit = np.exp(log_own[:, None] - own_alpha[:, None] * s)
        overlap += hit * union
        union += hit * (1 - union)
    singles = (np.exp(log_rho) / (alpha - 1)).sum(axis=1)
    return np.asarray(
        x.any(axis=1) * np.exp(log_top[:, 0]) * (1 + singles - (overlap * weights).sum(axis=1))
    )


def _subset_products(hit: Array, miss: Array, start: Array | float) -> Array:
    """For each subset, along the first axis: `hit` of its members times `miss` of the others."""
    table = np.empty((2 ** len(miss), *miss.shape[1:]))
    table[0] = start
    for j, (inside, outside) in enumerate(zip(hit, miss, strict=True)):
        np.multiply(table[: 2**j], inside, out=table[2**j : 2 ** (j + 1)])
        table[: 2**j] *= outside
    return table


def _shares(table: Array, other: Array, in_products: Array) -> Array:
    """The derivatives in the logarithms of `hit` and of `miss`, from those in table times other."""
    terms = np.empty_like(table)
    size = len(table).bit_length() - 1
    np.matmul(in_products, other.swapaxes(0, 1), out=terms.swapaxes(0, 1))
    terms *= table
    members = np.arange(len(table)) >> np.arange(size)[:, None] & 1
    return np.tensordot(np.array([members, 1 - members], float), terms, 1)


def log_density(log_x: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """The log-density, with its derivatives in log x and in alpha.

    It is exp(sum x - l) prod(alpha rho / x) times the sum, over the partitions of the variables, of
    the product of b over the blocks. b(S) integrates prod of r_j / rho_j over S, times prod of
    (1 - r_j) over the others. A subset is one from each half, so all b are a matrix product.
    """
    rows, dim = log_x.shape
    log_top, log_rho, s, weights = _Storms.of(log_x, alpha)
    x = np.exp(log_x)
    top = np.exp(log_top)
    rho = np.exp(log_rho)
    singles = 2 ** np.arange(dim)
    # Arrays with three axes are (variable or subset, row, node).
    log_hit = -alpha.T[..., None] * s
    half = dim // 2
    hit = np.exp(np.maximum(log_hit, -60))  # Products that underflow would be slow.
    miss = np.maximum(1 - rho.T[..., None] * hit, 1e-16)
    low = _subset_products(hit[:half], miss[:half], top * weights)
    high = _subset_products(hit[half:], miss[half:], 1)
    blocks = (high.swapaxes(0, 1) @ low.transpose(1, 2, 0)).reshape(rows, -1)
    # A single variable's integrand may decay too slowly for the rule, but what it misses is known.
    blocks[:, singles] += top * (1 / (alpha - 1) - (weights * hit).sum(axis=2).T)
    sums = partition_sums(blocks)
    slopes = alpha * rho * blocks[:, singles]  # x dl/dx, which sum to l.
    value = (x - slopes + np.log(alpha) + log_rho - log_x).sum(axis=1) + np.log(sums[:, -1])

    in_blocks = np.divide(sums[:, ::-1], sums[:, -1:], order="C")
    in_blocks[:, 0] = 0
    in_blocks[:, singles] -= alpha * rho
    square = in_blocks.reshape(rows, len(high), len(low))
    shares = _shares(low, high, square.swapaxes(1, 2)), _shares(high, low, square)
    in_hit, in_miss = np.hstack(shares)
    in_log_r = in_miss * (1 - 1 / miss)
    in_rho = 1 - slopes + in_log_r.sum(axis=2).T
    missed = (weights * hit * s).sum(axis=2).T - (alpha - 1) ** -2
    in_alpha = (1 - slopes + in_rho * log_rho) / alpha + in_blocks[:, singles] * top * missed
    in_alpha -= ((in_hit + in_log_r) * s).sum(axis=2).T
    in_log_y = in_rho * alpha
    in_top = np.einsum("ij,ij->i", in_blocks, blocks) - in_log_y.sum(axis=1)
    in_log_y[np.arange(rows), log_rho.argmax(axis=1)] += in_top
    return value, in_log_y + x - 1, in_alpha + in_log_y / (alpha * (alpha - 1))


def partition_sums(blocks: Array) -> Array:
    """For each subset, the sum over its partitions of the product of their blocks' values.

    Both are (rows, subsets), where a subset's number has a bit set for each member.
    """
    by_subset = np.ascontiguousarray(blocks.T)
    sums = np.zeros_like(by_subset)
    sums[0] = 1
    _recur(by_subset, sums)
    return sums.T


@jit
def _recur(blocks: Array, sums: Array) -> None:
    """A partition is the block that holds the first member, and a partition of what is left."""
    for subset in range(1, len(sums)):
        others = subset & (subset - 1)
        total = sums[subset]
        left = others
        while True:
            block = blocks[subset ^ left]
            rest = sums[left]
            for row in range(len(total)):
                total[row] += block[row] * rest[row]
            if left == 0:
                break
            left = (left - 1) & others
