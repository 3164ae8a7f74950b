"""The exact likelihood of normal variables in cells, by importance sampling.

The cells are drawn one by one, each with the later ones' sites from `propagation` as a guide
(Lindsten, Helske and Vihola, 2018). The weights then hardly vary, so a few draws go far.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayescop.arrays import Array
from bayescop.base.cells import within
from bayescop.base.points import cells_of, gaps_of
from bayescop.compiler.elementary import log_between
from bayescop.compiler.expression import Expr
from bayescop.compiler.formula import evaluate_several, evaluate_with_partials
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.copulas.elliptical.propagation import Sites, cavity, update


class Guided(NamedTuple):
    """Draws of each row's variables, as (rows, draws, variables), with their log-weights.

    `means` and `covariance` are the factors', given each draw.
    """

    values: Array
    log_weights: Array
    means: Array
    covariance: Array


def draw_in_turn(ends: Array, loadings: Array, psi: Array, found: Sites, noise: Array) -> Guided:
    """From uniform variables' logits, as (1 or rows, draws, variables)."""
    draws = noise.shape[1]
    values = np.nan_to_num(ends[:, None, :, 0]).repeat(draws, axis=1)
    log_weights = np.zeros(values.shape[:2])
    means = found.mean[:, None].repeat(draws, axis=1)
    covariance = found.covariance.copy()
    loadings, psi, noise = (
        np.broadcast_to(x, (len(ends), *x.shape[1:])) for x in (loadings, psi, noise)
    )
    cells = cells_of(ends)
    for j in np.flatnonzero(cells.any(axis=0)):
        at = np.s_[:] if cells[:, j].all() else np.flatnonzero(cells[:, j])
        loading = loadings[at, j, :, None]
        spread = covariance[at] @ loading
        variance = (loading * spread).sum(axis=1)
        mean = (means[at] @ loading)[..., 0]
        w, h = found.sites[at, j].T[..., None]
        cavity_mean, cavity_variance, log_site = cavity.py_func(mean, variance, w, h)  # type: ignore[attr-defined]
        error = psi[at, j, None]
        inputs = (
            noise[at, :, j],
            *ends[at, j].T[..., None],
            cavity_mean,
            np.sqrt(cavity_variance + error),
        )
        (log_mass,), (x,) = evaluate_several(_within_cell, inputs, ())
        log_weights[at] += log_mass - log_site
        values[at, :, j] = x
        gain, shrinkage = update.py_func(mean, variance, 1 / error - w, x / error - h)  # type: ignore[attr-defined]
        means[at] += gain[..., None] * spread.mT
        covariance[at] -= shrinkage[..., None] * spread * spread.mT
    return Guided(values, log_weights, means, covariance)


def corrected(
    ends: Array, loadings: Array, psi: Array, found: Sites, noise: Array, with_slopes: bool
) -> Sites:
    """The log-likelihood of the draws in place of that of the sites; perhaps its derivatives too.

    Those are the means of a whole row's, which is Fisher's identity.
    """
    values, log_weights, means, covariance = draw_in_turn(ends, loadings, psi, found, noise)
    found = found._replace(of_cells=logsumexp(log_weights, axis=1) - np.log(noise.shape[1]))
    if not with_slopes:
        return found
    weights = softmax(log_weights, axis=1)[..., None]
    precisions = ~gaps_of(ends) / psi
    residuals = (values - means @ loadings.mT) * precisions[:, None]
    regression = precisions[..., None] * (loadings @ covariance)
    inverse_diagonal = precisions * (1 - (regression * loadings).sum(axis=2))
    in_ends = np.zeros_like(ends)
    in_ends[..., 0] = -(weights * residuals).sum(axis=1)
    # An end's slope is that of the cell's probability given all other values.
    rows, columns = np.nonzero(cells_of(ends))
    variance = 1 / inverse_diagonal[rows, columns, None]
    mean = values[rows, :, columns] - variance * residuals[rows, :, columns]
    inputs = *ends[rows, columns].T[..., None], mean, np.sqrt(variance)
    slopes = evaluate_with_partials(_log_mass, inputs, (0, 1))[1:]
    of_cells = weights[rows, :, 0]
    in_ends[rows, columns] = (slopes * of_cells).sum(axis=2).T
    # So are a cell's own residual and its square replaced by their means, which are far less noisy.
    in_diagonal = (weights * residuals**2).sum(axis=1) - inverse_diagonal
    bends = -(slopes * (np.array(inputs[:2]) - mean)).sum(axis=0) / variance
    in_diagonal[rows, columns] = (of_cells * bends).sum(axis=1)
    expected = -slopes.sum(axis=0)
    shares = np.ones(inverse_diagonal.shape)
    own = of_cells * variance * (expected * residuals[rows, :, columns] - bends)
    shares[rows, columns] = own.sum(axis=1)
    residuals[rows, :, columns] = expected
    in_common = (weights * residuals).mT @ means - shares[..., None] * regression
    return found._replace(in_ends=in_ends, in_common=in_common, in_diagonal=in_diagonal)


def _log_mass(low: Expr, high: Expr, mean: Expr, sd: Expr) -> Expr:
    return log_between(*(normal_logit((end - mean) / sd) for end in (low, high)))


def _within_cell(noise: Expr, low: Expr, high: Expr, mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    """Its log-probability, and a draw from there."""
    logits = (normal_logit((end - mean) / sd) for end in (low, high))
    return _log_mass(low, high, mean, sd), mean + sd * normal_score(within(noise, *logits))
