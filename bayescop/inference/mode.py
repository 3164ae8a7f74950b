"""The mode of a log-posterior and the normal curve there, found on fixed nodes that are checked."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array, Mask, symmetric_power
from bayescop.inference.budget import DEFAULT, Budget
from bayescop.inference.log_density import Information, LogDensity, LogPosterior, power_prior
from bayescop.inference.optimise import maximise
from bayescop.inference.weights import EXACT, Check, enough_log_weights
from bayescop.progress import begin, conclude

Bounds = tuple[Array, Array]

#: The accuracy that stands for the exact density. Those below it, from 0, are of fixed nodes.
EXACT_ACCURACY = 3
#: What each of those asks of `LogPosterior.anchored`.
_OF_NODES = 0, 1, 3
#: About how many gradients it takes to reach a maximum.
GRADIENTS_TO_MAXIMUM = 40
_MOST_ANCHORS = 8
#: From so many seconds an anchor, a maximum's last digits are not worth their time.
_DEAR_SECONDS = 0.5
#: In any direction of the coordinates, so that a flat one has a finite width.
LEAST_PRECISION = 1e-3
#: The standard deviation that a flat logit gets. That of a uniform variable's is 1.8.
_WIDEST_LOGIT = 2.5


class Rule(NamedTuple):
    """The log-posterior, with its integrals taken to some accuracy; and whether more is in vain."""

    density: LogPosterior
    accuracy: int
    is_last: bool = False

    @classmethod
    def at(cls, exact: LogPosterior, x: Array, accuracy: int) -> "Rule":
        """On nodes that are anchored at a point, unless there are none or it is to be exact."""
        density = exact if accuracy == EXACT_ACCURACY else exact.anchored(x, _OF_NODES[accuracy])
        return cls(density, EXACT_ACCURACY if density is exact else accuracy)

    @property
    def words(self) -> str:
        """What it is."""
        sizes = "few fixed nodes", "more fixed nodes", "many fixed nodes", "the exact density"
        return sizes[self.accuracy]


class Maximum(NamedTuple):
    """Where a search ended, whether that is a maximum, and on what it was found."""

    x: Array
    converged: bool
    rule: Rule


class Mode(NamedTuple):
    """A maximum `x` within `bounds`, and the normal curve that fits there.

    Attributes
    ----------
    root
        The symmetric square root of the curve's covariance.
    check
        That of the `rule` against the exact density, across the curve.
    """

    x: Array
    bounds: Bounds
    converged: bool
    information: Information
    prior_curvature: Array
    root: Array
    rule: Rule
    check: Check = EXACT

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

    def away_from_ends(self, points: Array) -> Array:
        """Points kept from the last thirtieth of the way to an end, where integrals are slow.

        A likelihood is smooth there, so it may be judged from nearby. If the mode itself is near
        the end, that is up to the last eighth.
        """
        outwards = np.maximum([-self.x, self.x], 0)
        reach = np.minimum(outwards + np.log(30), np.maximum(outwards + np.log(8), np.log(200)))
        low, high = np.where(self.rule.density.is_logit, reach, np.inf) * [[-1], [1]]
        return np.asarray(points.clip(low, high).clip(*self.bounds))

    def normal_draws(self) -> Iterator[Array]:
        """Draws of the curve. Any far outside the posterior, as on a ridge, is drawn in."""
        rng = np.random.default_rng(0)
        top = self.rule.density.value(self.x)
        while True:
            noise = rng.standard_normal(len(self.x))
            for share in 0.7 ** np.arange(40):
                draw = np.clip(self.x + share * self.root @ noise, *self.bounds)
                if top - self.rule.density.value(draw) < noise @ noise + 2:
                    break
            yield draw


def accuracies_for(exact: LogPosterior, coordinates: int, budget: Budget = DEFAULT) -> range:
    """Those that are worth trying in turn, to find a maximum and its curvature."""
    if exact.seconds < budget.gradient_seconds:
        return range(EXACT_ACCURACY, EXACT_ACCURACY + 1)
    is_affordable = exact.seconds * (GRADIENTS_TO_MAXIMUM + coordinates) <= budget.step_seconds
    return range(EXACT_ACCURACY + is_affordable)


def find_mode(
    exact: LogPosterior, start: Array, bounds: Bounds, sandwich: bool, budget: Budget = DEFAULT
) -> Mode:
    """On the smallest rule that passes its check, or else on the largest that is affordable."""
    accuracies = accuracies_for(exact, len(start), budget)
    x = start
    before: Mode | None = None
    while True:
        begin("Mode")
        found = find_maximum(exact, x, bounds, accuracies)
        # The curve of the last rule is enough for a check, and is dear to measure anew.
        mode = (
            before._replace(**found._asdict()) if before else _with_curve(found, bounds, sandwich)
        )
        check = EXACT
        if found.rule.density is not exact:
            logs = enough_log_weights(exact, found.rule.density, mode.normal_draws(), budget)
            check = Check.of(logs, np.zeros(0), budget)
        words = f"{'found' if found.converged else 'not reached'} on {found.rule.words}"
        conclude(f"{words}; {check.words}" if check.sd else words)
        accuracies = range(found.rule.accuracy + 1, accuracies.stop)
        is_no_better = bool(before and before.converged and check.sd > 0.8 * before.check.sd)
        if before and is_no_better and accuracies.stop == EXACT_ACCURACY and not check.passes:
            return before._replace(rule=before.rule._replace(is_last=True))
        if before and before.check.sd > budget.most_mended_sd:
            mode = _with_curve(found, bounds, sandwich)
        before = mode._replace(check=check)
        if check.passes or not accuracies:
            return before
        # Nodes that failed may have led astray.
        x = max(start, found.x, key=exact.value)


def _with_curve(found: Maximum, bounds: Bounds, sandwich: bool) -> Mode:
    x, converged, rule = found
    low, high = bounds
    inwards = np.where(high - x > np.minimum(x - low, 1), 1.0, -1.0)
    information = rule.density.information(x, sandwich, inwards)
    prior_curvature = rule.density.prior_curvature(x)
    widest = np.where(rule.density.is_logit, _WIDEST_LOGIT, LEAST_PRECISION**-0.5)
    precision = widest[:, None] * (information.curvature + prior_curvature) * widest
    root = symmetric_power(widest[:, None] * symmetric_power(precision, -1, 1) * widest, 0.5)
    return Mode(x, bounds, converged, information, prior_curvature, root, rule)


def find_maximum(
    exact: LogPosterior, x: Array, bounds: Bounds, accuracies: range, rough: bool = False
) -> Maximum:
    """At the first of some accuracies on which the search converges, or else at the last.

    A `rough` search stays at the first.
    """
    for accuracy in accuracies[: 1 if rough else None]:
        found = _climb(exact, x, bounds, accuracy, rough or accuracy == accuracies[-1], rough)
        if found.converged or found.rule.density is exact:
            break
        x = found.x
    return found


def _climb(
    exact: LogPosterior, x: Array, bounds: Bounds, accuracy: int, is_last: bool, rough: bool
) -> Maximum:
    """Anchor each rule at the maximum of the one before.

    It has the exact gradient there, so the anchors can settle only on the exact maximum.
    """
    rule = Rule.at(exact, x, accuracy)
    if rule.density is exact:
        for smoother in exact.approaches():
            x, _ = maximise(smoother.total, smoother.precision, x, *bounds)
        return Maximum(
            *maximise(exact.total, exact.precision, x, *bounds, exact.kinked, rough), rule
        )
    rough = rough or exact.seconds > _DEAR_SECONDS
    best = Maximum(x, False, rule)
    highest = -np.inf
    # A usual draw lies 0.5 for each coordinate below the maximum.
    least_gain = np.clip(0.03 * len(x), 0.5, 2)
    for anchors in count(1):
        height = rule.density.value(x)
        if height > highest:
            best = Maximum(x, False, rule)
            highest = height
            x, converged = maximise(
                rule.density.total, rule.density.precision, x, *bounds, rough=rough
            )
            if converged and rule.density.value(x) - height < least_gain:
                return Maximum(x, True, rule)
        else:  # The last rule led too far. A larger one would do better than shorter steps.
            x = (best.x + x) / 2 if is_last else best.x
        if anchors == _MOST_ANCHORS or np.array_equal(x, best.x):
            break
        rule = Rule.at(exact, x, accuracy)
    return best


class LevelAtEnds(LogDensity):
    """A log-posterior whose likelihood is level beyond `Mode.away_from_ends`.

    An integral's cost grows without bound as a link nears perfect dependence. This bounds it.
    """

    def __init__(self, posterior: LogPosterior, mode: Mode) -> None:
        self._posterior = posterior
        self._mode = mode
        self._powers = posterior.end_powers

    @property
    def nodes(self) -> float:
        return self._posterior.nodes

    def total(self, x: Array) -> tuple[float, Array]:
        inside = np.where(self._posterior.is_logit, self._mode.away_from_ends(x), x)
        value, gradient = self._posterior.total(inside)
        (of_x, of_inside), (slopes, _) = power_prior(np.array([x, inside]), self._powers)
        return value + of_x - of_inside, np.where(x == inside, gradient, slopes)
