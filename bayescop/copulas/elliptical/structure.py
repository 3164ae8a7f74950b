"""The structure of an elliptical copula with the correlation matrix L L' + Psi."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array, Mask, times, upper_pairs
from bayescop.base.structure import KENDALL, Arguments, CorrelationStructure, Part, argument_indices
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.quadrature.adaptive import TOLERANCES

#: That of a factor, when it is taken as one more variable.
_LEAST_UNIQUENESS = 1e-8


def stacked(arguments: Arguments) -> tuple[Array, Array]:
    """The loadings as (rows, variables, factors), and the uniquenesses."""
    loadings = np.stack(np.broadcast_arrays(*arguments), axis=-1)
    return loadings, 1 - (loadings**2).sum(axis=-1)


class _WoodburySolution(NamedTuple):
    """A `Solution` by Woodbury's identity, in O(variables x factors^2) a row.

    `scores` are the factors' means given each row, and `regression` is inv(R) L.
    """

    y: Array
    log_det: Array
    scores: Array
    loadings: Array
    regression: Array
    inverse_diagonal: Array

    @classmethod
    def of(cls, arguments: Arguments, x: Array, present: Mask) -> "_WoodburySolution":
        loadings, unique = stacked(arguments)
        precisions = present / unique
        weighted = loadings * precisions[..., None]
        core = np.eye(len(arguments)) + loadings.mT @ weighted
        regression = weighted @ np.linalg.inv(core)
        scores = times(regression.mT, x)
        log_det = np.linalg.slogdet(core)[1] + (present * np.log(unique)).sum(axis=1)
        y = precisions * (x - times(loadings, scores))
        diagonal = precisions - (regression * weighted).sum(axis=2)
        return cls(y, log_det[:, None], scores, loadings, regression, diagonal)

    def slopes(self, weight: Array | float) -> list[Array]:
        """A loading moves a row and a column of R, but not its diagonal."""
        y = weight * self.y
        diagonal = y * self.y - self.inverse_diagonal
        return [
            y * self.scores[:, [k]] - self.regression[..., k] - diagonal * self.loadings[..., k]
            for k in range(self.scores.shape[1])
        ]


@dataclass(frozen=True)
class EllipticalFactor(Elliptical, CorrelationStructure):
    """The arguments are each factor's loadings, and for t also nu."""

    factors: int = 1
    statistic = KENDALL

    def _split(self, arguments: Arguments) -> tuple[Arguments, Arguments]:
        return arguments[: self.factors], arguments[self.factors :]

    def _solve(self, own: Arguments, x: Array, present: Mask) -> _WoodburySolution:
        return _WoodburySolution.of(own, x, present)

    def _valid(self, own: Arguments) -> Mask:
        return np.asarray((stacked(own)[1] > 0).all(axis=1))

    def _correlations(self, own: Arguments) -> Array:
        first, second = upper_pairs(self.dim)
        return np.asarray(sum(loadings[:, first] * loadings[:, second] for loadings in own))

    def _normals(self, rng: np.random.Generator, rows: int, own: Arguments) -> Array:
        loadings, unique = stacked(own)
        common = times(loadings, rng.standard_normal((rows, self.factors)))
        return np.asarray(common + np.sqrt(unique) * rng.standard_normal((rows, self.dim)))

    def _times_matrix(self, own: Arguments, y: Array) -> Array:
        loadings, unique = stacked(own)
        return times(loadings, times(loadings.mT, y)) + unique * y

    def margin(self, columns: tuple[int, ...]) -> Part:
        structure = replace(self, link=self.link.in_dimension(len(columns)))
        nu = argument_indices(len(self.link.parameters) - 1, first=self.factors)
        return Part(structure, columns, argument_indices(self.factors, columns) + nu)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        if len(arguments) > 1:
            return super().cdf(logits, arguments, sides)
        links = Links((self.link.in_dimension(2),) * self.dim)
        return OneFactor(links, TOLERANCES[1]).cdf(logits, arguments, sides)

    def with_factors(self, arguments: Arguments) -> tuple[Elliptical, Arguments]:
        """The copula of the variables and then the factors, with its arguments."""
        own, nu = self._split(arguments)
        loadings = stacked(own)[0]
        of_factors = np.sqrt(1 - _LEAST_UNIQUENESS) * np.eye(self.factors)
        loadings = np.hstack([loadings, of_factors + np.zeros((len(loadings), 1, 1))])
        whole = replace(self, link=self.link.in_dimension(self.dim + self.factors))
        return whole, [*np.moveaxis(loadings, 2, 0), *nu]

    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        own, others = self._split(arguments)
        first, second = upper_pairs(self.dim)
        slopes = np.zeros((self.factors, len(first), self.dim))
        pairs = np.arange(len(first))
        slopes[:, pairs, first] = np.vstack(own)[:, second]
        slopes[:, pairs, second] = np.vstack(own)[:, first]
        return self._correlations(own)[0], [*slopes, *(np.zeros((len(pairs), 1)) for _ in others)]

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [tuple(range(self.dim))] * self.factors
