"""Integrals over several factors at once, by importance sampling on a rank-1 lattice.

Each row's proposal, in the factors' normal scores, is fitted to the moments of its integrand. It is
logistic and twice as wide, so that the weights vanish smoothly at the faces of the unit cube, which
is where lattice rules do best (Sloan and Joe, 1994). The points are the same in every call.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logit, logsumexp, softmax

from bayescop.arrays import Array, Indices
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_logit
from bayescop.quadrature.nodes import Integrand, IntegrandValues, Nodes, RowIntegrals, add_partials

MOST_FACTORS = 6
TOLERANCE = 1e-3
_PILOT_POINTS = 128
_PILOT_ROUNDS = 15
_POINTS_A_DRAW = 20
_LOGISTIC_SD = math.pi / math.sqrt(3)


class _Proposal(NamedTuple):
    """Each row's mean, and a square root of its covariance."""

    mean: Array
    root: Array

    def weigh(
        self, integrand: Integrand, rows: Indices, points: Array, width: float, final: bool
    ) -> tuple[Array, Array, IntegrandValues]:
        """The normal scores of the points, as (rows, points, factors), and their log-weights."""
        root = self.root[rows] * (width / _LOGISTIC_SD)
        z = self.mean[rows, None] + points @ root.transpose(0, 2, 1)
        factors = points.shape[1]
        logits = evaluate(normal_logit, z.reshape(-1, factors))
        log_integrand = integrand(Nodes(np.repeat(rows, len(points)), logits), final)
        log_prior = -(np.einsum("rpf,rpf->rp", z, z) + factors * math.log(2 * math.pi)) / 2
        log_proposal = (log_expit(points) + log_expit(-points)).sum(axis=1)
        log_weights = log_integrand.value.reshape(log_prior.shape) + log_prior - log_proposal
        return z, np.fmax(log_weights + np.linalg.slogdet(root)[1][:, None], -1e300), log_integrand


def usual_points(factors: int) -> int:
    """The number of points that a row gets at first."""
    return int(2 ** (7 + max(factors, 3)))


def integrate(
    integrand: Integrand, count: int, factors: int, tolerance: float, with_posterior: bool = False
) -> RowIntegrals:
    """Each row's integral. The error estimate is half the gap between two shifts of the lattice."""
    proposal = _fit_proposal(integrand, count, factors)
    value = np.empty(count)
    error = np.empty(count)
    partials = list[Array]()
    batches = [np.arange(count)]
    samples = dict[int, tuple[Array, Array]]()
    for attempt in range(3):
        size = usual_points(factors) // 2 * 4**attempt
        points = np.vstack([_lattice(size, factors, shift) for shift in (0, 1)])
        failed = []
        for rows in batches:
            z, log_weights, log_integrand = proposal.weigh(integrand, rows, points, 2, True)
            value[rows] = logsumexp(log_weights, axis=1) - math.log(2 * size)
            weights = softmax(log_weights, axis=1)
            samples.update(zip(rows.tolist(), zip(z, weights, strict=True), strict=True))
            error[rows] = abs(1 - 2 * weights[:, :size].sum(axis=1))
            again = (error[rows] > 4 * tolerance) & (attempt < 2)
            error[rows] += (weights * log_integrand.unresolved.reshape(weights.shape)).sum(axis=1)
            partials = add_partials(
                partials, log_integrand.pullback((weights * ~again[:, None]).ravel())
            )
            failed += list(rows[again, None])
        batches = failed
    posterior_rule = partial(_posterior_rule, list(samples.values())) if with_posterior else None
    return RowIntegrals(value, error, partials, posterior_rule)


def draw(
    integrand: Integrand, count: int, factors: int, rng: np.random.Generator, copies: int
) -> Nodes:
    """For each row, so many draws of its factors' posterior, by importance resampling."""
    rows = np.arange(count)
    points = rng.logistic(size=(max(usual_points(factors), _POINTS_A_DRAW * copies), factors))
    proposal = _fit_proposal(integrand, count, factors)
    z, log_weights, _ = proposal.weigh(integrand, rows, points, 1.25, False)
    weights = softmax(log_weights, axis=1)
    drawn = [rng.choice(own, copies, p=p) for own, p in zip(z, weights, strict=True)]
    return Nodes(rows.repeat(copies), evaluate(normal_logit, np.vstack(drawn)))


