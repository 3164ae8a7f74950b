"""Sample correlations of all pairs, with what gives their covariance."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from bayescop.arrays import Array
from bayescop.base.measures import correlation, midpoint_scores
from bayescop.estimators.concordance import concordances

_LEAST_SHARED = 5


class Moments(NamedTuple):
    """Statistics, such as an upper triangle row by row, and each row's centred effect on them."""

    values: Array
    effects: Array

    @property
    def covariance(self) -> Array:
        """That of the statistics, in their normal limit."""
        return self.effects.T @ self.effects

    def through(self, values: Array, slopes: Array | float) -> "Moments":
        """A function of each statistic, by the delta method."""
        return Moments(values, self.effects * slopes)


def _pairwise_complete(measure: Callable[[Array], Moments]) -> Callable[[Array], Moments]:
    """Let a measure take each pair from the rows that have both its values."""

    @wraps(measure)
    def with_gaps(values: Array) -> Moments:
        present = ~np.isnan(values)
        if present.all():
            return measure(values)
        pairs = np.transpose(np.triu_indices(values.shape[1], 1))
        found = Moments(np.zeros(len(pairs)), np.zeros((len(values), len(pairs))))
        for number, pair in enumerate(pairs):
            rows = present[:, pair].all(axis=1)
            own = values[:, pair][rows]
            if len(own) < _LEAST_SHARED or not np.ptp(own, axis=0).all():
                raise ValueError(
                    f"Columns number {pair[0]} and {pair[1]} share {len(own)} rows, too few for a "
                    "correlation. Drop one, or use a method that is based on the likelihood."
                )
            (found.values[number],), effects = measure(own)
            found.effects[rows, number] = effects[:, 0]
        return found

    return with_gaps


@_pairwise_complete
def spearman(values: Array) -> Moments:
    """Spearman's rho. A row has an effect in itself, and through the others' ranks."""
    centred = midpoint_scores(values) - 0.5
    rows, width = values.shape
    first, second = np.triu_indices(width, 1)
    effects = centred[:, first] * centred[:, second]
    for j, column in enumerate(values.T):
        sums = np.pad(np.cumsum(centred[np.argsort(-column)], axis=0), ((1, 0), (0, 0)))
        above = sums[rankdata(-column, "min").astype(int) - 1]
        above += sums[rankdata(-column, "max").astype(int)]
        effects[:, (first == j) | (second == j)] += np.delete(above, j, axis=1) / (2 * rows)
    rho = correlation(centred)[first, second]
    return Moments(rho, 12 / rows * (effects - effects.mean(axis=0)))


@_pairwise_complete
def kendall(values: Array) -> Moments:
    """Kendall's tau-b (Foscolo, 2011, Theorem 3.7)."""
    rows = len(values)
    first, second = np.triu_indices(values.shape[1], 1)
    tied = rankdata(values, "max", axis=0) - rankdata(values, "min", axis=0)
    untied = rows - 1 - tied.mean(axis=0)
    each = concordances(values) / np.sqrt(untied[first] * untied[second])
    tau = each.mean(axis=0)
    return Moments(tau, 2 / rows * (each - tau))


def elliptical_correlations(values: Array) -> Moments:
    """The correlations of any elliptical copula, from Kendall's tau (their Theorem 3.6)."""
    tau = kendall(values)
    angle = np.pi / 2 * tau.values
    return tau.through(np.sin(angle), np.pi / 2 * np.cos(angle))
