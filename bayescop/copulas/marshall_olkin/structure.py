"""The structure of the Marshall-Olkin copula (Krupskii and Genton, 2018, Proposition 7).

-log U_j is the first of the times E_s / theta_js at which a common shock strikes the variable, and
of the time of its own shock, whose rate is what its thetas leave of 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.base.structure import Arguments, CorrelationStructure, Tails, Traits
from bayescop.compiler.elementary import logit_of_exp_minus
from bayescop.compiler.formula import evaluate
from bayescop.copulas.extreme.max_stable import MaxStable, polygon_rho
from bayescop.quadrature.sobol import sobol_logits

#: By how much rounding may take a variable's thetas above 1 in sum.
ROUNDING = 1e-12
_MOST_CELLS = 2**16


def _own_rates(arguments: Arguments) -> Array:
    return np.asarray(np.maximum(1 - sum(arguments), 0))


def _polygon(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Each factor's kink in the Pickands function, then all knots in order, and the heights there.

    The loadings have the factors on their last axis.
    """
    kinks = first / np.maximum(first + second, 1e-300)
    ends = np.zeros_like(kinks[..., :1])
    t = np.concatenate([ends, np.sort(kinks), ends + 1], axis=-1)
    common = np.minimum(
        first[..., None] * (1 - t[..., None, :]), second[..., None] * t[..., None, :]
    )
    return kinks, t, 1 - common.sum(axis=-2)


@dataclass(frozen=True)
class MarshallOlkin(MaxStable, CorrelationStructure):
    """The arguments are each factor's thetas."""

    def _traits(self) -> Traits:
        reason = (
            "A MarshallOlkinCopula has no density: a common shock puts mass on curves. "
            "It is fitted through Spearman's rho."
        )
        return replace(super()._traits(), quick_cdf=True, why_no_density=reason)

    def admissible(self, arguments: Arguments) -> Mask:
        valid = sum(arguments, np.zeros(1)) <= 1 + ROUNDING
        for theta in arguments:
            valid = valid & (theta >= 0)
        return np.asarray(valid.all(axis=1))

    def exponent(self, x: Array, arguments: Arguments) -> Array:
        common = sum((theta * x).max(axis=1) for theta in arguments)
        return np.asarray((_own_rates(arguments) * x).sum(axis=1) + common)

    def pickands(self, first: Array, second: Array) -> tuple[Array, Array]:
        _, t, height = _polygon(first, second)
        apart = np.r_[True, np.diff(t) > 1e-9]
        return t[apart], height[apart]

    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        """Spearman's rho, which is their Proposition 8.

        A theta lowers A by 1 - t, or by t, on its side of the kink, and rho gains 24 / (1 + A)^3.
        """
        theta = np.vstack(arguments).T
        i, j = np.triu_indices(self.dim, 1)
        kinks, t, height = _polygon(theta[i], theta[j])
        inverse = 1 / (1 + height)
        start = np.s_[:, :-1]
        end = np.s_[:, 1:]
        pieces = 12 * np.diff(t) * inverse[start] * inverse[end]
        before = t[:, None, 1:] <= kinks[..., None]
        slopes = np.zeros((self.factors, len(i), self.dim))
        for columns, drop, side in ((i, 1 - t, ~before), (j, t, before)):
            gains = pieces * ((drop * inverse)[start] + (drop * inverse)[end])
            slopes[:, np.arange(len(i)), columns] = (side * gains[:, None]).sum(axis=2).T
        return polygon_rho(t, height), list(slopes)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """The lower tail is dependent only between variables that are equal."""
        theta = np.vstack(arguments).T
        upper = np.maximum(np.minimum(theta[:, None], theta).sum(axis=2), np.eye(self.dim))
        return Tails((upper >= 1 - ROUNDING).astype(float), upper)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        pace = _own_rates(arguments) / rng.exponential(size=(rows, self.dim))
        for theta in arguments:
            pace = np.maximum(pace, theta / rng.exponential(size=(rows, 1)))
        return evaluate(logit_of_exp_minus, 1 / pace)

    def mixed_orthant(self, x: Array, above: Any, arguments: Arguments) -> float:
        """Each common shock's time matters only through which variables it is early enough for.

        The sum is over all such cells, or if they are too many, over quasi-random ones.
        """
        limits = np.vstack(arguments) * x
        own = (_own_rates(arguments) * x)[0, above]
        starts = [np.unique(np.r_[0, row].clip(row[~above].max(initial=0))) for row in limits]
        masses = [np.exp(-s) * -np.expm1(-np.diff(s, append=np.inf)) for s in starts]
        counts = [len(s) for s in starts]
        if math.prod(counts) <= _MOST_CELLS:
            cells = np.indices(counts).reshape(self.factors, -1)
            weights = np.ones(1)
        else:
            points = expit(sobol_logits(_MOST_CELLS, self.factors)).T
            cells = np.empty(points.shape, int)
            weights = np.full(1, 1 / _MOST_CELLS)
            for factor, mass in enumerate(masses):
                chances = (mass / mass.sum() + 1 / len(mass) / self.factors) / (
                    1 + 1 / self.factors
                )
                cells[factor] = np.searchsorted(np.cumsum(chances)[:-1], points[factor])
                weights = weights / chances[cells[factor]]
        struck = np.zeros((cells.shape[1], len(own)), bool)
        for cell, start, mass, limit in zip(cells, starts, masses, limits, strict=True):
            struck |= start[cell, None] < limit[above]
            weights = weights * mass[cell]
        spared = np.exp(-(_own_rates(arguments) * x)[0, ~above].sum())
        return float(spared * weights @ np.where(struck, 1, -np.expm1(-own)).prod(axis=1))
