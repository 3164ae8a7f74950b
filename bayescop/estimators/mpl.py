"""Maximum pseudo-likelihood (Genest, Ghoudi and Rivest, 1995)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayescop.core.specification import Filling, Guess, Specification
from bayescop.core.structure import Mask
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.estimate import NOT_CONVERGED, Problem, Statistics
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.optimise import maximise
from bayescop.estimators.sandwich import symmetric_power
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Scores

_STEP = 1e-6


@dataclass(frozen=True)
class NormalEstimate:
    """An `Estimate` that is asymptotically normal in coordinates confined to a box.

    Coordinates on the boundary are held fixed there, because the normal limit fails for them.
    """

    specification: Specification
    coordinates: Coordinates
    x: Array
    covariance: Array
    box: tuple[Array, Array]
    on_boundary: Mask
    converged: bool
    description: str

    @property
    def point(self) -> Filling:
        return self.coordinates.filling(self.x)

    @property
    def problems(self) -> list[Problem]:
        problems = [] if self.converged else [NOT_CONVERGED]
        if self.on_boundary.any():
            message = (
                "The estimate ended on the boundary of its range, where standard errors do not "
                "hold. A Bayesian method, or another family or rotation, may suit better."
            )
            touched = {n: (j[self.on_boundary] != 0).any(0) for n, j in self._jacobians().items()}
            problems.append(Problem("boundary", message, touched))
        return problems

    def statistics(self, prob: float) -> Statistics:
        """By the delta method. Intervals are normal in the coordinates, and so stay in range."""
        statistics = {}
        for name, jacobian in self._jacobians().items():
            shifts = jacobian.T @ self.covariance
            stderr = np.sqrt(np.abs(np.einsum("ij,ji->i", shifts, jacobian)))
            reach = ndtri(0.5 + prob / 2) * shifts / np.where(stderr > 0, stderr, 1)[:, None]
            low, high = (self._report(self.x + s * reach)[name].diagonal() for s in (-1, 1))
            known = np.where((stderr == 0) & (jacobian != 0).any(axis=0), np.nan, 1)
            statistics[name] = {
                "estimate": self._report(self.x[None])[name][0],
                "stderr": stderr * known,
                "low": low * known,
                "high": high * known,
            }
        return statistics

    def sample(self, rng: np.random.Generator, count: int) -> Filling:
        noise = rng.standard_normal((count, len(self.x))) @ symmetric_power(self.covariance, 0.5)
        return self.coordinates.filling(np.clip(self.x + noise, *self.box))

    def _report(self, points: Array) -> dict[str, Array]:
        report = self.specification.report(self.coordinates.filling(np.clip(points, *self.box)))
        return {
            name: np.broadcast_to(quantity.values, (len(points), len(quantity.estimated)))
            for name, quantity in report.items()
        }

    def _jacobians(self) -> dict[str, Array]:
        steps = _STEP * np.eye(len(self.x))
        above, below = (np.clip(self.x + s * steps, *self.box) for s in (1, -1))
        lower, spans = self._report(below), (above - below).diagonal()[:, None]
        return {n: np.nan_to_num((a - lower[n]) / spans) for n, a in self._report(above).items()}


def _maximum(
    specification: Specification, scores: Scores, start: Filling
) -> tuple[Likelihood, tuple[Array, Array], Array, bool]:
    """The likelihood on the parameters' scales, its box, its maximum, and whether that is sure."""
    scales = {unknown: unknown.parameter.scale for unknown in specification.unknowns}
    coordinates = Coordinates({unknown: scale.backward for unknown, scale in scales.items()})
    low, high = (coordinates.join({u: s.box[end] for u, s in scales.items()}) for end in (0, 1))
    likelihood = Likelihood(specification, scores, coordinates)
    x = np.clip(coordinates.join(start), low, high)
    return likelihood, (low, high), *maximise(likelihood.total, likelihood.precision, x, low, high)


def settle_rival(specification: Specification, scores: Scores, guess: Guess) -> Guess:
    """Of a guess's two starts, if it has two, keep the one that leads to the higher likelihood."""

    def height(start: Filling) -> float:
        likelihood, _, x, _ = _maximum(specification, scores, start)
        return likelihood.total(x)[0]

    starts = guess.start, {**guess.start, **guess.rival}
    return guess._replace(start=max(starts, key=height)) if guess.rival else guess


def fit_mpl(
    specification: Specification, scores: Scores, guess: Guess, adjust: bool
) -> NormalEstimate:
    """Maximise the likelihood; with `adjust`, allow for the ranking."""
    likelihood, (low, high), x, converged = _maximum(specification, scores, guess.start)
    on_boundary = np.minimum(x - low, high - x) < 1e-6
    curvature, variance = likelihood.information(x, adjust, np.where(x - low < high - x, 1, -1))
    inner = np.ix_(~on_boundary, ~on_boundary)
    covariance = np.zeros_like(curvature)
    covariance[inner] = symmetric_power(curvature[inner], -1, floor=1e-4)
    if variance is not None:
        covariance = covariance @ variance @ covariance
    errors = "rank-based sandwich" if adjust else "inverse information"
    return NormalEstimate(
        specification,
        likelihood.coordinates,
        x,
        covariance,
        (low, high),
        on_boundary,
        converged,
        f"MPL, {errors}",
    )
