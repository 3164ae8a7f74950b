"""The first screen: Gaussian factor models of the normal scores' correlations, and their groups.

They are fitted by EM (Rubin and Thayer, 1982), whose cost does not grow with the rows. Groups are
found as Oh and Patton (2023) do: in turn the model is fitted, and each variable moves to the group
that predicts it best.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.special import gammaln

from bayescop.arrays import Array, Indices, Mask, symmetric_power
from bayescop.copulas.building_blocks.guesses import partial_out, principal_loadings
from bayescop.copulas.elliptical.guess import rough_loadings
from bayescop.margins.latent import LatentCorrelation

LEAST_MEMBERS = 3
_MOST_GROUPS = 24
_STEPS = 30
_ROUNDS = 8
_LEAST_UNIQUENESS = 0.005


def screening_correlation(points: Array) -> Array:
    """That of the normal scores. With gaps, the pairs' own need not make a proper matrix."""
    matrix = symmetric_power(LatentCorrelation.of(points).as_informative, 1, floor=1e-4)
    return np.asarray(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))


def criterion(loglik: float, parameters: int, choices: float, rows: int, dim: int) -> float:
    """Akaike's, with the correction of Bedrick and Tsai (1994) for few rows, and a search's cost.

    The best of many models overfits as if it had as many more parameters as the logarithm of their
    number, which is `choices`.
    """
    spare = rows - 2 * parameters / dim - 2
    penalty = parameters * rows / spare if spare > 0 else np.inf
    return float(2 * (penalty + choices - loglik))


def partition_choices(numbers: Indices) -> float:
    """About the logarithm of the number of ways to make so many groups."""
    count = len(set(numbers.tolist()))
    return float(len(numbers) * np.log(count) - gammaln(count + 1))


def gaussian_loglik(correlation: Array, implied: Array, rows: int) -> float:
    """That of a Gaussian copula whose matrix has these entries off its diagonal."""
    matrix = np.where(np.eye(len(implied)), 1, implied)
    misfit = np.trace(np.linalg.solve(matrix, correlation)) - len(matrix)
    return float(-rows / 2 * (np.linalg.slogdet(matrix)[1] + misfit))


def free_loglik(correlation: Array, factors: int, rows: int) -> float:
    """With so many factors that load on all variables."""
    loadings = rough_loadings(correlation, factors, None)
    return gaussian_loglik(correlation, loadings @ loadings.T, rows)


class Partition(NamedTuple):
    """Each variable's group, and the criterion of the model that was fitted to them."""

    numbers: Indices
    criterion: float


class _Model(NamedTuple):
    """Loadings, and the factors' correlations."""

    loadings: Array
    between: Array

    @property
    def implied(self) -> Array:
        return np.asarray(self.loadings @ self.between @ self.loadings.T)

    @property
    def weights(self) -> Array:
        """The loadings over the uniquenesses."""
        explained = ((self.loadings @ self.between) * self.loadings).sum(axis=1, keepdims=True)
        return np.asarray(self.loadings / np.maximum(1 - explained, _LEAST_UNIQUENESS))

    @property
    def precision(self) -> Array:
        """That of the factors, given a row."""
        return np.asarray(np.linalg.inv(self.between) + self.loadings.T @ self.weights)


