"""Orthant probabilities of normal and t vectors, by separation of variables (Genz, 1992).

Unlike SciPy's, they use the same points in every call and keep their digits in the lower tail, as
the quadrature around an inner copula needs.
"""

import numpy as np
from scipy.special import log_expit

from bayescop.arrays import Array
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.compiler.student import student_angle, student_logit
from bayescop.families.links.measures import logit_of_product
from bayescop.quadrature.sobol import sobol_logits

POINTS = 2**13


def orthant(
    limits: Array, matrix: Array, nu: float | None = None, log_weights: Array | float = 0
) -> float:
    """P(X <= limits); for a t vector, the limits are in units of sqrt(nu).

    `limits` has one row, or `POINTS` rows made from the first column of the Sobol sequence,
    which may have weights.
    """
    order = [j for j in np.argsort(limits[0]) if limits[0, j] < np.inf]
    root = np.linalg.cholesky(matrix[np.ix_(order, order)])
    noise = sobol_logits(POINTS, 1 + len(order)).T[int(len(limits) > 1) :]
    drawn = np.zeros((len(order), POINTS))
    log_mass = np.zeros(POINTS)
    scale = np.ones(POINTS)
    for j, column in enumerate(order):
        limit = (limits[:, column] - root[j, :j] @ drawn[:j]) / (root[j, j] * scale)
        if nu is None:
            inside = evaluate(normal_logit, limit)
            drawn[j] = evaluate(normal_score, logit_of_product(inside, noise[j]))
        else:
            inside = evaluate(student_logit, np.arcsinh(limit), nu + j)
            angle = evaluate(student_angle, logit_of_product(inside, noise[j]), nu + j)
            drawn[j] = scale * np.sinh(angle)
            scale = scale * np.cosh(angle)
        log_mass += log_expit(inside)
    return float(np.nan_to_num(np.exp(log_mass + log_weights)).mean())
