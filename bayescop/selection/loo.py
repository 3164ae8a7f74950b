"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al., 2017)."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from bayescop.arrays import Array
from bayescop.bayes.draws import Draws
from bayescop.compat import smooth_weights
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.pointwise import at_draws

_LEAST_DRAWS = 100
_LEAST_EFFECTIVE_DRAWS = 20


class LeftOut(NamedTuple):
    """Per row: the log predictive density with the row left out, and its weights' Pareto shape."""

    elpd: Array
    shapes: Array
    effective_parameters: float
    #: Why it is not reliable, if it is not.
    doubt: str | None


def leave_one_out(draws: Draws, likelihood: Likelihood, most: int) -> LeftOut:
    """From the plain draws: adjusted ones are not the posterior's, so 1 / p would misweigh them.

    Draws of an approximation are first weighted back to the posterior (Magnusson et al., 2019).
    """
    flat = {unknown: np.concatenate(values) for unknown, values in draws.plain.items()}
    drawn = len(next(iter(flat.values())))
    chosen = np.linspace(0, drawn - 1, min(most, drawn)).astype(int)
    rows = at_draws(likelihood, {unknown: x[chosen] for unknown, x in flat.items()})
    sizes = [size for own in draws.mixing.values() for size in own["ess_bulk"] if size > 0]
    ratios = draws.log_prior_over_proposal
    return from_log_likelihoods(
        rows,
        likelihood.structure.traits.times_counted,
        float(np.mean(sizes or drawn)),
        None if ratios is None else ratios.ravel()[chosen],
    )


def from_log_likelihoods(
    rows: Array, times_counted: int, worth: float, log_prior_over_proposal: Array | None = None
) -> LeftOut:
    """From (draws, rows). All draws that those were picked from are `worth` so many."""
    valid = np.isfinite(rows).all(axis=1)
    rows = rows[valid].T
    count = int(valid.sum())
    if count < _LEAST_DRAWS:
        raise ValueError(f"Cross-validation needs {_LEAST_DRAWS} draws, but a fit has {count}.")

    base = np.full(count, -np.log(count))
    with np.errstate(all="ignore"):
        if log_prior_over_proposal is not None:
            ratios = log_prior_over_proposal[valid] + rows.sum(axis=0)
            base = smooth_weights(ratios[None], 1)[0][0]
        weights, shapes = smooth_weights(-rows, min(worth / count, 1))
    elpd = logsumexp(log_softmax(base + weights, axis=1) + rows, axis=1)
    in_sample = logsumexp(base + rows, axis=1)

    doubt = None
    limit = min(0.7, 1 - 1 / np.log10(count))
    effective = 1 / np.exp(2 * base).sum()
    if effective < _LEAST_EFFECTIVE_DRAWS:
        doubt = f'its normal curve is worth only {effective:.0f} draws. Use method="nuts".'
    elif heavy := int(np.sum(shapes > limit)):
        doubt = (
            f"{heavy} rows have a Pareto k above {limit:.2g}. Raise draws, or look for outliers."
        )
    total = times_counted * elpd
    return LeftOut(total, np.asarray(shapes), float(np.sum(in_sample - elpd)), doubt)


def stacking_weights(elpd: Array) -> Array:
    """The mixture of models that best predicts left-out rows (Yao et al., 2018), by EM."""
    weights = np.full(len(elpd), 1 / len(elpd))
    densities = softmax(elpd, axis=0)
    for _ in range(20_000):
        gains = (densities / (weights @ densities)).mean(axis=1)
        weights = weights * gains
        if gains.max() < 1 + 1e-8:
            break
    return weights
