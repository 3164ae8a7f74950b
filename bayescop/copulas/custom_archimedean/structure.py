"""The structure of an Archimedean copula whose generator is known only numerically."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_expit, logsumexp

from bayescop.arrays import Array, Mask
from bayescop.base.structure import (
    Arguments,
    Density,
    Noise,
    Part,
    Structure,
    Tails,
    Traits,
    argument_indices,
)
from bayescop.copulas.custom_archimedean.generator import LOGITS, Generator

_STEP = 1e-4
_MOST_TO_ALTERNATE = 14
_generator = lru_cache(maxsize=64)(Generator)


def _log_density(psi: Generator, logits: Array) -> tuple[Array, Array]:
    """|psi^(d)(s)| over the product of |psi'(t_j)|; and its derivatives in the logits."""
    dim = logits.shape[1]
    log_t = psi.log_inverse(logits)
    log_s = logsumexp(log_t, axis=1, keepdims=True)
    _, first, second = psi.terms(log_t, 2)
    joint, next_joint = psi.terms(log_s, dim + 1)[dim:]
    with np.errstate(all="ignore"):
        value = (np.log(joint) - dim * log_s)[:, 0] - (np.log(first) - log_t).sum(axis=1)
        in_log_t = 2 * second / first - (dim + 1) * next_joint / joint * np.exp(log_t - log_s)
        return value + math.lgamma(dim + 1), -in_log_t * expit(logits) * expit(-logits) / first


@dataclass(frozen=True)
class NumericalArchimedean(Structure):
    """The arguments are the parameters of a user's class, each as one column."""

    model: Any
    width: int

    @property
    def dim(self) -> int:
        return self.width

    def _traits(self) -> Traits:
        return Traits(entry_cost=2000)

    def admissible(self, arguments: Arguments) -> Mask:
        valid = np.ones(1, bool)
        for parameter, argument in zip(self.model._parameters, arguments, strict=True):
            valid = valid & parameter.range.contains(argument[:, 0])
        return valid

    def _each(self, arguments: Arguments) -> Iterator[tuple[Any, Array]]:
        """Each distinct set of parameters, after the rows that have it."""
        if all(len(argument) == 1 for argument in arguments):
            yield slice(None), np.array([argument.item() for argument in arguments])
            return
        table = np.hstack(np.broadcast_arrays(*arguments))
        for values in np.unique(table, axis=0):
            yield (table == values).all(axis=1), values

    def _psi(self, values: Array) -> Generator:
        return _generator(self.model, tuple(values.tolist()), self.dim)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        """The derivatives in the parameters are differences."""
        value = np.empty(len(logits))
        partials = [np.empty_like(logits), *np.zeros((len(arguments), len(logits), 1))]
        for rows, values in self._each(arguments):
            value[rows], partials[0][rows] = _log_density(self._psi(values), logits[rows])
            for number in filter(None, wrt):
                own = values[number - 1]
                valid = self.model._parameters[number - 1].range
                step = min(_STEP * (1 + abs(own)), (own - valid.low) / 2, (valid.high - own) / 2)
                move = step * np.eye(len(values))[number - 1]
                above, below = (
                    _log_density(self._psi(at), logits[rows])[0]
                    for at in (values + move, values - move)
                )
                partials[number][rows, 0] = (above - below) / (2 * step)
        unresolved = (
            ~np.isfinite(value) | (logits < LOGITS[0]).any(1) | (logits > LOGITS[-1]).any(1)
        )
        return Density(value, [partials[number] for number in wrt], unresolved)

    def margin(self, columns: tuple[int, ...]) -> Part:
        indices = argument_indices(len(self.model._parameters))
        return Part(replace(self, width=len(columns)), columns, indices)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        """Variables above their limits are dealt with by inclusion and exclusion."""
        above = (sides < 0) & np.isfinite(logits).any(axis=0)
        if above.sum() > _MOST_TO_ALTERNATE:
            raise ValueError(
                f"With a generator of your own, at most {_MOST_TO_ALTERNATE} variables can be "
                "asked to lie above their limits."
            )
        subsets = np.arange(2 ** above.sum())[:, None] >> (np.cumsum(above) - above) & above
        result = np.empty(len(logits))
        for rows, values in self._each(arguments):
            psi = self._psi(values)
            own = sides * logits[rows]
            t = np.where(own < np.inf, np.exp(psi.log_inverse(own)), 0)
            t[own == -np.inf] = 1e300
            sums = t @ (subsets | (sides > 0)).T
            chances = np.where(sums > 0, psi.terms(np.log(sums + 1e-300), 1)[0], 1)
            result[rows] = np.nan_to_num(chances) @ (-1.0) ** subsets.sum(axis=1)
        return result.clip(0, 1)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """psi of a radius times a point of the simplex (McNeil and Neslehova, 2009)."""
        log_shares = np.log(rng.dirichlet(np.ones(self.dim), rows))
        noise = rng.logistic(size=(rows, 1))
        logits = np.empty((rows, self.dim))
        for own, values in self._each(arguments):
            psi = self._psi(values)
            logits[own] = psi.logit(psi.log_inverse(noise[own], self.dim) + log_shares[own])
        return logits

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        """By bisection of the conditional distribution, psi'(t + s) / psi'(t)."""
        ((_, values),) = self._each(arguments)
        psi = self._psi(values)
        knots = np.unique(psi.log_inverse(LOGITS))
        log_slope = CubicSpline(knots, np.log(psi.terms(knots, 1)[1]) - knots)
        log_t = psi.log_inverse(u)
        target = log_slope(log_t) + log_expit(next(noise))
        low, high = (np.full_like(u, end) for end in knots[[0, -1]])
        for _ in range(30):
            log_s = (low + high) / 2
            is_low = log_slope(np.logaddexp(log_t, log_s).clip(max=knots[-1])) > target
            low, high = np.where(is_low, log_s, low), np.where(is_low, high, log_s)
        return np.where(np.arange(self.dim) == column, u, psi.logit(log_s))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """C(q, q) / q near the ends of the table. A ratio that still falls has the limit zero."""
        ((_, values),) = self._each(arguments)
        psi = self._psi(values)
        logits = np.array([-20.0, -40, 10, 20])
        both = psi.terms(psi.log_inverse(logits) + np.log(2), 1)[0]
        ratios = both[:2] / expit(logits[:2]), 2 - (1 - both[2:]) / expit(-logits[2:])
        limits = (far if far > 0.9 * near > 0 else 0 for near, far in ratios)
        return Tails(*(np.where(np.eye(self.dim), 1.0, limit) for limit in limits))
