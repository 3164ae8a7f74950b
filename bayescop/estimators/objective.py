"""What every method of fitting works on: a log-posterior, whose prior is flat unless Bayesian."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.base.specification import Specification
from bayescop.estimators.coordinates import Coordinates
from bayescop.margins.scores import Scores


class Information(NamedTuple):
    """The two matrices of a sandwich, in an objective's coordinates.

    Attributes
    ----------
    curvature
        Minus the Hessian in the parameters, carried to the coordinates by their slopes alone.
    effects
        Each row's or cluster's centred effect on the total score, also through the margins; None if
        not asked.
    """

    curvature: Array
    effects: Array | None

    @property
    def variance(self) -> Array | None:
        """That of the total score."""
        return None if self.effects is None else self.effects.T @ self.effects


class ValueAndGradient(NamedTuple):
    """An objective's value, its gradient in the parameters, and whether both are accurate."""

    value: float
    gradient: Array
    resolved: bool = True


class PriorPart(NamedTuple):
    """At some coordinates: the values that have the priors, their slopes, and the log-prior."""

    constrained: Array
    slopes: Array | float
    value: float
    gradient: Array | float


class LogPrior(Protocol):
    """The priors' joint log-density."""

    def __call__(self, x: Array, /) -> tuple[Array, Array]:
        """For rows of coordinates: each one's log-prior, and its gradient."""

    def part(self, x: Array, /) -> PriorPart:
        """The same for one vector, with the constrained values."""

    @property
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""


_STEP = 1e-3


class LogDensity(ABC):
    """A function of a vector of coordinates, to sample."""

    @abstractmethod
    def total(self, x: Array) -> tuple[float, Array]:
        """The value and its gradient; -inf where they cannot be computed."""

    def value(self, x: Array) -> float:
        """The value alone."""
        return self.total(x)[0]


def _without_prior(x: Array) -> PriorPart:
    return PriorPart(x, 1.0, 0.0, 0.0)


class LogPosterior(LogDensity):
    """A log-density that can also be maximised, and whose curvature is known."""

    @property
    def prior_part(self) -> Callable[[Array], PriorPart]:
        """What a response surface leaves as it is. By default that is nothing."""
        return _without_prior

    @property
    @abstractmethod
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""

    @property
    def kinked(self) -> bool:
        """Whether the gradient jumps."""
        return False

    @property
    def nodes_per_gradient(self) -> float:
        """About how many nodes a gradient takes in the integrals that can be `anchored`."""
        return 0

    def anchored(self, x: Array, accuracy: int) -> Self:
        """A quicker surrogate near a point, at which it is exact; see `base.anchored`."""
        return self

    def approaches(self) -> Sequence["LogPosterior"]:
        """Smoother functions whose maxima lead, one after another, to this one's."""
        return []

    @abstractmethod
    def precision(self, x: Array) -> Array:
        """A cheap estimate of each coordinate's information."""

    @abstractmethod
    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """The likelihood's. Any small step in a coordinate is up or down as directed."""

    @abstractmethod
    def prior_curvature(self, x: Array) -> Array:
        """What minus the Hessian has beyond the information's curvature."""


class Objective(LogPosterior):
    """The log-posterior of a copula's unknowns: at first on their scales, and without a prior."""

    def __init__(self, specification: Specification, scores: Scores) -> None:
        self.specification = specification
        self.scores = scores
        self.structure = specification.structure
        self.coordinates = Coordinates.on_scales(specification.unknowns)
        self.log_prior: LogPrior | None = None

    def on(self, coordinates: Coordinates, log_prior: LogPrior | None = None) -> Self:
        """The same likelihood in other coordinates, and with a prior on those."""
        other = copy.copy(self)
        other.coordinates = coordinates
        other.log_prior = log_prior
        return other

    @property
    def kinked(self) -> bool:
        return self.structure.kinked

    @property
    def prior_part(self) -> Callable[[Array], PriorPart]:
        if self.log_prior is None or self.coordinates.regions:
            return _without_prior
        return self.log_prior.part

    @property
    def is_logit(self) -> Mask:
        assert self.log_prior
        return self.log_prior.is_logit

    def admissible(self, x: Array) -> bool:
        """Whether the parameters are valid, which rounding can spoil at the end of a range."""
        matrices = self.specification.matrices(self.coordinates.values_at(x))
        return bool(self.structure.admissible(matrices).all())

    def total(self, x: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            if self.admissible(x):
                value, gradient = self.unguarded(x)
                if np.isfinite(value + gradient.sum()):
                    return float(value), gradient
        return -np.inf, np.zeros_like(x)

    def unguarded(self, x: Array) -> tuple[float, Array]:
        """The same, for an optimiser that keeps to the constraints itself, but for rounding."""
        value, gradient, resolved = self.score(x)
        gradient = self.coordinates.pullback(x, gradient)
        if not resolved:  # No method may wander where the integrals are wrong.
            value = -np.inf
        if self.log_prior is None:
            return value, gradient
        (log_prior,), (its_gradient,) = self.log_prior(x[None])
        return value + log_prior, gradient + its_gradient

    def prior_curvature(self, x: Array) -> Array:
        """What the prior, and the bend of its coordinates, add to the precision."""
        log_prior = self.log_prior
        if log_prior is None:
            return np.zeros((len(x), len(x)))
        score = self.score(x).gradient

        def along(step: Array | float) -> Array:
            above, below = (
                log_prior(at[None])[1][0] + self.coordinates.pullback(at, score)
                for at in (x + step, x - step)
            )
            return np.asarray((below - above) / (2 * _STEP))

        if not self.coordinates.regions:
            return np.diag(along(_STEP))
        matrix = np.array([along(step) for step in _STEP * np.eye(len(x))])
        return np.asarray((matrix + matrix.T) / 2)

    @abstractmethod
    def score(self, x: Array) -> ValueAndGradient:
        """The likelihood's, at valid parameters."""

    @abstractmethod
    def expected_information(self, x: Array) -> Array:
        """A matrix of about one row's information, which is singular where the true one is."""
