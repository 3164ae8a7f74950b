"""What every method of fitting maximises: a likelihood, or a discrepancy that stands in for one."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from bayescop.core.specification import Specification
from bayescop.estimators.coordinates import Coordinates
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores


class Information(NamedTuple):
    """The two matrices of a sandwich, in an objective's coordinates.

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


class Score(NamedTuple):
    """An objective's value, its gradient in the parameters, and whether both are accurate."""

    value: float
    gradient: Array
    resolved: bool = True


class Objective(ABC):
    """A function of a vector of coordinates, at first the unknowns on their scales."""

    def __init__(self, specification: Specification, scores: Scores) -> None:
        self.specification, self.scores = specification, scores
        self.structure = specification.structure
        self.coordinates = Coordinates.on_scales(specification.unknowns)

    def on(self, coordinates: Coordinates) -> Self:
        """The same function in other coordinates."""
        other = copy.copy(self)
        other.coordinates = coordinates
        return other

    @property
    def kinked(self) -> bool:
        """Whether the gradient jumps."""
        return self.structure.kinked

    def approaches(self) -> list["Objective"]:
        """Smoother functions whose maxima lead, one after another, to this one's."""
        return []

    def admissible(self, x: Array) -> bool:
        """Whether the parameters are valid, which rounding can spoil at the end of a range."""
        matrices = self.specification.matrices(self.coordinates.filling(x))
        return bool(self.structure.admissible(matrices).all())

    def total(self, x: Array) -> tuple[float, Array]:
        """The value and its gradient in the coordinates; -inf for parameters that are not valid."""
        with np.errstate(all="ignore"):
            return self.unguarded(x) if self.admissible(x) else (-np.inf, np.zeros_like(x))

    def unguarded(self, x: Array) -> tuple[float, Array]:
        """The same, for an optimiser that keeps to the constraints itself, but for rounding."""
        value, gradient, _ = self.score(x)
        return value, self.coordinates.pull(x, gradient)

    @abstractmethod
    def score(self, x: Array) -> Score:
        """At valid parameters."""

    @abstractmethod
    def precision(self, x: Array) -> Array:
        """A cheap estimate of each coordinate's information."""

    @abstractmethod
    def information(
        self, x: Array, with_variance: bool, directions: Array | float = 1
    ) -> Information:
        """Any small step in a coordinate is up or down as directed."""

    @abstractmethod
    def expected_information(self, x: Array) -> Array:
        """A matrix of about one row's information, which is singular where the true one is."""
