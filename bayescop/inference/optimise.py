"""Maximise a log-likelihood or a log-posterior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from bayescop.arrays import Array
from bayescop.progress import tick

# The distance to the maximum, in standard errors, to aim at and to accept.
_AIM = 1e-3
_ACCEPT = 0.05
_ROUNDS = 4
_ITERATIONS = 150


def maximise(
    objective: Callable[[Array], tuple[float, Array]],
    precision: Callable[[Array], Array],
    start: Array,
    low: Array | float,
    high: Array | float,
    kinked: bool = False,
    rough: bool = False,
) -> tuple[Array, bool]:
    """The maximum within bounds, and whether it was reached.

    L-BFGS-B moves in units of the rough standard errors that `precision` gives, and is restarted
    with fresh units if it stalls. A `kinked` objective's gradient need not vanish at the maximum,
    which counts as reached once a restart gains next to nothing. A `rough` search aims only
    at what it would accept.
    """
    if np.all(np.equal(low, high)):
        return np.clip(start, low, high), True
    seen: list[float] = []

    def negated(z: Array, unit: Array) -> tuple[float, Array]:
        tick()
        value, gradient = objective(np.clip(z * unit, low, high))
        if np.isfinite(value + gradient.sum()):
            seen.append(-value)
            return -value, -gradient * unit
        # The line search backs away from a high wall, but gives up at an infinite one.
        return max(seen, default=np.inf) + 100, np.zeros_like(z)

    x = start
    least = np.inf
    for _ in range(_ROUNDS * (1 + kinked)):
        unit = 1 / np.sqrt(1 + precision(x))
        bounds = Bounds(low / unit, high / unit)
        aim = _ACCEPT / 2 if kinked or rough else _AIM
        options = {"gtol": aim, "ftol": 1e-13, "maxiter": _ITERATIONS, "maxcor": 30}
        result = minimize(
            negated, x / unit, (unit,), "L-BFGS-B", True, bounds=bounds, options=options
        )
        x = np.clip(result.x * unit, low, high)
        remaining = np.clip(result.x - result.jac, bounds.lb, bounds.ub) - result.x
        stalled = kinked and least - result.fun < _ACCEPT**2 * len(x)
        if np.isfinite(result.fun) and (stalled or np.abs(remaining).max() < _ACCEPT):
            return x, True
        least = result.fun
    return x, False


def maximise_within(
    objective: Callable[[Array], tuple[float, Array]],
    precision: Array,
    start: Array,
    low: Array,
    high: Array,
    faces: Array,
) -> tuple[Array, bool]:
    """The maximum that also has ``faces @ x <= 1``, by sequential quadratic programming."""
    unit = 1 / np.sqrt(1 + precision)

    def negated(z: Array) -> tuple[float, Array]:
        value, gradient = objective(z * unit)
        return -value, -gradient * unit

    result = minimize(
        negated,
        start / unit,
        method="SLSQP",
        jac=True,
        bounds=Bounds(low / unit, high / unit),
        constraints=LinearConstraint(faces * unit, ub=1 - 1e-10),
        options={"ftol": _AIM**2 / 10, "maxiter": _ROUNDS * _ITERATIONS},
    )
    x = np.clip(result.x * unit, low, high)
    return np.where(faces.any(axis=0), x / max((faces @ x).max(), 1), x), bool(result.success)
