"""Maximum likelihood, where each row's likelihood depends on a few linear predictors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.margins.influence import slopes_of

_ITERATIONS = 100
_HALVINGS = 30
#: The squared distance to the maximum, in standard errors, that is accepted.
_NEAR = 1e-10


class Coefficients(NamedTuple):
    """Their estimates, and each row's effect on those."""

    vector: Array
    effects: Array


def regress(
    log_density: Callable[..., Array], designs: Sequence[Array], start: Array, precisions: Array
) -> Coefficients:
    """By Newton's method. Each design takes the coefficients to one argument of `log_density`.

    The `precisions` are those of normal priors around zero.
    """

    def height(vector: Array) -> float:
        total = log_density(*(design @ vector for design in designs)).sum()
        return float(total - precisions @ vector**2 / 2)

    def derivatives(vector: Array) -> tuple[Array, Array]:
        predictors = np.array([design @ vector for design in designs])

        def slopes(moves: Array) -> Array:
            return slopes_of(lambda x: log_density(*(predictors + x[:, None])), moves)

        no_move = np.zeros(len(designs))
        first, second = map(np.nan_to_num, (slopes(no_move), slopes_of(slopes, no_move)))
        scores = np.einsum("rk,krc->rc", first, designs)
        bends = np.einsum("rkl,lrc->krc", second, designs)
        hessian = np.tensordot(designs, bends, axes=([0, 1], [0, 1]))
        values, axes = np.linalg.eigh(np.diag(precisions) - hessian)
        return scores, axes / np.maximum(abs(values), 1e-8) @ axes.T

    vector = start
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            scores, covariance = derivatives(vector)
            gradient = scores.sum(axis=0) - precisions * vector
            step = covariance @ gradient
            before = height(vector)
            tries = (vector + step / 2**halvings for halvings in range(_HALVINGS))
            higher = next((x for x in tries if height(x) > before), None)
            vector = vector if higher is None else higher
            if higher is None or step @ gradient < _NEAR:
                break
    rows, count = scores.shape
    # The residuals of a fit are smaller than the errors (MacKinnon and White, 1985).
    inflation = np.sqrt(rows / max(rows - count / len(designs), 1))
    return Coefficients(vector, inflation * (scores - scores.mean(axis=0)) @ covariance)
