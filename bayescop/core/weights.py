"""The weight functions of the tail-weighted measures (Krupskii and Joe, 2015)."""

import math

from bayescop.core.structure import Weight


def power_weight(power: float, p: float) -> Weight:
    """a(x) = x^power, after checking it and the truncation level."""
    if not 0 < power < math.inf:
        raise ValueError(f"power must be positive, not {power}.")
    if not 0 < p <= 0.5:
        raise ValueError(f"p, the share of each margin in its tail, must be in (0, 0.5], not {p}.")
    return lambda x: x**power
