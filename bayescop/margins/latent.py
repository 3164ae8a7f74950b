"""The correlations of normal scores, where ties hide part of them.

A cell's score is the mean of a normal variable over it. Two columns' scores then have a covariance
that is a power series in the hidden correlation, by Mehler's formula. Its inverse is the bridge
function of Fan, Liu, Ning and Zou (2017), here for any pattern of cells.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.special import expit, factorial, ndtri, softmax
from scipy.stats import norm

from bayescop.arrays import Array, with_unit_diagonal
from bayescop.base.measures import correlation
from bayescop.base.points import cell_masses, cells_of, ends_of

_GRID = np.linspace(-7, 7, 2801)
_TERMS = 20
_STRONGEST = 0.97


def expected_scores(points: Array) -> Array:
    """The mean normal score that each of some `base.points` stands for; NaN for a gap."""
    low, *high = map(_normal_scores, ends_of(points))
    if not high:
        return low
    means = (norm.pdf(low) - norm.pdf(high[0])) / np.exp(cell_masses(points)[0])
    return np.where(cells_of(points), means, low)


def _normal_scores(logits: Array) -> Array:
    return np.asarray(-np.sign(logits) * ndtri(expit(-abs(logits))))


class LatentCorrelation(NamedTuple):
    """The hidden correlations; and each column's correlation with its own hidden score."""

    matrix: Array
    fidelities: Array

    @classmethod
    def of(cls, points: Array) -> "LatentCorrelation":
        """Over the rows that have both columns. A pair with too few of those has zero."""
        scores = expected_scores(points)
        matrix = with_unit_diagonal(np.nan_to_num(correlation(scores)))
        has_cells = cells_of(points).any(axis=0)
        coefficients = np.eye(_TERMS)[np.ones(len(matrix), int)]
        for column in np.flatnonzero(has_cells):
            coefficients[column] = _hermite_coefficients(points[:, column], scores[:, column])
        series = coefficients[has_cells].T[..., None] * coefficients.T[:, None]
        hidden = np.zeros(series.shape[1:])
        for step in _STRONGEST / 2 ** np.arange(1, 16):
            shown = polynomial.polyval(hidden, series, tensor=False)
            hidden += step * np.sign(matrix[has_cells] - shown)
        matrix[has_cells], matrix[:, has_cells] = hidden, hidden.T
        return cls(with_unit_diagonal(matrix), coefficients[:, 1])

    @property
    def as_informative(self) -> Array:
        """Those of continuous columns that have the same factors, and tell as much of them."""
        return with_unit_diagonal(self.matrix * np.outer(self.fidelities, self.fidelities))


def _hermite_coefficients(points: Array, scores: Array) -> Array:
    """Those of one column's standardised score, as a function of the hidden one."""
    is_cell = ~np.isnan(points[:, 1])
    means, first = np.unique(scores[is_cell], return_index=True)
    low, high = _normal_scores(points[is_cell][first]).T
    places = np.searchsorted(high, _GRID).clip(max=len(means) - 1)
    shown = np.where((low[places] <= _GRID) & (high[places] >= _GRID), means[places], _GRID)
    weights = softmax(-(_GRID**2) / 2)
    shown -= weights @ shown
    basis = hermite_e.hermevander(_GRID, _TERMS - 1) / np.sqrt(factorial(np.arange(_TERMS)))
    return np.asarray((weights * shown) @ basis / np.sqrt(weights @ shown**2 + 1e-12))
