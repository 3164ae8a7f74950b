"""The structure of a nested Clayton or Gumbel copula (Hofert and Pham, 2013).

C = psi(sum of h_g(s_g)), where s_g sums a group's own generators, and h_g, the outer generator of
the group's psi, is a power a = outer theta / group's theta. Differentiating a group of n variables
calls for k = 1 to n derivatives of psi, with the weight A(n, k) x^k / base^n, where A(n, k) is a
Bell polynomial in a. The density convolves those weights over the groups.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayescop.arrays import Array, Mask
from bayescop.base.structure import ArgumentIndex, Arguments, Density, Part, exact_density
from bayescop.compiler.elementary import log_exprel, log_log1p_over
from bayescop.compiler.expression import Expr, exp, log
from bayescop.compiler.formula import MultiFormula, evaluate_several
from bayescop.copulas.building_blocks.groups import group_numbers, groups_among
from bayescop.families.clayton import Clayton
from bayescop.families.gumbel import Gumbel
from bayescop.families.multivariate.archimedean import (
    Archimedean,
    GeneratorSums,
    log_derivatives,
    log_generators,
)

#: Below this outer theta, Clayton frailties are drawn as if it were zero; tau is then under 0.0005.
_LEAST_OUTER = 1e-3


def _gumbel_group(log_s: Expr, outer: Expr, own: Expr) -> tuple[Expr, Expr, Expr]:
    """log h, log x and log base. Each x holds a factor `outer`, and each base `own`."""
    log_h = log_s * outer / own
    return log_h, log_h + log(outer), log_s + log(own)


def _clayton_group(log_s: Expr, outer: Expr, own: Expr) -> tuple[Expr, Expr, Expr]:
    log_rate = log_log1p_over(log_s, own)
    return log_rate + log_exprel(outer * exp(log_rate)), outer * exp(log_rate), own * exp(log_rate)


def _bell(size: int, outer: Array, own: Array) -> Array:
    """log A(size, k) for k from 1, and its derivatives in the two thetas: (3, rows, size).

    A(n + 1, k) = A(n, k - 1) + (n own - k outer) A(n, k).
    """
    gap = np.maximum(own - outer, 1e-100)
    table = np.zeros((3, len(gap), 1))
    for n in range(1, size):
        k = np.arange(1, n + 1)
        rate = (n - k) * own + k * gap
        stay = np.pad(
            table + np.array([np.log(rate), -k / rate, n / rate]), ((0, 0), (0, 0), (0, 1))
        )
        rise = np.pad(table, ((0, 0), (0, 0), (1, 0)))
        stay[0, :, -1] = rise[0, :, 0] = -np.inf
        table = np.empty_like(stay)
        table[0] = np.logaddexp(stay[0], rise[0])
        table[1:] = np.exp(stay[0] - table[0]) * stay[1:] + np.exp(rise[0] - table[0]) * rise[1:]
    return table


def _convolve(a: Array, b: Array) -> Array:
    """The convolution of each row, on the log scale."""
    result = np.full((len(a), a.shape[1] + b.shape[1] - 1), -np.inf)
    for k in range(b.shape[1]):
        window = result[:, k : k + a.shape[1]]
        np.logaddexp(window, a + b[:, [k]], out=window)
    return result


def _shares(weights: list[Array], closing: Array) -> tuple[Array, list[Array], Array]:
    """The log of the sum over orders, and its shares by each group's order and by their total."""
    before = [np.zeros((len(closing), 1))]
    for weight in weights:
        before.append(_convolve(before[-1], weight))
    total = logsumexp(before[-1] + closing, axis=1, keepdims=True)
    shares = []
    after = closing
    for weight, earlier in zip(weights[::-1], before[-2::-1], strict=True):
        width = earlier.shape[1]
        reached = weight.shape[1]
        shares.append(
            np.exp(
                weight + _convolve(after, earlier[:, ::-1])[:, width - 1 : after.shape[1]] - total
            )
        )
        after = _convolve(after, weight[:, ::-1])[:, reached - 1 : after.shape[1]]
    return total[:, 0], shares[::-1], np.exp(before[-1] + closing - total)


def _log_tilted_stable(rng: np.random.Generator, log_scale: Array, power: Array) -> Array:
    """Variables with the Laplace transform exp(-scale ((1 + s)^power - 1)) (Hofert, 2011).

    Each is a sum of stable ones, made so small that rejection keeps over a third of them.
    """
    remaining = np.maximum(np.ceil(np.exp(log_scale)), 1)
    log_size = (log_scale - np.log(remaining)) / power
    total = np.full(log_scale.shape, -np.inf)
    while (active := remaining > 0).any():
        first, second = rng.logistic(size=(2, active.sum()))
        piece = log_size[active] + Gumbel._log_frailty(first, second, 1 / power[active])
        kept = piece < np.log(rng.exponential(size=len(piece)))
        total[active] = np.logaddexp(total[active], np.where(kept, piece, -np.inf))
        remaining[active] -= kept
    return total


