"""The test that a structure holds."""

import numpy as np
from scipy.linalg import orth

from bayescop.estimators.least_squares import LeastSquares
from bayescop.estimators.weights import weigh
from bayescop.kernels.formula import Array


def chi_square(objective: LeastSquares, x: Array, df: int) -> float:
    """Browne's (1984) statistic, from the residuals that no change of the parameters can reduce.

    With diagonal weights, it is scaled and shifted to the mean and variance of a chi-square
    (Asparouhov and Muthen, 2010).
    """
    implied, slopes = objective.implied(x)
    weights, (observed, effects) = objective.discrepancy.weights, objective.moments
    root = np.asarray(np.linalg.cholesky(weights).T if weights.ndim == 2 else weights**0.5, float)
    tangent = orth(weigh(root, slopes / (1e-12 + np.linalg.norm(slopes, axis=0))))

    def residual(values: Array) -> Array:
        whitened = weigh(root, values)
        return np.asarray(whitened - tangent @ (tangent.T @ whitened))

    statistic = float(np.sum(residual(observed - implied) ** 2))
    if weights.ndim == 2 or df == 0:
        return statistic
    each = residual(effects.T)
    own, gram = (each**2).sum(axis=0), each @ each.T if len(each) < len(effects) else each.T @ each
    half_variance = np.sum(gram**2) - own @ own  # A row's product with itself would bias it.
    return max(float(df + (statistic - own.sum()) * np.sqrt(df / half_variance)), 0.0)
