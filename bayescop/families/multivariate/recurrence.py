"""High derivatives of Archimedean generators, by a recurrence of positive terms.

The n-th derivative is a factor times R(n), the sum over k of t(n, k), where t(1, 1) = 1 and

    t(n + 1, k) = (a n + b k) t(n, k) + x (c k + e) t(n, k - 1).

Nothing cancels, unlike in the textbook sums of Stirling numbers.
"""

import math

import numpy as np

from bayescop.arrays import Array
from bayescop.compiler.jit import jit


def log_sums(log_x: Array, coefficients: Array, slopes: Array, first: int, last: int) -> Array:
    """log R(n) for n from `first` to `last`, and its derivatives in log x and in a parameter.

    `coefficients` holds a, b, c and e as (4, rows), and `slopes` their derivatives in that
    parameter. The result is (3, rows, orders).
    """
    out = np.empty((3, len(log_x), last - first + 1))
    shift = np.maximum(log_x, 0)
    scales = np.array([shift, np.exp(-shift), np.exp(log_x - shift)])
    coefficients = np.ascontiguousarray(coefficients)
    slopes = np.ascontiguousarray(slopes)
    _recur(scales, coefficients, slopes, first, np.empty((2, last + 1)), out)
    return out


@jit
def _recur(
    scales: Array, coefficients: Array, slopes: Array, first: int, work: Array, out: Array
) -> None:
    terms = work[0]
    changes = work[1]
    for row in range(out.shape[1]):
        shift = scales[0, row]
        stay = scales[1, row]
        rise = scales[2, row]
        a = stay * coefficients[0, row]
        b = stay * coefficients[1, row]
        c = rise * coefficients[2, row]
        e = rise * coefficients[3, row]
        da = stay * slopes[0, row]
        db = stay * slopes[1, row]
        dc = rise * slopes[2, row]
        de = rise * slopes[3, row]
        for k in range(len(terms)):
            terms[k] = changes[k] = 0.0
        terms[1] = total = 1.0
        log_scale = 0.0
        top = 1
        for n in range(1, len(terms)):
            if n >= first:
                mean = change = 0.0
                for k in range(1, top + 1):
                    mean = mean + (k - 1) * terms[k]
                    change = change + changes[k]
                out[0, row, n - first] = log_scale + (n - 1) * shift + math.log(total)
                out[1, row, n - first] = mean / total
                out[2, row, n - first] = change / total
            if n == len(terms) - 1:
                break
            rescale = 1.0
            if not 1e-20 < total < 1e20:
                log_scale = log_scale + math.log(total)
                rescale = 1 / total
            top = top + (rise > 0)
            total = 0.0
            lower = lower_change = 0.0
            for k in range(1, top + 1):
                p = a * n + b * k
                q = c * k + e
                own = terms[k]
                own_change = changes[k]
                direct = (da * n + db * k) * own + (dc * k + de) * lower
                changes[k] = rescale * (direct + p * own_change + q * lower_change)
                terms[k] = rescale * (p * own + q * lower)
                lower = own
                lower_change = own_change
                total += terms[k]