def _posterior_rule(
    samples: list[tuple[Array, Array]], order: int, rng: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """A `PosteriorRule`, from each row's weighted normal scores."""
    if rng is None:
        chosen = _with_same_moments(samples, order)
    else:
        chosen = [rng.choice(z, order, p=weights) for z, weights in samples]
    return evaluate(normal_logit, np.transpose(chosen)), np.full((order, len(samples)), 1 / order)


def _with_same_moments(samples: list[tuple[Array, Array]], size: int) -> list[Array]:
    """Each resampled systematically, then moved to have its mean and covariance as before."""
    rng = np.random.default_rng(0)
    moved = []
    for z, weights in samples:
        mean = weights @ z
        ridge = 1e-10 * np.eye(z.shape[1])
        root = np.linalg.cholesky((z - mean).T * weights @ (z - mean) + ridge)
        whitened = (z - mean) @ np.linalg.inv(root).T
        outwards = np.argsort((whitened**2).sum(axis=1))
        levels = (np.arange(size) + rng.random()) / size
        chosen = whitened[outwards[np.searchsorted(np.cumsum(weights[outwards])[:-1], levels)]]
        chosen -= chosen.mean(axis=0)
        variances, axes = np.linalg.eigh(chosen.T @ chosen / size + ridge)
        moved.append(mean + chosen @ (axes / np.sqrt(variances) @ axes.T) @ root.T)
    return moved


def _fit_proposal(integrand: Integrand, count: int, factors: int) -> _Proposal:
    """Match moments, from the prior on, until a good share of the points have weight."""
    proposal = _Proposal(np.zeros((count, factors)), np.tile(np.eye(factors), (count, 1, 1)))
    rows = np.arange(count)
    powers = 0.5 ** np.arange(12)[:, None, None]
    for attempt in range(_PILOT_ROUNDS):
        points = _lattice(_PILOT_POINTS, factors, attempt)
        z, log_weights, _ = proposal.weigh(integrand, rows, points, 1.25, False)
        # Weights too uneven to give a covariance are tempered.
        tempered = softmax(powers * log_weights, axis=2)
        sizes = 1 / (tempered**2).sum(axis=2)
        weights = tempered[np.argmax(sizes > 3 * factors, axis=0), np.arange(len(rows))]
        proposal.mean[rows] = np.einsum("rp,rpf->rf", weights, z)
        centred = z - proposal.mean[rows, None]
        covariance = (centred * weights[..., None]).transpose(0, 2, 1) @ centred
        before = proposal.root[rows] @ proposal.root[rows].transpose(0, 2, 1)
        proposal.root[rows] = np.linalg.cholesky(0.95 * covariance + 0.05 * before)
        rows = rows[(sizes[0] < _PILOT_POINTS / (2 * factors)) | (attempt == 0)]
        if not len(rows):
            break
    return proposal


@cache
def _lattice(size: int, factors: int, shift: int) -> Array:
    """The logits of a shifted Korobov lattice."""
    offset = np.random.default_rng(shift).random(factors)
    points = np.outer(np.arange(size), _generator(size, factors)) / size
    return np.asarray(logit((points + offset) % 1))


@cache
def _generator(size: int, factors: int) -> Indices:
    """Among powers of an odd number, those with the least worst-case error on smooth functions."""
    x = np.arange(size) / size
    odd = np.linspace(1, size // 4, min(size // 4, 500)).astype(int) * 2 - 1
    kernel = 1 + 1.2 * np.pi**2 * (x * x - x + 1 / 6)
    candidates = np.array([[pow(int(a), power, size) for power in range(factors)] for a in odd])
    errors = [kernel[np.outer(g, np.arange(size)) % size].prod(axis=0).sum() for g in candidates]
    return np.asarray(candidates[np.argmin(errors)])