@dataclass(frozen=True)
class NestedArchimedean(Archimedean):
    """The arguments are the outer theta, and one theta per group."""

    members: tuple[tuple[int, ...], ...]

    @property
    def _group(self) -> MultiFormula:
        return _clayton_group if self.family is Clayton else _gumbel_group

    def admissible(self, arguments: Arguments) -> Mask:
        outer, own = arguments
        return np.asarray((self.link.admits([outer]) & (own >= outer) & (own < np.inf)).all(axis=1))

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        outer, own = arguments
        numbers = np.array(group_numbers(self.members))
        return [np.where(numbers == numbers[column], own[:, numbers], outer)]

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        outer, own = arguments
        sign = self.link.signs[0]
        pools = []
        parts = []
        bells = []
        weights = []
        for g, group in enumerate(self.members):
            pools.append(
                GeneratorSums.of(self.family, sign * logits[:, group], own[:, [g]], (0, 1))
            )
            inputs = [pools[g].log_s, outer[:, 0], own[:, g]]
            parts.append(evaluate_several(self._group, inputs, (0, 1, 2)))
            bells.append(_bell(len(group), outer, own[:, [g]]))
            _, log_x, log_prior_over_proposal = parts[g][:, 0, :, None]
            weights.append(
                bells[g][0]
                + np.arange(1, len(group) + 1) * log_x
                - len(group) * log_prior_over_proposal
            )
        log_s = logsumexp([part[0, 0] for part in parts], axis=0)
        closing = log_derivatives(self.family, log_s, outer, len(self.members), self.dim)
        value, shares, of_total = _shares(weights, closing[0])

        in_log_s, in_outer = (closing[1:] * of_total).sum(axis=2)
        in_logits = np.empty_like(logits)
        in_own = np.empty((len(logits), len(self.members)))
        for g, group in enumerate(self.members):
            log_h, log_x, log_prior_over_proposal = parts[g]
            order = shares[g] @ np.arange(1, len(group) + 1)
            slopes = in_log_s * np.exp(log_h[0] - log_s) * log_h[1:] + order * log_x[1:]
            slopes -= len(group) * log_prior_over_proposal[1:]
            slopes[1:] += (bells[g][1:] * shares[g]).sum(axis=2)
            in_logits[:, group], in_theta = pools[g].pullback(slopes[0])
            value = value + pools[g].log_slopes
            in_outer = in_outer + slopes[1]
            in_own[:, g] = slopes[2] + in_theta.sum(axis=1)
        return exact_density(value, [sign * in_logits, in_outer[:, None], in_own], wrt)

    def margin(self, columns: tuple[int, ...]) -> Part:
        groups, members = groups_among(self.members, columns)
        structure = NestedArchimedean(self.link.in_dimension(len(columns)), self.family, members)
        return Part(structure, columns, (ArgumentIndex(0), ArgumentIndex(1, groups)))

    def thetas(self, arguments: Arguments) -> Array:
        return arguments[1][:, group_numbers(self.members)]

    def log_total(self, logits: Array, arguments: Arguments) -> Array:
        terms = log_generators(self.family, logits, self.thetas(arguments))
        log_s = np.array([np.logaddexp.reduce(terms[:, group], axis=1) for group in self.members]).T
        log_h = np.where(
            log_s < -1e200, log_s, evaluate_several(self._group, [log_s, *arguments], ())[0, 0]
        )
        return np.asarray(np.logaddexp.reduce(log_h, axis=1, keepdims=True))

    def log_frailties(self, rng: np.random.Generator, noise: Array, arguments: Arguments) -> Array:
        """Given the outer one, M, a group's has the Laplace transform exp(-M h) (McNeil, 2008)."""
        root, outer, own = np.broadcast_arrays(
            super().log_frailties(rng, noise, arguments), *arguments
        )
        first, second = rng.logistic(size=(2, *own.shape))
        if self.family is Gumbel:
            frailties = root * own / outer + Gumbel._log_frailty(first, second, own / outer)
        else:
            frailties = Clayton._log_frailty(first, second, own)
            tied = outer > _LEAST_OUTER
            log_scale = root[tied] - np.log(outer[tied])
            power = outer[tied] / own[tied]
            frailties[tied] = np.log(own[tied]) + _log_tilted_stable(rng, log_scale, power)
        return np.asarray(frailties[:, group_numbers(self.members)])
