"""The mode of a log-posterior and the normal curve there, found on fixed nodes that are checked.

The nodes come in `ACCURACIES`. Each is tried in turn until one passes the check of `log_weights`.
"""

from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np

from bayescop.arrays import Array, Mask, symmetric_power
from bayescop.base.anchored import FEW_NODES
from bayescop.estimators.log_weights import MOST_SD, log_weight_sd
from bayescop.estimators.objective import Information, LogPosterior
from bayescop.estimators.optimise import maximise

Bounds = tuple[Array, Array]

ACCURACIES = 0, 1, 2
#: In a list of accuracies, the exact function.
EXACT: Final = None
#: How many nodes, of about 5 ns each, falling back on the exact function may take.
_EXACT_BUDGET = 2e11
#: About how many gradients it takes to reach a maximum.
_GRADIENTS_TO_MAXIMUM = 40
#: An anchor is moved until the maximum lies no more than this above it: so much for each
#: coordinate, within limits. A usual draw lies 0.5 for each below the maximum.
_GAIN_A_COORDINATE = 0.03
_LEAST_GAINS = 0.5, 2
_MOST_ANCHORS = 8
_LEAST_PRECISION = 1e-3


class Mode(NamedTuple):
    """A maximum `x` within `bounds`, and the normal curve that fits there.

    Attributes
    ----------
    root
        The symmetric square root of the curve's covariance.
    surrogate
        What it was found on, which may be the exact function.
    log_weight_sd
        The standard deviation of that one's log-weights across the curve.
    accuracies_left
        Those that have not been tried.
    """

    x: Array
    bounds: Bounds
    converged: bool
    information: Information
    prior_curvature: Array
    root: Array
    surrogate: LogPosterior
    accuracies_left: list[int | None]
    log_weight_sd: float = 0.0

    @property
    def is_maximum(self) -> bool:
        """Whether the search converged, where the function falls in all directions."""
        precision = self.information.curvature + self.prior_curvature
        return self.converged and bool(np.linalg.eigvalsh(precision)[0] > 0)

    @property
    def sds(self) -> Array:
        """The curve's standard deviations."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    @property
    def axes(self) -> Array:
        """As rows: the curve's mean move where one coordinate rises by a standard deviation."""
        return np.asarray(self.root @ self.root / self.sds[:, None])

    def holds(self, draws: Array) -> Mask:
        """Which draws are within the bounds, beyond which integrals can be very slow."""
        low, high = self.bounds
        return np.asarray(((low <= draws) & (draws <= high)).all(axis=-1))

    def normal_draws(self) -> Iterator[Array]:
        """Draws of the curve. Any far outside the posterior, as on a ridge, is drawn in."""
        rng = np.random.default_rng(0)
        top = self.surrogate.value(self.x)
        while True:
            noise = rng.standard_normal(len(self.x))
            for share in 0.7 ** np.arange(40):
                draw = np.clip(self.x + share * self.root @ noise, *self.bounds)
                if top - self.surrogate.value(draw) < noise @ noise + 2:
                    break
            yield draw


def is_quick(exact: LogPosterior) -> bool:
    """Whether no surrogate would save time."""
    return exact.nodes_per_gradient < FEW_NODES


def is_affordable(exact: LogPosterior, gradients: int) -> bool:
    """Whether a user can be asked to wait for so many exact gradients."""
    return exact.nodes_per_gradient * gradients <= _EXACT_BUDGET


def accuracies_to_try(exact: LogPosterior, coordinates: int) -> list[int | None]:
    """The accuracies, in turn, for finding a maximum."""
    if is_quick(exact):
        return [EXACT]
    if is_affordable(exact, _GRADIENTS_TO_MAXIMUM + coordinates):
        return [*ACCURACIES, EXACT]
    return [*ACCURACIES]


def find_mode(
    exact: LogPosterior, start: Array, bounds: Bounds, sandwich: bool, most_sd: float = MOST_SD
) -> Mode:
    """On the smallest surrogate whose log-weights have at most this standard deviation."""
    accuracies = accuracies_to_try(exact, len(start))
    low, high = bounds
    x = start
    while True:
        # If all surrogates have failed, where they led must prove itself.
        if accuracies == [EXACT] and x is not start:
            x = max(start, x, key=exact.value)
        x, converged, surrogate, accuracies = find_maximum(exact, x, bounds, accuracies)
        inwards = np.where(high - x > np.minimum(x - low, 1), 1.0, -1.0)
        information = surrogate.information(x, sandwich, inwards)
        prior_curvature = surrogate.prior_curvature(x)
        root = symmetric_power(information.curvature + prior_curvature, -0.5, _LEAST_PRECISION)
        mode = Mode(x, bounds, converged, information, prior_curvature, root, surrogate, accuracies)
        sd = log_weight_sd(exact, surrogate, mode.normal_draws(), limit=most_sd)
        if sd <= most_sd or not accuracies:
            return mode._replace(log_weight_sd=sd)


def find_maximum(
    exact: LogPosterior, x: Array, bounds: Bounds, accuracies: list[int | None]
) -> tuple[Array, bool, LogPosterior, list[int | None]]:
    """The maximum, whether it was reached, on what, and the accuracies that were not needed."""
    for tried, accuracy in enumerate(accuracies, 1):
        if accuracy is EXACT:
            break
        x, converged, surrogate = _move_anchor(exact, x, bounds, accuracy)
        if converged or tried == len(accuracies):
            return x, converged, surrogate, accuracies[tried:]
    for smoother in exact.approaches():
        x, _ = maximise(smoother.total, smoother.precision, x, *bounds)
    x, converged = maximise(exact.total, exact.precision, x, *bounds, exact.kinked)
    return x, converged, exact, []


def _move_anchor(
    exact: LogPosterior, x: Array, bounds: Bounds, accuracy: int
) -> tuple[Array, bool, LogPosterior]:
    """Anchor each surrogate at the maximum of the one before.

    It has the exact gradient there, so the anchors can settle only on the exact maximum.
    """
    surrogate = exact.anchored(x, accuracy)
    best = x
    at_best = surrogate
    highest = -np.inf
    least_gain = np.clip(_GAIN_A_COORDINATE * len(x), *_LEAST_GAINS)
    for _ in range(_MOST_ANCHORS):
        height = surrogate.value(x)
        if height > highest:
            best = x
            at_best = surrogate
            highest = height
            x, converged = maximise(surrogate.total, surrogate.precision, x, *bounds)
            if converged and surrogate.value(x) - height < least_gain:
                return x, True, surrogate
        elif x is best:
            break
        else:  # The last surrogate led too far.
            x = (best + x) / 2
        surrogate = exact.anchored(x, accuracy)
    return best, False, at_best
