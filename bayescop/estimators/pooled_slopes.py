"""How far the slopes of a moving dependence are pooled: empirical Bayes, from the static fit.

There, the slopes' total score and its information give a normal likelihood for them. Integrating
them out leaves one for their spreads.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from bayescop.arrays import Array, symmetric_power
from bayescop.base.moving import Moving, Pooling, pattern_at, strengths_of
from bayescop.base.specification import Guess, Specification
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import choose_start, maximum
from bayescop.margins.scores import Scores, summarise_data

_MOST_SLOPES = 1000
#: The spreads that are weighed, in logits, and the scale of their half-normal prior.
_SPREADS = np.geomspace(0.005, 2.5, 24)
_PRIOR_SCALE = 0.5
_SWEEPS = 2


def with_moving_dependence(static: Specification, scores: Scores, pairwise: bool) -> Specification:
    """The model that moves with the scores' covariates. It starts from the static maximum."""
    assert scores.covariates
    contrasts = scores.covariates.contrasts
    _require_movable(static, len(contrasts.names))
    likelihood = Likelihood(static, scores, pairwise).roughly()
    guess = choose_start(likelihood, static.guess(summarise_data(scores)))
    x = maximum(likelihood, guess.start, rough=True)[0]
    pattern = pattern_at(static, likelihood.coordinates.values_at(x))
    spreads = np.ones((2, len(contrasts.names)))
    unpooled = Likelihood(Moving.of(static, contrasts, Pooling(pattern, spreads)), scores, pairwise)
    no_slopes = np.zeros(len(pattern) * len(contrasts.names))
    rows = unpooled.roughly().rows(np.r_[x, no_slopes]).partials[0]
    score, information = _of_slopes(rows, len(x), scores)

    pools: list[Any] = [np.s_[0, pool] for pool in contrasts.pools]
    pools += [np.s_[1]] * (len(pattern) > 1)
    for pool in pools * _SWEEPS:
        heights = np.log(_SPREADS) - (_SPREADS / _PRIOR_SCALE) ** 2 / 2
        for number, spread in enumerate(_SPREADS):
            spreads[pool] = spread
            each = Pooling(pattern, spreads).by_direction.ravel()
            heights[number] += _log_evidence(score * each, information * np.outer(each, each))
        spreads[pool] = np.sqrt(softmax(heights) @ _SPREADS**2)

    moving = Moving.of(static, contrasts, Pooling(pattern, spreads))
    start = {unknown: x[at] for unknown, at in likelihood.coordinates.slices.items()}
    at_maximum = Guess(start, guess.positive, guess.advice)
    at_maximum = at_maximum.with_starts({moving.unknowns[-1]: no_slopes})
    return replace(moving, guess=lambda _: at_maximum).at(scores.terms)


def _require_movable(static: Specification, terms: int) -> None:
    entries = sum(len(unknown.positions) for unknown in strengths_of(static))
    if static.structure.traits.is_serial:
        raise ValueError("A Dynamic copula moves with its own past, and so takes no dependence=.")
    if not entries:
        raise ValueError(
            "dependence= moves the taus of families and links, elliptical loadings and free "
            "correlations, but this copula leaves none of those to be estimated."
        )
    if entries * terms > _MOST_SLOPES:
        raise ValueError(
            f"dependence= would give {terms} slopes to each of {entries} parameters, but the "
            f"limit is {_MOST_SLOPES:,} in all. Use fewer terms, or fewer factors."
        )


def _of_slopes(rows: Array, others: int, scores: Scores) -> tuple[Array, Array]:
    """From the rows' scores: the slopes' total, and its information, given the other parameters."""
    static, slopes = np.hsplit(np.nan_to_num(rows), [others])
    slopes = slopes - static @ symmetric_power(static.T @ static, -1, 1e-6) @ (static.T @ slopes)
    centred = slopes - slopes.mean(axis=0)
    inflation = max(np.sum(scores.by_cluster(centred) ** 2) / np.sum(centred**2), 1)
    return slopes.sum(axis=0) / inflation, centred.T @ centred / inflation


def _log_evidence(score: Array, information: Array) -> float:
    """For slopes that are standard normal beforehand, over that for none."""
    precision = np.eye(len(score)) + information
    return float(score @ np.linalg.solve(precision, score) - np.linalg.slogdet(precision)[1]) / 2
