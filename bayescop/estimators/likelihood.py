"""The log-likelihood of uniform scores, and its curvature and variance at a point."""

from typing import NamedTuple

import numpy as np

from bayescop.core.specification import Specification
from bayescop.core.structure import Density
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores

#: In rough standard errors. A much smaller step would magnify the quadrature's tiny jumps.
_STEP = 0.02


class Information(NamedTuple):
    """The two matrices of a sandwich, in a likelihood's coordinates.

    Attributes
    ----------
    curvature
        Minus the Hessian in the parameters, carried to the coordinates by their slopes alone.
    effects
        Each row's centred effect on the total score, also through the margins; None if not asked.
    """

    curvature: Array
    effects: Array | None

    @property
    def variance(self) -> Array | None:
        """That of the total score."""
        return None if self.effects is None else self.effects.T @ self.effects


class Likelihood:
    """A specification's likelihood as a function of a vector of coordinates."""

    def __init__(
        self, specification: Specification, scores: Scores, coordinates: Coordinates
    ) -> None:
        self.specification, self.scores, self.coordinates = specification, scores, coordinates
        self._logits = scores.logits

    def rows(self, x: Array, in_logits: bool = False) -> Density:
        """Each row's log-density, and its derivatives in the parameters (not the coordinates)."""
        return self.specification.scores(self._logits, self.coordinates.filling(x), in_logits)

    def admissible(self, x: Array) -> bool:
        """Whether the parameters are valid, which rounding can spoil at the end of a range."""
        matrices = self.specification.matrices(self.coordinates.filling(x))
        return bool(self.specification.structure.admissible(matrices).all())

    def total(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient; -inf for parameters that are not valid."""
        with np.errstate(all="ignore"):
            if not self.admissible(x):
                return -np.inf, np.zeros_like(x)
            rows = self.rows(x)
            return rows.value.sum(), rows.partials[0].sum(axis=0) * self.coordinates.slopes(x)

    def precision(self, x: Array) -> Array:
        """A cheap estimate of each coordinate's information: the scatter of the rows' scores."""
        scores = self.rows(x).partials[0] * self.coordinates.slopes(x)
        return np.asarray(len(scores) * scores.var(axis=0))

    def information(
        self, x: Array, with_variance: bool, directions: Array | float = 1
    ) -> Information:
        """Differentiate the exact gradient, stepping each coordinate up or down as directed."""
        base, slopes = self.rows(x, with_variance), self.coordinates.slopes(x)
        influence = MarginInfluence(self.scores)
        hessian, scores = np.empty((len(x), len(x))), base.partials[0] * slopes
        steps = _STEP * directions / np.sqrt(1 + len(scores) * scores.var(axis=0))
        for index, step in enumerate(steps):
            moved = self.rows(x + step * (np.arange(len(x)) == index), with_variance)
            changes = [(a - b) / step for a, b in zip(moved.partials, base.partials, strict=True)]
            hessian[index] = changes[0].sum(axis=0) * slopes
            if with_variance:
                scores[:, index] += influence(changes[1])
        scores -= scores.mean(axis=0)
        return Information(-(hessian + hessian.T) / 2, scores if with_variance else None)
