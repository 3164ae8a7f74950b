"""Between the values of a PyMC distribution and the logits of their probabilities.

A logit is log F - log(1 - F), so it keeps the digits of a far tail on either side.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _icdf_helper, _logccdf_helper, _logcdf_helper

from bayescop.base.ops import elementwise
from bayescop.base.parameters import Value
from bayescop.compiler.elementary import asinh
from bayescop.compiler.expression import Expr, sqrt
from bayescop.compiler.normal import normal_logit
from bayescop.compiler.student import student_logit

_HALVINGS = 64
_FARTHEST = 50.0


def _student(z: Expr, nu: Expr) -> Expr:
    return student_logit(asinh(z / sqrt(nu)), nu)


def _ratio(below: Value, above: Value) -> Value:
    return pt.log(below) - pt.log(above)


#: The distributions whose own log F or log(1 - F) rounds, or has no quick gradient.
_LOGITS: dict[type, Callable[..., Value]] = {
    pm.Normal: lambda x, mu, sigma: elementwise(normal_logit, (x - mu) / sigma),
    pm.LogNormal: lambda x, mu, sigma: elementwise(normal_logit, (pt.log(x) - mu) / sigma),
    pm.StudentT: lambda x, nu, mu, sigma: elementwise(_student, (x - mu) / sigma, nu),
    pm.Cauchy: lambda x, centre, scale: elementwise(_student, (x - centre) / scale, 1.0),
    pm.Gamma: lambda x, a, scale: _ratio(pt.gammainc(a, x / scale), pt.gammaincc(a, x / scale)),
    pm.Beta: lambda x, a, b: _ratio(pt.betainc(a, b, x), pt.betainc(b, a, 1 - x)),
    pm.Poisson: lambda x, mu: _ratio(pt.gammaincc(x + 1, mu), pt.gammainc(x + 1, mu)),
}


def logit_of(margin: Value, value: Value) -> Value:
    """The logit of the probability of at most a value."""
    op: Any = margin.owner.op
    if formula := next((own for kind, own in _LOGITS.items() if isinstance(op, kind)), None):
        return formula(value, *op.dist_params(margin.owner))
    return _logcdf_helper(margin, value) - _logccdf_helper(margin, value)


def quantile_of(margin: Value, u: Value) -> Value:
    """The value at a probability; by bisection if PyMC has no formula."""
    try:
        return _icdf_helper(margin, u)
    except NotImplementedError:
        pass

    def value_at(t: Value) -> Value:
        return pt.floor(pt.sinh(t)) if is_discrete(margin) else pt.sinh(t)

    def halve(width: Value, high: Value, *_: Value) -> Value:
        enough = _logcdf_helper(margin, value_at(high - width)) >= pt.log(u)
        return pt.where(enough, high - width, high)

    widths = _FARTHEST * 0.5 ** np.arange(_HALVINGS)
    start = 0 * u + np.float64(_FARTHEST)
    # Unless they are named, scan would copy these into its loop and draw them anew at each step.
    fixed = [u, *margin.owner.op.dist_params(margin.owner)]
    return value_at(pytensor.scan(halve, [widths], [start], fixed, return_updates=False)[-1])


def is_discrete(margin: Value) -> bool:
    """Whether a distribution is on whole numbers."""
    return not margin.dtype.startswith("float")
