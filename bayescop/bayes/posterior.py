"""The priors' part of the log-posterior, and how the posterior is adjusted for the margins.

Likelihood and prior together are the density of the model in `bayescop.bayes.model`. The kernels
are called directly and the priors' small graph is interpreted, so a fit never waits for PyTensor.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayescop.arrays import Array, Mask, symmetric_power
from bayescop.base.specification import Guess
from bayescop.bayes.priors import Prior
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.mode import Bounds, Mode
from bayescop.estimators.objective import PriorPart
from bayescop.estimators.ridges import is_near, mean_value

_REACH = 8.0
_LEAST_DF = 5
_CHECKED_DRAWS = 24


class JointPrior:
    """The priors' joint log-density, in unconstrained `coordinates`."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = priors
        self.coordinates = Coordinates({p.unknown: p.parameter_at for p in priors}, in_regions=True)
        self._constant = -sum(np.log(p.high - p.low).sum() for p in priors if p.flat)
        shaped = [prior for prior in priors if not prior.flat]
        has_graph = shaped or any(prior.joint for prior in priors)
        self._shaped = self._interpret(shaped) if has_graph else None
        self._lock = threading.Lock()  # Threads share the function's storage.

    def _interpret(self, priors: Sequence[Prior]) -> Any:
        constrained = pt.dmatrix("constrained")
        slices = self.coordinates.slices
        terms = (pm.logp(p.distribution, constrained[:, slices[p.unknown]]) for p in priors)
        logp = pt.add(0, *(term.sum(axis=tuple(range(1, term.ndim))) for term in terms))
        for joint in (prior.joint for prior in self.priors if prior.joint):
            logp += joint.log_density(
                {u: constrained[:, slices[u]] for u in joint.quantity.unknowns}
            )
        gradient = pt.grad(logp.sum(), constrained, disconnected_inputs="ignore")
        # The sparse rewrite would look for BLAS, and warn if there is none.
        interpreted = pytensor.compile.mode.Mode("py", "fast_run").excluding(
            "fusion", "cxx_only", "inplace", "local_usmm"
        )
        return pytensor.function([constrained], [logp, gradient], mode=interpreted)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process builds the function anew."""
        return JointPrior, (self.priors,)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The log-prior of each row of coordinates, and its gradient."""
        return self._log_density(x, *self._constrain(x))

    def part(self, x: Array) -> PriorPart:
        """The same for one vector, with the constrained. No unknown may have a region."""
        constrained, log_jacobian, its_slope = self._constrain(x[None])
        value, gradient = self._log_density(x[None], constrained, log_jacobian, its_slope)
        return PriorPart(constrained[0], np.exp(log_jacobian[0]), value[0], gradient[0])

    @property
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""
        each = [np.isfinite(p.high - p.low) & (not p.unknown.region) for p in self.priors]
        return np.concatenate(each)

    def _constrain(self, x: Array) -> Array:
        parts = [p.constrain(x[:, self.coordinates.slices[p.unknown]]) for p in self.priors]
        return np.concatenate(parts, axis=2)

    def _log_density(
        self, x: Array, constrained: Array, log_jacobian: Array, its_slope: Array
    ) -> tuple[Array, Array]:
        value = self._constant + log_jacobian.sum(axis=1)
        if self._shaped is None:
            return value, its_slope
        with self._lock:
            shaped, gradient = self._shaped(constrained)
        pulled = gradient * np.exp(log_jacobian)
        for unknown, region in self.coordinates.regions.items():
            at = self.coordinates.slices[unknown]
            pulled[:, at] = region.pullback(x[:, at], gradient[:, at])
        return value + shaped, pulled + its_slope

    def start(self, guess: Guess) -> tuple[Array, Bounds]:
        """A guess's coordinates, and bounds that keep a search from parameters that round off."""
        join = self.coordinates.join
        start = join({p.unknown: p.start(guess.start[p.unknown]) for p in self.priors})
        free = join({p.unknown: np.isinf(p.low) | bool(p.unknown.region) for p in self.priors})
        reach = np.where(free, np.inf, _REACH)
        return start, (start - reach, start + reach)


