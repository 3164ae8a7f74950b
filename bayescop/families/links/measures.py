"""Pairwise dependence measures of variables that are independent given a factor.

Each is an integral over the factor of a product of two single-variable terms, so the cost is
linear in the number of variables, apart from one matrix product.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, logit

from bayescop.arrays import Array, with_unit_diagonal
from bayescop.base.structure import Corner, Tails, Weight
from bayescop.families.links.link import Link
from bayescop.quadrature.piecewise import piece_nodes, unit_nodes


class Conditional(Protocol):
    """The distribution of a variable given the factor, with all probabilities as logits."""

    def cdf(self, u: ArrayLike, v: Array) -> Array:
        """P(U <= u | V = v)."""

    def ppf(self, w: Array, v: Array) -> Array:
        """The inverse of `cdf` in u."""


class Linked(NamedTuple):
    """A variable tied to the factor by a link."""

    link: Link
    values: Sequence[float]

    def cdf(self, u: ArrayLike, v: Array) -> Array:
        return self.link.conditional(u, v, self.values)

    def ppf(self, w: Array, v: Array) -> Array:
        return self.link.inverse(w, v, self.values)


class Factor:
    """The factor itself."""

    def cdf(self, u: ArrayLike, v: Array) -> Array:
        return np.where(np.less(v, u), 700.0, -700.0)

    def ppf(self, w: Array, v: Array) -> Array:
        return v + 0 * w


def logit_of_product(a: Array, b: Array) -> Array:
    """The logit of the product of two probabilities given as logits."""
    return np.asarray(-np.logaddexp(np.logaddexp(-a, -b), -a - b))


def tail_correlation(
    variables: Sequence[Conditional], weight: Weight, p: float, corner: Corner
) -> Array:
    """See `Structure.tail_correlation`.

    The integral over the factor is cut at p and 1 - p, where a strong link has its step.
    """
    v, v_masses = piece_nodes(np.unique([0, p, 1 - p, 1]), 0.08)
    by_side = {side: _tail_moments(variables, weight, p, side, v) for side in set(corner)}
    of_row, of_column = by_side[corner[0]] * v_masses, by_side[corner[1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        mass = of_row[0] @ of_column[0].T
        row_mean, row_square = of_row[1:] @ of_column[0].T / mass
        column_mean, column_square = of_row[0] @ of_column[1:].mT / mass
        covariance = of_row[1] @ of_column[1].T / mass - row_mean * column_mean
        variances = (row_square - row_mean**2) * (column_square - column_mean**2)
        return with_unit_diagonal(covariance / np.sqrt(variances))


def _tail_moments(
    variables: Sequence[Conditional], weight: Weight, p: float, side: int, v: Array
) -> Array:
    """The weight's moments of order 0 to 2 in a tail, by variable and by value of the factor.

    The integral runs over the conditional probability of U, in which it is smooth however strong
    the link.
    """
    nodes, masses = unit_nodes(0.08)
    moments = np.empty((3, len(variables), len(v)))
    for index, variable in enumerate(variables):
        inside = side * variable.cdf(side * logit(p), v) if p < 1 else np.full_like(v, np.inf)
        w = logit_of_product(np.maximum(inside, -600)[:, None], nodes)
        u = expit(side * variable.ppf(side * w, v[:, None]))
        scores = weight(np.maximum(1 - u / p, 0))
        moments[:, index] = [expit(inside) * (scores**k @ masses) for k in range(3)]
    return moments


def kendall_tau(variables: Sequence[Conditional]) -> Array:
    """The mean, over two values of the factor, of the product of two variables' expected signs."""
    nodes, masses = unit_nodes(0.12)
    high = nodes[:, None, None]
    low = logit_of_product(high, nodes[:, None])
    pair_masses = 2 * np.outer(expit(nodes) * masses, masses).ravel()
    signs = np.array(
        [(np.tanh(x.cdf(x.ppf(nodes, low), high) / 2) @ masses).ravel() for x in variables]
    )
    return with_unit_diagonal((signs * pair_masses) @ signs.T)


def tail_dependence(variables: Sequence[Linked]) -> Tails:
    """C(q, q) / q at q = exp(-500), over those ends of the factor where both links have a tail."""
    depth = 500.0
    t = 0.002 * np.arange(-5000, 5001)
    shift = 0.004 * np.sinh(t)  # Nodes crowd where v = q, the step of a strong link.
    log_masses = np.log(0.004 * 0.002 * np.cosh(t)) + shift
    tails = np.zeros((2, len(variables), len(variables)))
    has_tail = np.array([x.link.tail_coefficients(x.values) > 0 for x in variables])
    for u_high, v_high in np.argwhere(has_tail.any(axis=0)):
        u_sign = 1 - 2 * u_high
        v_sign = 1 - 2 * v_high
        logits = np.array([x.cdf(-u_sign * depth, v_sign * (shift - depth)) for x in variables])
        terms = np.exp(log_expit(u_sign * logits) + log_masses / 2)
        terms *= has_tail[:, u_high, v_high, None]
        tails[u_high] += terms @ terms.T
    return Tails(*map(with_unit_diagonal, tails))
