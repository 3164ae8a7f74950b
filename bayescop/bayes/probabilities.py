"""Between the values of a PyMC distribution and the logits of their probabilities.

A logit is log F - log(1 - F), so it keeps the digits of a far tail on either side. A margin that
is censored, truncated or a mixture, as the hurdle ones are, is worked out from its parts.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import support_point
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _icdf_helper, _logccdf_helper, _logcdf_helper, _logprob_helper
from pymc.logprob.censoring import MeasurableClip

from bayescop.base.ops import elementwise
from bayescop.base.parameters import Value
from bayescop.base.points import OPEN_END
from bayescop.compiler.elementary import log_between
from bayescop.compiler.normal import normal_logit
from bayescop.compiler.student import student_logit_at

_HALVINGS = 64
_FARTHEST = 50.0
#: The logit that stands for a probability of 1. Being finite, it keeps gradients so.
SURE = 690.0
#: From this logit on, a 1 - F that was found from F has few digits left.
_ROUNDED = 27.0


def _ratio(below: Value, above: Value) -> Value:
    return pt.log(below) - pt.log(above)


#: The distributions whose own log F or log(1 - F) rounds, or has no quick gradient.
_LOGITS: dict[type, Callable[..., Value]] = {
    pm.Normal: lambda x, mu, sigma: elementwise(normal_logit, (x - mu) / sigma),
    pm.LogNormal: lambda x, mu, sigma: elementwise(normal_logit, (pt.log(x) - mu) / sigma),
    pm.StudentT: lambda x, nu, mu, sigma: elementwise(student_logit_at, (x - mu) / sigma, nu),
    pm.Cauchy: lambda x, centre, scale: elementwise(student_logit_at, (x - centre) / scale, 1.0),
    pm.Gamma: lambda x, a, scale: _ratio(pt.gammainc(a, x / scale), pt.gammaincc(a, x / scale)),
    pm.Beta: lambda x, a, b: _ratio(pt.betainc(a, b, x), pt.betainc(b, a, 1 - x)),
    pm.Poisson: lambda x, mu: _ratio(pt.gammaincc(x + 1, mu), pt.gammainc(x + 1, mu)),
}


class _Parts(NamedTuple):
    """The distributions that a margin is made of, and their limits or else their weights."""

    margins: Sequence[Value] = ()
    limits: Sequence[Value] = ()
    weights: Value | None = None


def _is_censored(margin: Value) -> bool:
    """Within a model's log-density, PyMC makes it a clip, with itself for a limit that it lacks."""
    return isinstance(margin.owner.op, CensoredRV | MeasurableClip)


def _parts_of(margin: Value) -> _Parts:
    op: Any = margin.owner.op
    inputs = margin.owner.inputs
    if _is_censored(margin):
        pairs = zip(inputs[1:], (-np.inf, np.inf), strict=True)
        return _Parts(inputs[:1], [pt.constant(end) if x is inputs[0] else x for x, end in pairs])
    if isinstance(op, TruncatedRV):
        return _Parts([op.base_rv_op.make_node(*inputs[:-2]).default_output()], inputs[-2:])
    if isinstance(op, _BaseMixtureRV):
        return _Parts(inputs[2:], weights=inputs[1])
    return _Parts()


def is_discrete(margin: Value) -> bool:
    """Whether a distribution is on whole numbers."""
    parts = _parts_of(margin).margins
    return all(map(is_discrete, parts)) if parts else not margin.dtype.startswith("float")


def atoms_of(margin: Value) -> list[Value]:
    """The values that may have a probability of their own, apart from those of a discrete one."""
    if isinstance(margin.owner.op, pm.DiracDelta):
        return [margin.owner.op.dist_params(margin.owner)[0]]
    margins, limits, weights = _parts_of(margin)
    atoms = [atom for part in margins for atom in atoms_of(part)]
    if atoms and weights is not None and len(margins) == 1:
        raise TypeError("A mixture whose components have atoms must give them as a list.")
    return [*atoms, *limits] if _is_censored(margin) else atoms


def has_cells(margin: Value) -> bool:
    """Whether any of its values has a probability of its own."""
    return is_discrete(margin) or bool(atoms_of(margin))


def _stretched_to(margin: Value, value: Value) -> Value:
    """The margin, repeated along any axis on which it has length 1 and the value has not.

    PyMC broadcasts a value against a distribution's parameters, but not against its size.
    """
    inner = inner_point(margin)  # A mixture does not know its parts' lengths, but this does.
    axes = zip(inner.broadcastable[::-1], value.broadcastable[::-1], strict=False)
    if not any(is_one and not value_is_one for is_one, value_is_one in axes):
        return margin
    return change_dist_size(margin, tuple(pt.broadcast_shape(inner, value)))


def logit_of(margin: Value, value: Value) -> Value:
    """The logit of the probability of at most a value."""
    op: Any = margin.owner.op
    if _parts_of(margin).margins:
        return finite_logit_of(margin, value)
    if formula := next((own for kind, own in _LOGITS.items() if isinstance(op, kind)), None):
        return formula(value, *op.dist_params(margin.owner))
    margin = _stretched_to(margin, value)
    return _logcdf_helper(margin, value) - _logccdf_helper(margin, value)


