"""The priors' part of the log-posterior.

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

from bayescop.arrays import Array, Mask
from bayescop.base.specification import UnknownValues
from bayescop.bayes.priors import Prior
from bayescop.estimators.coordinates import Coordinates
from bayescop.inference.mode import Bounds

_REACH = 8.0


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
        parts = [p.constrain(x[:, self.coordinates.slices[p.unknown]]) for p in self.priors]
        constrained, log_jacobian, its_slope = np.concatenate(parts, axis=2)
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

    @property
    def is_logit(self) -> Mask:
        """Which coordinates are the logit of a place between two ends."""
        each = [np.isfinite(p.high - p.low) & (not p.unknown.region) for p in self.priors]
        return np.concatenate(each)

    def start(self, scaled: UnknownValues) -> tuple[Array, Bounds]:
        """A guess's coordinates, and bounds that keep a search from parameters that round off."""
        join = self.coordinates.join
        start = join({p.unknown: p.start(scaled[p.unknown]) for p in self.priors})
        free = join({p.unknown: np.isinf(p.low) | bool(p.unknown.region) for p in self.priors})
        reach = np.where(free, np.inf, _REACH)
        return start, (start - reach, start + reach)
