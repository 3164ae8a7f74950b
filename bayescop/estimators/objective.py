"""What every method of fitting works on: a log-posterior, whose prior is flat unless Bayesian."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import Parameter
from bayescop.base.specification import Specification
from bayescop.estimators.coordinates import Coordinates
from bayescop.inference.log_density import LogPosterior
from bayescop.margins.scores import Scores


class ValueAndGradient(NamedTuple):
    """An objective's value, its gradient in the parameters, and whether both are accurate."""

    value: float
    gradient: Array
    resolved: bool = True


class LogPrior(Protocol):
    """The priors' joint log-density."""

    def __call__(self, x: Array, /) -> tuple[Array, Array]:
        """For rows of coordinates: each one's log-prior, and its gradient."""

    @property
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""


_STEP = 1e-3
_NEAR_AN_END = 15


class Objective(LogPosterior):
    """The log-posterior of a copula's unknowns: at first on their scales, and without a prior.

    Without one, pooled unknowns still have their `ridge`.
    """

    def __init__(self, specification: Specification, scores: Scores) -> None:
        self.specification = specification.at(scores.terms)
        self.scores = scores
        self.structure = specification.structure
        self.coordinates = Coordinates.on_scales(specification.unknowns)
        self.log_prior: LogPrior | None = None
        #: For each coordinate, the precision that pooling gives it.
        self.ridge = self.coordinates.join({u: u.is_pooled for u in specification.unknowns})

    def on(self, coordinates: Coordinates, log_prior: LogPrior | None = None) -> Self:
        """The same likelihood in other coordinates, and with a prior on those."""
        other = copy.copy(self)
        other.coordinates = coordinates
        other.log_prior = log_prior
        return other

    @property
    def kinked(self) -> bool:
        return self.structure.traits.kinked

    @property
    def is_logit(self) -> Mask:
        if self.log_prior is None:
            return np.zeros(sum(len(u.positions) for u in self.coordinates.slices), bool)
        return self.log_prior.is_logit

    @property
    def end_powers(self) -> Array:
        assert self.log_prior
        sides = np.array([[1.0], [-1.0]])
        with np.errstate(all="ignore"):
            slopes = sides * self.log_prior(-_NEAR_AN_END * sides * self.is_logit)[1]
        return np.asarray(self.is_logit * np.where((slopes > 0.1) & (slopes < 1e3), slopes, 1))

    @property
    def alike(self) -> Sequence[slice]:
        return list(self.coordinates.slices.values())

    def zeros(self, size: int) -> Array:
        def zero(parameter: Parameter) -> Array:
            if parameter.range != -parameter.range:
                return np.full(1, np.nan)
            return np.zeros(1) if self.log_prior else parameter.scale.forward(np.zeros(1))

        return self.coordinates.join({u: zero(u.parameter) for u in self.coordinates.slices})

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
        log_prior, its_gradient = self._prior_at(x)
        return value + log_prior, gradient + its_gradient

    def _prior_at(self, x: Array) -> tuple[float, Array]:
        if self.log_prior is None:
            return -float(self.ridge @ x**2) / 2, -self.ridge * x
        (log_prior,), (gradient,) = self.log_prior(x[None])
        return log_prior, gradient

    def prior_curvature(self, x: Array) -> Array:
        """What the prior, and the bend of its coordinates, add to the precision."""
        log_prior = self.log_prior
        if log_prior is None:
            return np.diag(self.ridge)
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

    def affordable(self) -> Self:
        """The same for reports, with integrals that are just good enough if they are very slow."""
        return self

    def bias_from_ranks(self, x: Array) -> Array:
        """What ranking adds to the gradient on average, if that is known."""
        return np.zeros_like(x)

    @abstractmethod
    def score(self, x: Array) -> ValueAndGradient:
        """The likelihood's, at valid parameters."""

    @abstractmethod
    def expected_information(self, x: Array) -> Array:
        """A matrix of about one row's information, which is singular where the true one is."""
