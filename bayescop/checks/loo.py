"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al., 2017)."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayescop.bayes.draws import Draws
from bayescop.bayes.random_variable import GuardedDensity
from bayescop.compat import smooth_weights
from bayescop.kernels.formula import Array


class LeftOut(NamedTuple):
    """Per row: the log predictive density with the row left out, and its weights' Pareto shape."""

    elpd: Array
    shapes: Array
    effective_parameters: float
    #: The shape above which a row's estimate is not reliable.
    limit: float


def leave_one_out(draws: Draws, logits: Array, most: int) -> LeftOut:
    """From the plain draws: adjusted ones are not the posterior's, so 1 / p would misweigh them.

    Draws of an approximation are also weighted back to the posterior (Magnusson et al., 2019).
    """
    flat = {unknown: np.concatenate(values) for unknown, values in draws.plain.items()}
    total = len(next(iter(flat.values())))
    chosen = np.linspace(0, total - 1, min(most, total)).astype(int)
    each = draws.specification.each_draw({u: x[chosen] for u, x in flat.items()}, len(chosen))
    density = GuardedDensity(draws.specification.structure)
    rows = np.array([density([logits, *arguments], ())[0] for arguments in each]).T
    base = 0 * chosen if draws.log_base is None else draws.log_base.ravel()[chosen] + rows.sum(0)
    valid = np.isfinite(base + rows.sum(axis=0))
    rows, base = rows[:, valid], base[valid]
    sizes = [
        np.nanmean(own["ess_bulk"]) for own in draws.mixing.values() if any(own["ess_bulk"] > 0)
    ]
    with np.errstate(all="ignore"):
        weights, shapes = smooth_weights(base - rows, min([*sizes, len(base)]) / len(base))
        elpd = logsumexp(weights + rows, axis=1)
        full = smooth_weights(base[None], 1)[0] if base.any() else -np.log(len(base))
    in_sample = logsumexp(full + rows, axis=1)
    limit = min(0.7, 1 - 1 / np.log10(len(base)))
    return LeftOut(elpd, np.asarray(shapes), float(np.sum(in_sample - elpd)), limit)


def stacking_weights(elpd: Array) -> Array:
    """The mixture of models that best predicts left-out rows (Yao et al., 2018), by EM."""
    weights, densities = np.full(len(elpd), 1 / len(elpd)), softmax(elpd, axis=0)
    for _ in range(20_000):
        gains = (densities / (weights @ densities)).mean(axis=1)
        weights = weights * gains
        if gains.max() < 1 + 1e-8:
            break
    return weights
