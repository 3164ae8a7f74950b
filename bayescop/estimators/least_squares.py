"""Least squares on the pairs' rank correlations (Krupskii and Genton, 2018, section 4.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from bayescop.core.sample_measures import midpoint_scores
from bayescop.core.specification import Filling, Specification
from bayescop.core.structure import Arguments, Matched
from bayescop.core.tables import correlation
from bayescop.estimators.objective import Information, Objective, Score
from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores

SPEARMAN = "Spearman"
#: The most columns for which the covariance of all pairs' correlations is formed.
MOST_WEIGHTED = 60
_CHUNK, _LEAST_ROWS, _ROWS_PER_PAIR = 2000, 20_000, 30


def spearman_effects(values: Array) -> Array:
    """Each row's centred effect on each pair's sample rho, in itself and through others' ranks."""
    centred, (rows, width) = midpoint_scores(values) - 0.5, values.shape
    first, second = np.triu_indices(width, 1)
    effects = centred[:, first] * centred[:, second]
    for j, column in enumerate(values.T):
        sums = np.pad(np.cumsum(centred[np.argsort(-column)], axis=0), ((1, 0), (0, 0)))
        above = sums[rankdata(-column, "min").astype(int) - 1]
        above += sums[rankdata(-column, "max").astype(int)]
        effects[:, (first == j) | (second == j)] += np.delete(above, j, axis=1) / (2 * rows)
    return np.asarray(12 / rows * (effects - effects.mean(axis=0)))


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Minus half the weighted square of the gap between a model's correlations and the data's.

    It is a `RowFunction` of the structure's arguments. With optimal weights, it is the
    log-likelihood of the data's correlations in their normal limit, up to a constant.
    """

    structure: Matched
    observed: Array
    weights: Array | float

    def __call__(self, arguments: Arguments, wrt: tuple[int, ...]) -> list[Array]:
        if not self.structure.admissible(arguments).all():
            return [np.full(1, -np.inf), *(np.zeros_like(arguments[number]) for number in wrt)]
        rho, slopes = self.structure.pair_correlations(arguments)
        pull = np.dot(self.weights, self.observed - rho)
        value = pull @ (rho - self.observed) / 2
        return [np.array([value]), *((pull @ slopes[number])[None] for number in wrt)]

    def __repr__(self) -> str:
        return f"Discrepancy({self.structure})"


class LeastSquares(Objective):
    """With plain weights, or with those that are optimal if the model holds at a `pilot` estimate.

    Optimal weights come from simulating the model. The data's own covariance would bias the
    estimate unless there were far more rows than pairs.
    """

    def __init__(
        self, specification: Specification, scores: Scores, pilot: Filling | None = None
    ) -> None:
        super().__init__(specification, scores)
        structure, (rows, width) = specification.structure, scores.u.shape
        assert isinstance(structure, Matched)
        observed = correlation(midpoint_scores(scores.u.to_numpy()))[np.triu_indices(width, 1)]
        weights = 1.0 if pilot is None else _weights(structure, specification.matrices(pilot))
        self.discrepancy = Discrepancy(structure, observed, rows * weights)

    @property
    def kinked(self) -> bool:
        return False

    def score(self, x: Array) -> Score:
        filling = self.coordinates.filling(x)
        arguments = self.specification.matrices(filling)
        value, *partials = self.discrepancy(arguments, tuple(range(len(arguments))))
        gradient = self.specification.pull(filling, dict(enumerate(partials, 1)))
        return Score(value[0], gradient[0])

    def precision(self, x: Array) -> Array:
        return np.asarray(self.information(x, False).curvature.diagonal())

    def information(
        self, x: Array, with_variance: bool, directions: Array | float = 1
    ) -> Information:
        filling = self.coordinates.filling(x)
        _, partials = self.discrepancy.structure.pair_correlations(
            self.specification.matrices(filling)
        )
        slopes = self.specification.pull(filling, dict(enumerate(partials, 1)))
        slopes = slopes * self.coordinates.slopes(x)
        weighted = np.dot(self.discrepancy.weights, slopes)
        effects = spearman_effects(self.scores.u.to_numpy()) @ weighted if with_variance else None
        return Information(slopes.T @ weighted, effects)

    def expected_information(self, x: Array) -> Array:
        return self.information(x, False).curvature / len(self.scores.u)


def _weights(structure: Matched, arguments: Arguments) -> Array:
    """The inverse covariance of the sample correlations, for one row."""
    pairs, rng = structure.dim * (structure.dim - 1) // 2, np.random.default_rng(0)
    count = max(_LEAST_ROWS, _ROWS_PER_PAIR * pairs) // _CHUNK
    each = (spearman_effects(structure.simulate(rng, _CHUNK, arguments)) for _ in range(count))
    covariance = sum((effects.T @ effects for effects in each), np.zeros(())) * _CHUNK / count
    return symmetric_power(covariance, -1, floor=1e-3)
