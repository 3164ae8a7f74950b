"""High derivatives of Archimedean generators, by a recurrence of positive terms.

The n-th derivative is a factor times R(n), the sum over k of t(n, k), where t(1, 1) = 1 and

    t(n + 1, k) = (a n + b k) t(n, k) + x (c k + e) t(n, k - 1).

Nothing cancels, unlike in the textbook sums of Stirling numbers.
"""

import math

import numpy as np

from bayescop.kernels.formula import Array
from bayescop.kernels.jit import jit


def log_sums(log_x: Array, coefficients: Array, slopes: Array, first: int, last: int) -> Array:
    """log R(n) for n from `first` to `last`, and its derivatives in log x and in a parameter.

    `coefficients` holds a, b, c and e as (4, rows), and `slopes` their derivatives in that
    parameter. The result is (3, rows, orders).
    """
    out = np.empty((3, len(log_x), last - first + 1))
    shift = np.maximum(log_x, 0)
    scales = np.array([shift, np.exp(-shift), np.exp(log_x - shift)])
    coefficients, slopes = np.ascontiguousarray(coefficients), np.ascontiguousarray(slopes)
    _recur(scales, coefficients, slopes, first, np.empty((2, last + 1)), out)
    return out


@jit
def _recur(
    scales: Array, coefficients: Array, slopes: Array, first: int, work: Array, out: Array
) -> None:
    terms, changes = work[0], work[1]
    for row in range(out.shape[1]):
        shift, stay, rise = scales[0, row], scales[1, row], scales[2, row]
        a, b = stay * coefficients[0, row], stay * coefficients[1, row]
        c, e = rise * coefficients[2, row], rise * coefficients[3, row]
        da, db = stay * slopes[0, row], stay * slopes[1, row]
        dc, de = rise * slopes[2, row], rise * slopes[3, row]
        for k in range(len(terms)):
            terms[k] = changes[k] = 0.0
        terms[1] = total = 1.0
        log_scale, top = 0.0, 1
        for n in range(1, len(terms)):
            if n >= first:
                mean = change = 0.0
                for k in range(1, top + 1):
                    mean, change = mean + (k - 1) * terms[k], change + changes[k]
                out[0, row, n - first] = log_scale + (n - 1) * shift + math.log(total)
                out[1, row, n - first], out[2, row, n - first] = mean / total, change / total
            if n == len(terms) - 1:
                break
            rescale = 1.0
            if not 1e-20 < total < 1e20:
                log_scale, rescale = log_scale + math.log(total), 1 / total
            top, total = top + (rise > 0), 0.0
            lower = lower_change = 0.0
            for k in range(1, top + 1):
                p, q, own, own_change = a * n + b * k, c * k + e, terms[k], changes[k]
                direct = (da * n + db * k) * own + (dc * k + de) * lower
                changes[k] = rescale * (direct + p * own_change + q * lower_change)
                terms[k] = rescale * (p * own + q * lower)
                lower, lower_change = own, own_change
                total += terms[k]