class GroupSearch:
    """With `has_common`, the model is bi-factor. Otherwise the groups' factors are correlated."""

    def __init__(self, correlation: Array, rows: int, has_common: bool) -> None:
        self._correlation = correlation
        self._rows = rows
        self._has_common = has_common
        self._common = principal_loadings(correlation)
        self._signs = np.where(self._common < 0, -1, 1)
        self._left = partial_out(correlation, self._common) if has_common else correlation

    def best(self) -> Partition | None:
        """Over the number of groups; None if there are too few variables for two."""
        return next(iter(self.ranked()), None)

    def ranked(self, starts: Iterable[Indices] | None = None) -> list[Partition]:
        """What some partitions lead to, with the best first; by default, one of each size."""
        found = filter(None, map(self.refine, self._starts() if starts is None else starts))
        return sorted(found, key=lambda partition: partition.criterion)

    def _starts(self) -> Iterator[Indices]:
        """Ward's clusters of the variables' profiles of correlations."""
        profiles = self._left * np.outer(self._signs, self._signs)
        np.fill_diagonal(profiles, 0)
        np.fill_diagonal(profiles, profiles.max(axis=1))
        profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-12
        most = min(len(profiles) // LEAST_MEMBERS + 1, _MOST_GROUPS)
        counts = [count for count in range(2, most + 1) if count < 12 or count % 3 == 0]
        if len(profiles) >= 2 * LEAST_MEMBERS:
            yield from cut_tree(linkage(profiles, "ward"), counts).T

    def refine(self, numbers: Indices) -> Partition | None:
        """The best partition that moves lead to. Groups keep their numbers, but may vanish."""
        best = None
        for _ in range(_ROUNDS):
            labels, compact, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
            model = self._fit(compact)
            if len(labels) > 1 and sizes.min() >= LEAST_MEMBERS:
                own = Partition(numbers, self._criterion(model, compact))
                if best and own.criterion > best.criterion - 0.01:
                    break
                best = own
            fits = self._predicted_shares(model)
            if sizes.min() < LEAST_MEMBERS:
                fits[:, sizes < max(int(sizes.min()) + 1, 2)] = -np.inf
            numbers = labels[fits.argmax(axis=1)]
        return best

    def _criterion(self, model: _Model, numbers: Indices) -> float:
        dim, count = len(numbers), numbers.max() + 1
        parameters = 2 * dim if self._has_common else dim + count * (count - 1) // 2
        loglik = gaussian_loglik(self._correlation, model.implied, self._rows)
        return criterion(loglik, int(parameters), partition_choices(numbers), self._rows, dim)

    def _places(self, numbers: Indices) -> Indices:
        """Each variable's factors. Any common one is the last."""
        common = [np.full_like(numbers, -1)] if self._has_common else []
        return np.stack([numbers, *common], axis=-1)

    def _fit(self, numbers: Indices) -> _Model:
        places = self._places(numbers)
        variables = np.arange(len(numbers))[:, None]
        factors = numbers.max() + 1 + self._has_common
        loadings = np.zeros((len(numbers), factors))
        rest = np.sqrt(1 - self._has_common * self._common**2)
        for group in range(numbers.max() + 1):
            members: Mask = numbers == group
            own = principal_loadings(self._left[np.ix_(members, members)])
            loadings[members, group] = (own + 0.01) * rest[members]
        if self._has_common:
            loadings[:, -1] = self._common
        model = _Model(loadings, np.eye(factors))
        for _ in range(_STEPS):
            variance = np.linalg.inv(model.precision)
            regression = model.weights @ variance
            cross = self._correlation @ regression
            square = variance + regression.T @ cross
            loadings = np.zeros_like(loadings)
            loadings[variables, places] = np.linalg.solve(
                square[places[..., None], places[:, None]], cross[variables, places][..., None]
            )[..., 0]
            scales = np.sqrt(square.diagonal())
            between = model.between if self._has_common else square / np.outer(scales, scales)
            model = _Model(loadings * scales, between)
            explained = model.implied.diagonal()[:, None] / (1 - _LEAST_UNIQUENESS)
            model = model._replace(loadings=model.loadings / np.sqrt(np.maximum(explained, 1)))
        return model

    def _predicted_shares(self, model: _Model) -> Array:
        """By variable and group: its R^2 on those factors' scores from the other variables."""
        loadings, weights = model.loadings, model.weights
        cross = self._correlation @ weights - weights
        outer = weights[..., None] * cross[:, None]
        square = weights.T @ self._correlation @ weights - outer - outer.mT
        square -= weights[..., None] * weights[:, None]
        variance = np.linalg.inv(model.precision - loadings[..., None] * weights[:, None])
        cross = (variance @ cross[..., None])[..., 0]
        square = variance @ square @ variance + 1e-9 * np.eye(loadings.shape[1])
        places = self._places(np.arange(loadings.shape[1] - self._has_common))
        own = cross[:, places]
        slopes = np.linalg.solve(square[:, places[..., None], places[:, None]], own[..., None])
        # A variable joins only a group that it moves with, and none that it moves against.
        directions = np.sign(self._signs @ loadings[:, places[:, 0]]) * self._signs[:, None]
        agrees = slopes[..., 0, 0] * directions > 0
        return np.asarray((slopes[..., 0] * own).sum(axis=-1) - ~agrees)
