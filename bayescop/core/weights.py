"""The weight functions of the tail-weighted measures (Krupskii and Joe, 2015)."""

import math

import numpy as np

from bayescop.core.structure import Weight

_BELOW_ONE = 1 - 1e-15


def read_weight(power: float, p: float, weight: Weight | None = None) -> Weight:
    """The user's function, or else a(x) = x^power, after checking it and the truncation level."""
    if not 0 < p <= 0.5:
        raise ValueError(f"p, the share of each margin in its tail, must be in (0, 0.5], not {p}.")
    if weight is None and not callable(power):
        if not 0 < power < math.inf:
            raise ValueError(f"power must be positive, not {power}.")
        return lambda x: x**power
    if not callable(weight):
        raise TypeError("power takes a number and weight a function, as in weight=lambda x: x**4.")
    grid = np.linspace(0, _BELOW_ONE, 100).reshape(2, 50)
    values = np.asarray(weight(grid), float)
    if values.shape != grid.shape or not np.isfinite(values).all():
        raise ValueError("weight must give a finite number for each entry of an array in [0, 1).")
    if (np.diff(values.ravel()) < 0).any() or np.ptp(values) == 0:
        raise ValueError("weight must rise from 0 to 1, where 1 is the far end of the tail.")
    return lambda x: np.asarray(weight(np.minimum(x, _BELOW_ONE)), float)  # It may have a pole.
