"""Whether the rows of a column clearly depend on those before them."""

import numpy as np
from scipy.special import chdtri, ndtri

from bayescop.kernels.formula import Array

_LAGS, _LEVEL, _LEAST_CORRELATION = 10, 1e-6, 0.1


def is_serially_dependent(scores: Array) -> bool:
    """Ljung and Box's (1978) test, of the normal scores and of their sizes.

    Its level allows for hundreds of columns. A long series must also have a correlation that
    matters.
    """
    rows, normal = len(scores), ndtri(scores)
    lags = np.arange(1, min(_LAGS, rows // 10) + 1)
    for series in normal, abs(normal):
        x = series - series.mean()
        correlations = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x + 1e-12)
        statistic = rows * (rows + 2) * np.sum(correlations**2 / (rows - lags))
        if statistic > chdtri(len(lags), _LEVEL) and abs(correlations).max() > _LEAST_CORRELATION:
            return True
    return False