def finite_logit_of(margin: Value, value: Value, strictly_below: bool = False) -> Value:
    """The same, or that of less than the value; and `SURE` in place of infinity."""

    def includes(atom: Value) -> Value:
        return value > atom if strictly_below else value >= atom

    margins, limits, weights = _parts_of(margin)
    if isinstance(margin.owner.op, pm.DiracDelta):
        return pt.where(includes(*atoms_of(margin)), np.float64(SURE), -SURE)
    if not margins:
        if is_discrete(margin):
            value = pt.ceil(value) - 1 if strictly_below else pt.floor(value)
        return _finite_logit(margin, value)
    if weights is not None:
        if len(margins) == 1:  # Its last axis runs over the components.
            logits = finite_logit_of(margins[0], value[..., None], strictly_below)
        else:
            each = (finite_logit_of(part, value, strictly_below) for part in margins)
            logits = pt.stack(pt.broadcast_arrays(*each), axis=-1)
        below, above = (
            pt.logsumexp(pt.log(weights) - pt.softplus(side * logits), axis=-1) for side in (-1, 1)
        )
        return below - above
    lower, upper = (pt.cast(limit, "float64") for limit in limits)
    logit = finite_logit_of(margins[0], value, strictly_below)
    if _is_censored(margin):
        return pt.where(includes(upper), SURE, pt.where(includes(lower), logit, -SURE))
    low = finite_logit_of(margins[0], lower, strictly_below=True)
    high = finite_logit_of(margins[0], upper)
    inside = pt.where((low < logit) & (logit < high), logit, (low + high) / 2)
    truncated = elementwise(log_between, low, inside) - elementwise(log_between, inside, high)
    return pt.where(logit >= high, SURE, pt.where(logit > low, truncated, -SURE))


def cell_of(margin: Value, value: Value) -> tuple[Value, Value]:
    """The finite logits of less than a value, and of at most it.

    Far in a count's upper tail, 1 - F rounds to zero. The tail is then taken as geometric, which
    gives the cell its exact probability, and nearly its place.
    """
    low = finite_logit_of(margin, value, strictly_below=True)
    high = finite_logit_of(margin, value)
    if not is_discrete(margin) or _is_censored(margin) or isinstance(margin.owner.op, pm.Poisson):
        return low, high
    is_far = (low > _ROUNDED) & pt.eq(value, pt.floor(value))
    is_far &= ~pt.isneginf(log_density_of(margin, value))
    count = pt.where(is_far, value, inner_point(margin))
    is_last = pt.isneginf(log_density_of(margin, count + 1))
    log_mass = log_density_of(margin, count)
    log_ratio = log_density_of(margin, pt.where(is_last, count, count + 1)) - log_mass
    log_ratio = pt.where(is_last, -OPEN_END, pt.minimum(log_ratio, -1e-6))
    far = pt.log1mexp(log_ratio) - log_mass
    return pt.where(is_far, far, low), pt.where(is_far, far - log_ratio, high)


def _finite_logit(margin: Value, value: Value) -> Value:
    """Where the logit is infinite, the formula is taken elsewhere, so that its gradient is not."""

    def logit_at(x: Value) -> Value:
        return logit_of(margin, pt.cast(x, "int64") if is_discrete(margin) else x)

    inner = inner_point(margin)
    inner = pt.where(pt.isinf(logit_at(inner)), inner - 1, inner)  # A discrete one's last value.
    logit = logit_at(pt.where(pt.isinf(value), inner, value))
    is_open = pt.isinf(value) | pt.isinf(logit) | pt.isnan(logit)
    end = pt.where(value > inner, np.float64(SURE), -SURE)
    return pt.where(is_open, end, logit_at(pt.where(is_open, inner, value)))


def inner_point(margin: Value) -> Value:
    """A value at which `log_density_of` is finite."""
    margins, limits, weights = _parts_of(margin)
    if weights is not None and len(margins) > 1:
        return inner_point(min(margins, key=lambda part: isinstance(part.owner.op, pm.DiracDelta)))
    if limits:
        inner = inner_point(margins[0])
        return inner if _is_censored(margin) else pt.clip(inner, *limits)
    return pt.cast(support_point(margin), "float64")


def log_density_of(margin: Value, value: Value) -> Value:
    """The log-density, which does not heed a censored margin's limits."""
    if _is_censored(margin):
        return log_density_of(margin.owner.inputs[0], value)
    margin = _stretched_to(margin, value)
    return _logprob_helper(margin, pt.cast(value, "int64") if is_discrete(margin) else value)


def quantile_of(margin: Value, u: Value) -> Value:
    """The value at a probability; by bisection if PyMC has no formula."""
    if _is_censored(margin):
        uncensored, *limits = margin.owner.inputs
        return pt.clip(quantile_of(uncensored, u), *limits)
    margin = _stretched_to(margin, u)
    try:
        return _icdf_helper(margin, u)
    except NotImplementedError:
        pass

    def halve(width: Value, high: Value, *_: Value) -> Value:
        trial = pt.sinh(high - width)
        trial = pt.floor(trial) if is_discrete(margin) else trial
        enough = _logcdf_helper(margin, trial) >= pt.log(u)
        return pt.where(enough, high - width, high)

    widths = _FARTHEST * 0.5 ** np.arange(_HALVINGS)
    start = 0 * u + np.float64(_FARTHEST)
    # Unless they are named, scan would copy these into its loop and draw them anew at each step.
    fixed = [u, *parameters_of(margin)]
    value = pt.sinh(pytensor.scan(halve, [widths], [start], fixed, return_updates=False)[-1])
    if is_discrete(margin):
        # The search ends on a step, and the sinh outside the loop may round to just below it.
        return pt.round(value)
    for atom in atoms_of(margin):
        value = pt.where(pt.isclose(value, atom, 1e-12, 1e-15), atom, value)
    return value


def parameters_of(margin: Value) -> list[Value]:
    """Its own, and those of its parts."""
    margins, limits, weights = _parts_of(margin)
    if not margins:
        return list(margin.owner.op.dist_params(margin.owner))
    own = limits if weights is None else [weights]
    return [*own, *(parameter for part in margins for parameter in parameters_of(part))]
