"""Whether a normal curve describes a function, and what to do where it does not.

On a curved ridge, a curve that follows the ridge at the maximum leaves it further out. Its draws
are then models that do not fit the data at all.
"""

from collections.abc import Iterable

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.curve import check_noise
from bayescop.inference.log_density import LogDensity
from bayescop.threads import in_threads

_MOST_HALVINGS = 12


def mean_value(function: LogDensity, draws: Iterable[Array]) -> float:
    """Its mean over some draws."""
    return float(np.mean(in_threads(function.value, list(draws))))


def is_near(drop: float, expected: float) -> bool:
    """Whether draws lie about as little below a height as a normal curve says that they will."""
    return drop <= 2 * expected + 1


def narrowed(
    function: LogDensity, x: Array, covariance: Array, curvature: Array, bounds: tuple[Array, Array]
) -> Array | None:
    """The covariance with its widest directions cut until its draws fit; None if they do as it is.

    The function has its maximum at `x`, and that `curvature` there.
    """
    variances, axes = np.linalg.eigh(covariance)
    sds = np.sqrt(np.maximum(variances, 0))
    curvatures = abs(np.einsum("ik,ik->k", axes, curvature @ axes))
    noise = check_noise(len(x))
    top = function.value(x)
    # Draws any wider would pile up on the bounds.
    widest = min(sds.max(), np.max(bounds[1] - bounds[0]) / 2)
    for halvings in range(_MOST_HALVINGS):
        cut = np.minimum(sds, widest / 2**halvings)
        moves = noise * cut
        drop = top - mean_value(function, np.clip(x + moves @ axes.T, *bounds))
        if is_near(drop, np.mean(moves**2 @ curvatures) / 2):
            break
    return axes * cut**2 @ axes.T if (cut < sds).any() else None
