"""The structure of the extreme-value limit of a linear model with exponential terms.

l(x) = E max x_j Y_j, where Y_j has mean 1 and is proportional to
exp((E_j + sum over the later factors of alpha_js E_s) / alpha_j1).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp

from bayescop.arrays import Array, Mask, from_pairs
from bayescop.base.conditional import (
    DrawsGivenOne,
)
from bayescop.base.pair_cells import sum_over_pairs_of_cells
from bayescop.base.pairwise import sum_over_pairs
from bayescop.base.structure import (
    Arguments,
    Density,
    Part,
    Tails,
    Traits,
    argument_indices,
    exact_density,
    take_rows,
)
from bayescop.compiler.elementary import log_softplus, logit_of_exp_minus_exp
from bayescop.compiler.formula import evaluate, evaluate_with_partials
from bayescop.copulas.extreme import one_factor
from bayescop.copulas.extreme.max_stable import MaxStable
from bayescop.copulas.extreme.pairs import PAIR, pair_exponent, pair_log_density
from bayescop.quadrature.piecewise import decay_nodes
from bayescop.quadrature.sobol import sobol_logits, widened
from bayescop.threads import chunks

#: The most variables with a full density, which costs 3^d a row.
MOST_VARIABLES = 10
_CHUNK = 1024
_KNOTS = 2049
_COMPONENTS = 2**12
_TERMS = 2**10
_STORMS = 24
_POINTS = 2**12


def _gaps(loadings: Any) -> Array:
    """One minus each later loading over the leading one, with the factors on the first axis."""
    return np.asarray(1 - np.array(loadings[1:]).reshape(-1, *loadings[0].shape) / loadings[0])


def _mixture(gaps: Array) -> Array:
    """Later factors as a maximum of copulas without them: l(x) is the sum of their l(share x).

    A variable's shares, (components, variables), are a rule for its density prod gap exp(-gap s).
    """
    if len(gaps) == 1:
        nodes, masses = decay_nodes(gaps.max(), gaps.min(), 0.08)
        log_shares = np.log(masses)[:, None] - np.outer(nodes, gaps)
    elif len(gaps):
        least = gaps.min(axis=1, keepdims=True)
        log_shares = log_expit(sobol_logits(_COMPONENTS, len(gaps))) @ (gaps / least - 1)
    else:
        return np.ones((1, gaps.shape[1]))
    return np.asarray(np.exp(log_shares - logsumexp(log_shares, axis=0)))


@dataclass(frozen=True)
class ExponentialLimit(MaxStable, DrawsGivenOne):
    """The first factor has each variable's largest loading, which is above 1."""

    @property
    def _why_no_density(self) -> str | None:
        if self.dim > (MOST_VARIABLES if self.factors == 1 else 2):
            return (
                f"An ExtremeFactorCopula has a full density for one factor and up to "
                f'{MOST_VARIABLES} variables; beyond that, its likelihood is "pairwise".'
            )
        return None

    def _traits(self) -> Traits:
        return replace(
            super()._traits(),
            quick_cdf=self.factors == 1,
            takes_cells=self.dim == 2,
            why_no_density=self._why_no_density,
        )

    def admissible(self, arguments: Arguments) -> Mask:
        leading = arguments[0]
        valid = (leading > 1) & (leading < np.inf)
        for later in arguments[1:]:
            valid = valid & (later < leading) & (later > -np.inf)
        return np.asarray(valid.all(axis=1))

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if self.dim == 2:
            return self.pair_sum(logits, arguments, wrt)
        log_x, slope = evaluate_with_partials(log_softplus, [-logits], (0,))
        value = np.empty(len(logits))
        in_log_x, in_alpha = np.empty((2, *logits.shape))
        for rows in chunks(len(logits), _CHUNK / 2 ** (self.dim / 2)) if len(logits) else ():
            own = one_factor.log_density(log_x[rows], *take_rows(arguments, rows))
            value[rows], in_log_x[rows], in_alpha[rows] = own
        return exact_density(value, [-slope * in_log_x, in_alpha], wrt)

    def margin(self, columns: tuple[int, ...]) -> Part:
        structure = ExponentialLimit(len(columns), self.factors)
        return Part(structure, columns, argument_indices(self.factors, columns))

    def pair_sum(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        log_x, slope = evaluate_with_partials(log_softplus, [-np.nan_to_num(logits)], (0,))
        leading = arguments[0]
        gaps = _gaps(arguments)
        if logits.ndim == 3:
            found = sum_over_pairs_of_cells(PAIR, log_x + 0 * logits, [leading, *gaps])
            value, in_log_x, (in_leading, *in_gaps) = found
        else:
            value, (in_log_x, in_leading, *in_gaps) = sum_over_pairs(
                pair_log_density, [log_x, leading, *gaps]
            )
        in_later = [-in_gap / leading for in_gap in in_gaps]
        in_leading -= sum(own * (1 - gap) for own, gap in zip(in_later, gaps, strict=True))
        return exact_density(value, [-slope * in_log_x, in_leading, *in_later], wrt)

    def exponent(self, x: Array, arguments: Arguments) -> Array:
        result = np.empty(len(x))
        shared = all(len(argument) == 1 for argument in arguments)
        size = {1: 2000, 2: 20 if shared else 1}.get(self.factors, 1)
        for rows in chunks(len(x), size) if len(x) else ():
            own = take_rows(arguments, rows)
            parts = _mixture(_gaps(own)[:, 0])[:, None] * x[rows]
            each = one_factor.exponent(parts.reshape(-1, self.dim), own[0])
            result[rows] = each.reshape(len(parts), -1).sum(axis=0)
        return result

    def pickands(self, first: Array, second: Array) -> tuple[Array, Array]:
        t = np.linspace(0, 1, _KNOTS)
        return t, np.r_[1, self._pair_exponents(t[1:-1], first, second), 1]

    def tail_dependence(self, arguments: Arguments) -> Tails:
        first, second = (np.vstack(arguments)[:, side] for side in np.triu_indices(self.dim, 1))
        halves = self._pair_exponents(np.array([0.5]), first, second)
        return Tails(np.eye(self.dim), from_pairs(2 - 2 * halves, self.dim))

    def given_one(
        self,
        rng: np.random.Generator,
        column: int,
        logits: Array,
        arguments: Arguments,
        copies: int,
    ) -> Array:
        order = np.roll(np.arange(self.dim), -column)
        x = -log_expit(logits).repeat(copies)
        drawn = self.given_first(rng, x, [argument[:, order] for argument in arguments])
        return np.roll(drawn, column, axis=1)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.given_first(rng, rng.exponential(size=rows), arguments)

    def given_first(self, rng: np.random.Generator, x: Array, arguments: Arguments) -> Array:
        """Rows in which the first variable is exp(-x).

        They are exact, by the storms that set each variable (Dombry, Engelke and Oesting, 2016).

        Among those that reach variable k, the exponentials have only changed their rates.
        """
        rows = len(x)
        log_x = np.full((rows, self.dim), np.inf)
        all_gaps = _gaps(arguments)
        for k in range(self.dim):
            active = np.arange(rows)
            arrival = rng.exponential(size=rows) if k else x
            while (open_ := np.log(arrival) < log_x[active, k]).any():
                active = active[open_]
                arrival = arrival[open_]
                alpha, *gaps = take_rows([arguments[0], *all_gaps], active)
                log_y = rng.standard_exponential((len(active), self.dim)) / alpha
                log_y[:, k] /= 1 - 1 / alpha[:, k]
                log_y += np.log1p(-1 / alpha)
                for gap in gaps:
                    log_y += np.log(gap) - gap / gap[:, [k]] * rng.exponential(
                        size=(len(active), 1)
                    )
                storm = np.log(arrival)[:, None] + log_y[:, [k]] - log_y
                before = log_x[active]
                new = (storm[:, :k] > before[:, :k]).all(axis=1)
                log_x[active[new]] = np.minimum(before[new], storm[new])
                arrival = np.where(new, np.inf, arrival + rng.exponential(size=len(active)))
        return evaluate(logit_of_exp_minus_exp, log_x)

    def mixed_orthant(self, x: Array, above: Any, arguments: Arguments) -> float:
        """By inclusion and exclusion if that has few terms; else over quasi-random storms."""
        count = int(above.sum())
        shares = _mixture(_gaps(arguments)[:, 0])
        base = self.exponent(np.where(above, 0, x)[None], arguments)[0]
        if count > 2 and 2**count * len(shares) > _TERMS:
            return float(np.exp(-base) * _all_hit(x, above, arguments[0][0], shares))
        subsets = np.arange(1, 2**count)[:, None] >> (np.cumsum(above) - above) & above
        extra = self.exponent(np.where(above & (subsets == 0), 0, x), arguments) - base
        return max(float(np.exp(-base) * np.expm1(-extra) @ (-1.0) ** subsets.sum(axis=1)), 0)

    def _pair_exponents(self, t: Array, first: Array, second: Array) -> Array:
        """l(1 - t, t), from loadings with the factors on the first axis."""
        one, other = (
            [np.log(weight + 1e-300), loadings[0], *_gaps(loadings)]
            for weight, loadings in ((1 - t, first), (t, second))
        )
        return evaluate(pair_exponent, *one, *other)


def _all_hit(x: Array, above: Any, alpha: Array, shares: Array) -> float:
    """The chance that storms hit every variable `above`, given that they hit none of the others.

    The strongest storms are drawn. The rest rarely hit two variables, and count as never doing so.
    """
    noise = sobol_logits(_POINTS, 2 * _STORMS)
    first, log_weights = widened(noise[:, 0], 1 + max(0, -np.log(x[above].min())) / 3)
    arrivals = np.cumsum(-log_expit(-np.column_stack([first, noise[:, 2::2]])), axis=1)
    chances = shares.mean(axis=1)
    components = np.searchsorted(np.cumsum(chances)[:-1], np.exp(log_expit(noise[:, 1::2])))
    log_arrivals = np.log(arrivals)
    all_hit = np.ones(_POINTS)
    for j in np.flatnonzero(x):
        y = (1 - 1 / alpha[j]) * x[j] * shares[:, j] / chances + 1e-300
        hit = np.exp(np.minimum(alpha[j] * (np.log(y)[components] - log_arrivals), -1e-15))
        later = chances @ y ** alpha[j] * arrivals[:, -1] ** (1 - alpha[j]) / (alpha[j] - 1)
        log_missed = np.log1p(-hit).sum(axis=1) - later
        if above[j]:
            all_hit *= -np.expm1(log_missed)
        else:
            log_weights += log_missed
    return float(np.average(all_hit, weights=np.exp(log_weights - log_weights.max())))
