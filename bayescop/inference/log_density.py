"""What is sampled and maximised: a function of a vector of coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log_expit

from bayescop.arrays import Array, Mask
from bayescop.threads import in_threads

#: The seconds that any gradient spends in Python, and those that a node of an integral adds.
_OVERHEAD = 2e-4
_NODE = 5e-9
#: The seconds of a gradient from which threads pay.
_THREADED = 2e-3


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


class LogDensity(ABC):
    """A function to sample."""

    @abstractmethod
    def total(self, x: Array) -> tuple[float, Array]:
        """The value and its gradient; -inf where they cannot be computed."""

    def totals(self, points: Array) -> tuple[Array, Array]:
        """The values and the gradients at several points, which are rows."""
        is_dear = self.seconds > _THREADED
        each = in_threads(self.total, list(points)) if is_dear else map(self.total, points)
        values, gradients = map(np.array, zip(*each, strict=True))
        return values, gradients

    def value(self, x: Array) -> float:
        """The value alone."""
        return self.total(x)[0]

    @property
    def nodes(self) -> float:
        """The work of a gradient, as so many nodes of an integral."""
        return 0

    @property
    def seconds(self) -> float:
        """About how long a gradient takes, on any machine."""
        return _OVERHEAD + _NODE * self.nodes


class QuickDensity(LogDensity):
    """One whose time goes to Python, so that several points cost little more than one."""

    @abstractmethod
    def totals(self, points: Array) -> tuple[Array, Array]:
        """The values and the gradients at several points, which are rows."""

    def total(self, x: Array) -> tuple[float, Array]:
        values, gradients = self.totals(x[None])
        return float(values[0]), gradients[0]


class Tilted(QuickDensity):
    """An approximation, plus the linear term that gives it a target's mean slope at some points.

    Beyond the range that `inside` clips to, the term is level. It could outweigh a prior's tail.
    """

    def __init__(
        self,
        approximation: LogDensity,
        target: LogDensity,
        points: Array,
        inside: Callable[[Array], Array],
    ) -> None:
        self._approximation = approximation
        self._inside = inside
        errors = target.totals(points)[1] - approximation.totals(points)[1]
        self._slope = errors.mean(axis=0)

    def totals(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._approximation.totals(points)
        inside = self._inside(points)
        return values + inside @ self._slope, gradients + self._slope * (inside == points)


def power_prior(points: Array, powers: Array) -> tuple[Array, Array]:
    """The values and gradients of the log-prior that some `LogPosterior.end_powers` make."""
    low, high = powers
    return log_expit(points) @ (low + high) - points @ high, low - (low + high) * expit(points)


class LogPosterior(LogDensity):
    """A log-density that can also be maximised, and whose curvature is known."""

    @property
    @abstractmethod
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""

    @property
    def end_powers(self) -> Array:
        """For such a place p, the a and b of the p^a (1 - p)^b that the prior has near its ends."""
        return np.array([self.is_logit, self.is_logit], float)

    @property
    @abstractmethod
    def alike(self) -> Sequence[slice]:
        """Runs of coordinates that are one parameter's entries, such as the links' taus."""

    def zeros(self, size: int) -> Array:
        """For each coordinate, where its parameter is zero if that takes either sign; or NaN."""
        return np.full(size, np.nan)

    @property
    def integrates(self) -> bool:
        """Whether it takes integrals whose work depends on the parameters."""
        return False

    @property
    def kinked(self) -> bool:
        """Whether the gradient jumps."""
        return False

    def row_values(self, x: Array) -> Array:
        """Each row's log-likelihood; empty if it is no sum over rows."""
        return np.zeros(0)

    def anchored(self, x: Array, accuracy: int) -> Self:
        """The same on fixed nodes, exact at `x`; see `base.anchored`. Or itself, without any."""
        return self

    def sketch(self, x: Array, root: Array, draws: Iterator[Array]) -> LogDensity | None:
        """A quick function with the same ridges, if the model has one.

        It is built around the mode `x`, from the normal curve's root and some of its draws.
        """
        return None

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
