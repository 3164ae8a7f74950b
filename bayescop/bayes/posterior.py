"""The log-posterior in unconstrained coordinates, and the normal curve fitted at its mode.

This is the density of the model in `bayescop.bayes.model`. It calls the kernels directly and
interprets the small graph of the priors, so a fit never waits for PyTensor to compile.
"""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from bayescop.bayes.priors import Prior
from bayescop.core.specification import Guess
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.objective import Objective
from bayescop.estimators.optimise import maximise
from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array

_STEP = 1e-3
_LEAST_PRECISION = 1e-3
_REACH = 8.0


class Approximation(NamedTuple):
    """A normal curve at the posterior's mode.

    Attributes
    ----------
    root
        A square root of its covariance.
    stretch
        The linear map that takes its covariance to the sandwich; None for no adjustment.
    """

    mode: Array
    root: Array
    stretch: Array | None
    converged: bool


class Posterior:
    """The log-posterior of a specification's unknowns."""

    def __init__(self, objective: Objective, priors: Sequence[Prior]) -> None:
        self.priors = priors
        self.coordinates = Coordinates({p.unknown: p.parameter_at for p in priors}, in_regions=True)
        self.likelihood = objective.on(self.coordinates)
        variables = pt.dmatrix("variables")
        slices = self.coordinates.slices
        terms = (pm.logp(p.distribution, variables[:, slices[p.unknown]]) for p in priors)
        logp = pt.add(0, *(term.sum(axis=1) for term in terms))
        gradient = pt.grad(logp.sum(), variables, disconnected_inputs="ignore")
        # The sparse rewrite would look for BLAS, and warn if there is none.
        interpreted = Mode("py", "fast_run").excluding(
            "fusion", "cxx_only", "inplace", "local_usmm"
        )
        self._prior = pytensor.function([variables], [logp, gradient], mode=interpreted)
        self._prior_lock = threading.Lock()  # Chains are threads, and share the function's storage.

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process builds the priors' function anew."""
        return Posterior, (self.likelihood, self.priors)

    def log_prior(self, y: Array) -> tuple[Array, Array]:
        """The log-prior of each row of coordinates, and its gradient."""
        parts = [p.constrain(y[:, self.coordinates.slices[p.unknown]]) for p in self.priors]
        variables, log_jacobian, its_slope = np.concatenate(parts, axis=2)
        with self._prior_lock:
            value, gradient = self._prior(variables)
        pulled = gradient * np.exp(log_jacobian)
        for unknown, region in self.coordinates.regions.items():
            at = self.coordinates.slices[unknown]
            pulled[:, at] = region.pull(y[:, at], gradient[:, at])
        return value + log_jacobian.sum(axis=1), pulled + its_slope

    def __call__(self, y: Array) -> tuple[float, Array]:
        """The log-posterior and its gradient; -inf where they cannot be computed."""
        return self._with_prior(self.likelihood, y)

    def _with_prior(self, likelihood: Objective, y: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            if likelihood.admissible(y):
                score, ((value,), (gradient,)) = likelihood.score(y), self.log_prior(y[None])
                value += score.value
                gradient += self.coordinates.pull(y, score.gradient)
                if np.isfinite(value + gradient.sum()) and score.resolved:
                    return float(value), gradient
        return -np.inf, np.zeros_like(y)

    def approximate(self, guess: Guess, adjust: bool) -> Approximation:
        """Find the mode and the curvature there.

        With precision A = H + P from likelihood and prior, and J the variance of the score, the
        adjusted covariance is inv(A) (J + P) inv(A): the sandwich, with the prior's pull kept.
        Ranking cannot add information, so where noise in J would narrow the posterior, it stays.
        A pairwise likelihood's curvature is no such bound.
        """
        start = self.coordinates.join(
            {p.unknown: p.start(guess.start[p.unknown]) for p in self.priors}
        )
        # Bounds keep the line search away from parameters that round to the end of their range.
        reach = self.coordinates.join(
            {
                p.unknown: np.where(np.isinf(p.low) | bool(p.unknown.region), np.inf, _REACH)
                for p in self.priors
            }
        )
        bounds, kinked = (start - reach, start + reach), self.likelihood.kinked
        for softer in self.likelihood.approaches():
            start = maximise(partial(self._with_prior, softer), softer.precision, start, *bounds)[0]
        mode, converged = maximise(self, self.likelihood.precision, start, *bounds, kinked)
        information = self.likelihood.information(mode, adjust)
        curvature, variance = information.curvature, information.variance
        pull = self._prior_curvature(mode)
        converged &= bool(np.linalg.eigvalsh(curvature + pull)[0] > 0)
        root = symmetric_power(curvature + pull, -0.5, _LEAST_PRECISION)
        if variance is None:
            return Approximation(mode, root, None, converged)
        least = float(self.likelihood.structure.overlap == 1)
        ratio = symmetric_power(root @ (variance + symmetric_power(pull, 1)) @ root, 0.5, least)
        return Approximation(mode, root, root @ ratio @ np.linalg.inv(root), converged)

    def _prior_curvature(self, y: Array) -> Array:
        """What the priors, and the bend of the coordinates, add to the precision."""
        score = self.likelihood.score(y).gradient

        def along(step: Array | float) -> Array:
            above, below = (
                self.log_prior(at[None])[1][0] + self.coordinates.pull(at, score)
                for at in (y + step, y - step)
            )
            return np.asarray((below - above) / (2 * _STEP))

        if not self.coordinates.regions:
            return np.diag(along(_STEP))
        matrix = np.array([along(step) for step in _STEP * np.eye(len(y))])
        return np.asarray((matrix + matrix.T) / 2)
