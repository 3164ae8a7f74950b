"""The values that a column can have."""

import numpy as np

from bayescop.arrays import Array

#: In steps, how far from its grid single precision or a change of units may leave a value.
_SLACK = 0.02


def rounding_step(values: Array) -> float:
    """The spacing of the grid to which values were rounded; 0 if they lie on none."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    if 0 < len(gaps) < len(values) - 1:
        multiples = np.rint(gaps / gaps.min())
        step = gaps.sum() / multiples.sum()
        if (abs(gaps / step - multiples) < _SLACK).all():
            return float(step)
    return float(not (distinct % 1).any())


def as_recorded(values: Array, sample: Array) -> Array:
    """Simulated values, rounded as the sample is. Amounts stay positive, and shares below 1."""
    low, high = sample.min(), sample.max()
    if step := rounding_step(sample):
        rounded = np.round(low + step * np.rint((values - low) / step), 12)
        values = np.where(np.isin(values, sample), values, rounded)
    if low >= 0:
        values = np.where(values <= 0, low, values)
    if low >= 0 and high <= 1:
        values = np.where(values >= 1, high, values)
    return values