def adjust_draws(draws: Array, mode: Mode, may_narrow: bool) -> tuple[Array, str | None]:
    """Draws with the sandwich covariance; and if they have it only in part, the words for that."""
    mode = _no_wider_than(draws, mode)
    stretched = _stretched(draws, mode, may_narrow)
    share = _share_that_fits(draws, stretched, mode)
    if share == 1:
        return stretched, None
    words = f"only {share:.0%} of the adjustment keeps the draws on their ridge"
    return draws + share * (stretched - draws), words


def _stretched(draws: Array, mode: Mode, may_narrow: bool) -> Array:
    """Draws of the coordinates, stretched about their mean to the sandwich covariance.

    With precision A = H + P from likelihood and prior, and J the variance of the score, that is
    inv(A) (J + P) inv(A): the prior's pull is kept. Ranking cannot add information, so where noise
    in J would narrow the posterior, it stays. A pairwise likelihood's curvature is no such bound,
    and it `may_narrow`.
    """
    root = mode.root
    variance = np.asarray(mode.information.variance)
    whitened = root @ (variance + symmetric_power(mode.prior_curvature, 1)) @ root
    stretch = root @ symmetric_power(whitened, 0.5, float(not may_narrow)) @ np.linalg.inv(root)
    stretch *= _allowance_for_noise(mode, stretch @ root)[:, None]
    centre = draws.mean(axis=(0, 1))
    return np.asarray(centre + (draws - centre) @ stretch.T)


def _no_wider_than(draws: Array, mode: Mode) -> Mode:
    """On a ridge, the mode may have next to no curvature. The draws' spread then stands in."""
    sds, axes = np.linalg.eigh(mode.root)
    drawn = (draws @ axes).std(axis=(0, 1))
    is_too_wide = (sds > 2 * drawn) & (drawn > 0)
    if draws[..., 0].size < _CHECKED_DRAWS or not is_too_wide.any():
        return mode
    return mode._replace(root=axes * np.where(is_too_wide, drawn, sds) @ axes.T)


def _share_that_fits(draws: Array, stretched: Array, mode: Mode) -> float:
    """How much of the stretch leaves models that fit: a straight stretch leaves a curved ridge."""
    before, after = (np.concatenate(own) for own in (draws, stretched))
    whitening = np.linalg.inv(mode.root)
    growth = np.sum((after @ whitening).var(axis=0) - (before @ whitening).var(axis=0)) / 2
    chosen = np.linspace(0, len(before) - 1, _CHECKED_DRAWS).astype(int)
    moves = (after - before)[chosen]
    height = mean_value(mode.surrogate, before[chosen])
    for share in 1.0, 0.5, 0.25:
        moved = np.clip(before[chosen] + share * moves, *mode.bounds)
        drop = height - mean_value(mode.surrogate, moved)
        if is_near(drop, share * np.clip(growth, 0, None) + np.sqrt(len(mode.x))):
            return share
    return 0.0


def _allowance_for_noise(mode: Mode, sandwich_root: Array) -> Array:
    """For each coordinate, the standard deviation of the t distribution that suits its sandwich.

    A variance that rests on a few extreme rows is noisy, and normal intervals then cover too seldom
    (Kauermann and Carroll, 2001). The degrees of freedom are Satterthwaite's (1946).
    """
    squares = (np.asarray(mode.information.effects) @ (mode.root @ mode.root)) ** 2
    variance = (sandwich_root**2).sum(axis=1)
    its_variance = len(squares) * squares.var(axis=0)
    inverse_df = np.minimum(its_variance / (2 * variance**2), 1 / _LEAST_DF)
    return np.asarray(1 / np.sqrt(1 - 2 * inverse_df))
