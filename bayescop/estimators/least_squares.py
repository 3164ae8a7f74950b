"""Least squares on the pairs' correlations (Browne, 1984; Krupskii and Genton, 2018, 4.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayescop.arrays import Array
from bayescop.base.specification import Specification
from bayescop.base.structure import Arguments, CorrelationStructure
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.moments import Moments
from bayescop.estimators.objective import Objective, ValueAndGradient
from bayescop.estimators.weights import weigh
from bayescop.inference.log_density import Information
from bayescop.margins.scores import Scores


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Minus half the weighted square of the gap between a model's correlations and the data's.

    It is a `RowFunction` of the structure's arguments. With optimal weights, it is the
    log-likelihood of the data's correlations in their normal limit, up to a constant.
    """

    structure: CorrelationStructure
    observed: Array
    weights: Array

    def __call__(self, arguments: Arguments, wrt: tuple[int, ...]) -> list[Array]:
        if not self.structure.admissible(arguments).all():
            return [np.full(1, -np.inf), *(np.zeros_like(arguments[number]) for number in wrt)]
        implied, slopes = self.structure.pair_correlations(arguments)
        value, pullback = self.at(implied)
        return [np.array([value]), *((pullback @ slopes[number])[None] for number in wrt)]

    def at(self, implied: Array) -> tuple[float, Array]:
        """The value and its gradient, in the model's correlations."""
        pullback = weigh(self.weights, self.observed - implied)
        return float(pullback @ (implied - self.observed)) / 2, pullback

    def weights_at(self, implied: Array) -> Array:
        """Minus the expected Hessian there."""
        return self.weights

    def __repr__(self) -> str:
        return f"Discrepancy({self.structure})"


class LeastSquares(Objective):
    """A discrepancy from the data's moments."""

    def __init__(
        self,
        specification: Specification,
        scores: Scores,
        moments: Moments,
        weights: Array,
        kind: type[Discrepancy] = Discrepancy,
    ) -> None:
        super().__init__(specification, scores)
        assert isinstance(self.structure, CorrelationStructure)
        self.moments = moments
        self.discrepancy = kind(self.structure, moments.values, weights)

    @property
    def kinked(self) -> bool:
        return False

    def score(self, x: Array) -> ValueAndGradient:
        unknown_values = self.coordinates.values_at(x)
        arguments = self.specification.matrices(unknown_values)
        value, *partials = self.discrepancy(arguments, tuple(range(len(arguments))))
        gradient = self.specification.pullback(unknown_values, dict(enumerate(partials, 1)))
        return ValueAndGradient(value[0], gradient[0])

    def implied(self, x: Array) -> tuple[Array, Array]:
        """The model's moments, and their derivatives in the coordinates."""
        unknown_values = self.coordinates.values_at(x)
        arguments = self.specification.matrices(unknown_values)
        values, partials = self.discrepancy.structure.pair_correlations(arguments)
        slopes = self.specification.pullback(unknown_values, dict(enumerate(partials, 1)))
        return values, self.coordinates.pullback(x, slopes)

    def precision(self, x: Array) -> Array:
        return np.asarray(self.information(x, False).curvature.diagonal())

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        values, slopes = self.implied(x)
        weighted = weigh(self.discrepancy.weights_at(values), slopes)
        effects = self.scores.by_cluster(self.moments.effects @ weighted) if sandwich else None
        return Information(slopes.T @ weighted, effects)

    def expected_information(self, x: Array) -> Array:
        return self.information(x, False).curvature / len(self.scores.u)


class TwoStage(Objective):
    """Least squares, and then the likelihood for the last unknowns, which move no correlation.

    In the likelihood, the others stay at the `pilot`, which is the maximum of least squares.
    """

    def __init__(self, first: LeastSquares, pilot: Array, count: int) -> None:
        super().__init__(first.specification, first.scores)
        self._first = first
        self._second = Likelihood(first.specification, first.scores)
        self._pilot = pilot
        self._late = np.arange(len(pilot)) >= len(pilot) - count

    def score(self, x: Array) -> ValueAndGradient:
        first = self._first.score(x)
        second = self._second.score(self._held(x))
        gradient = np.where(self._late, second.gradient, first.gradient)
        return ValueAndGradient(first.value + second.value, gradient)

    def precision(self, x: Array) -> Array:
        return np.where(self._late, self._second.precision(x), self._first.precision(x))

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """A row moves the second stage also through the first one's estimate."""
        early = ~self._late
        late = self._late
        first, second = (o.information(x, True, directions) for o in (self._first, self._second))
        own = first.curvature[early][:, early]
        effects = np.where(late, np.asarray(second.effects), np.asarray(first.effects))
        effects[:, late] -= (
            effects[:, early] @ np.linalg.pinv(own) @ second.curvature[early][:, late]
        )
        return Information(block_diag(own, second.curvature[late][:, late]), effects)

    def expected_information(self, x: Array) -> Array:
        return self._second.expected_information(x)

    def _held(self, x: Array) -> Array:
        return np.where(self._late, x, self._pilot)
