"""The structure of W = sum of alpha_s E_s + E, for any number of factors and any of the terms."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import expit, gammaln, log_expit, softmax
from scipy.stats import kendalltau

from bayescop.arrays import Array, Mask, from_pairs
from bayescop.base.conditional import (
    DrawsGivenOne,
)
from bayescop.base.measures import lower_correlation
from bayescop.base.structure import (
    Arguments,
    Corner,
    Part,
    Tails,
    Traits,
    Weight,
    argument_indices,
)
from bayescop.copulas.extreme.structure import ExponentialLimit
from bayescop.copulas.linear.terms import DEPTH, PARETO, SumMargin, Terms, sum_margin
from bayescop.quadrature.sobol import sobol_logits, widened

_POINTS = 2**17
_SPLITS = 1000


@dataclass(frozen=True)
class LinearSums(DrawsGivenOne):
    """The arguments are each factor's loadings. The measures come from quasi-random rows."""

    width: int
    terms: Terms
    factors: int = 1

    @property
    def dim(self) -> int:
        return self.width

    def _traits(self) -> Traits:
        return Traits(kinked=True)

    def admissible(self, arguments: Arguments) -> Mask:
        alpha = np.stack(np.broadcast_arrays(*arguments), axis=2)
        return np.asarray(((alpha >= 0) & (alpha < np.inf)).all(axis=(1, 2)))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        if (np.isfinite(logits) & (abs(logits) > DEPTH)).any():
            raise ValueError(f"This copula's margins are known down to {np.exp(-DEPTH):.0e} only.")
        alpha = np.broadcast_to(np.stack(arguments, axis=2), (*logits.shape, len(arguments)))
        return np.array([self._orthant(*row, sides) for row in zip(logits, alpha, strict=True)])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        noise = rng.logistic(size=(rows, len(arguments) + self.dim))
        alpha = np.stack(arguments, axis=2)
        if len(alpha) == 1:
            return self._from_noise(noise, alpha[0])
        return np.vstack([self._from_noise(x[None], a) for x, a in zip(noise, alpha, strict=True)])

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        if any(len(argument) > 1 for argument in arguments):
            return self.simulate(rng, rows, arguments)
        noise = rng.logistic(size=(rows, len(arguments) + self.dim))
        return self._sums(noise, np.vstack(arguments).T)

    def given_one(
        self,
        rng: np.random.Generator,
        column: int,
        logits: Array,
        arguments: Arguments,
        copies: int,
    ) -> Array:
        """So many rows for each of one variable's logits.

        Its sum is split among its terms in many random ways, which are then resampled by their
        density. The ways crowd where one term takes all, as under heavy tails.
        """
        alpha = np.vstack(arguments).T
        loadings = np.r_[alpha[column], 1] + 1e-9
        w = np.exp(self._log_quantile(logits, alpha[column]))[:, None, None]
        concentrations = rng.choice([0.15, 1], (_SPLITS, 1)) + 0 * loadings
        shares = rng.gamma(concentrations) + 1e-100
        shares /= shares.sum(axis=1, keepdims=True)
        log_proposal = np.logaddexp(
            *(
                gammaln(a * len(loadings)) - len(loadings) * gammaln(a) + a * np.log(shares).sum(1)
                for a in (0.15, 1)
            )
        )
        terms = w * shares / loadings
        log_weights = self.terms.log_density_of_log(terms).sum(axis=2) - log_proposal
        chosen = [rng.choice(_SPLITS, copies, p=own) for own in softmax(log_weights, axis=1)]
        factors = np.vstack([own[at, :-1] for own, at in zip(terms, chosen, strict=True)])
        sums = factors @ alpha.T + self.terms.at_hazard(
            rng.exponential(size=(len(factors), self.dim))
        )
        return np.column_stack([*map(self._logit, sums.T, alpha)])

    def _log_quantile(self, logits: Array, loadings: Array) -> Array:
        """By interpolation of `_logit`."""
        ends = np.log(self.terms.at_hazard(np.array([np.exp(-DEPTH), DEPTH + 5])))
        grid = np.linspace(ends[0] / (1 + len(loadings)), ends[1] + np.log1p(loadings.sum()), 1000)
        return np.interp(logits, np.maximum.accumulate(self._logit(np.exp(grid), loadings)), grid)

    def margin(self, columns: tuple[int, ...]) -> Part:
        indices = argument_indices(self.factors, columns)
        return Part(replace(self, width=len(columns)), columns, indices)

    def kendall_tau(self, arguments: Arguments) -> Array:
        pairs = combinations(self._sample(arguments).T, 2)
        return from_pairs(np.array([kendalltau(*pair).statistic for pair in pairs]), self.dim)

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        sample = self._sample(arguments)
        in_tails = expit(np.hstack([side * sample for side in dict.fromkeys(corner)]))
        return lower_correlation(in_tails, weight, p)[: self.dim, -self.dim :]

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """Krupskii and Genton (2018), Propositions 1 to 7. No lower tail is dependent.

        Under tails heavier than exponential, a sum is large through one term alone: each in
        proportion to a power of its loading for Pareto, and the largest ones equally for Weibull.
        """
        alpha = np.column_stack([np.ones(self.dim), *(argument[0] for argument in arguments)])
        relative = alpha / alpha.max(axis=1, keepdims=True)
        upper = np.zeros((self.dim, self.dim))
        if self.terms.is_heavy:
            shares = relative ** (self.terms.shape if self.terms.kind == PARETO else np.inf)
            theta = shares[:, 1:] / shares.sum(axis=1, keepdims=True)
            upper = np.minimum(theta[:, None], theta).sum(axis=2)
        elif self.terms.is_exponential:
            leader = np.where((relative == 1).sum(axis=1) == 1, relative.argmax(axis=1), 0)
            for factor in range(1, alpha.shape[1]):
                led = np.flatnonzero(leader == factor)
                if len(led) > 1:
                    order = [factor, *(s for s in range(1, alpha.shape[1]) if s != factor)]
                    limit = ExponentialLimit(len(led), len(order))
                    own = alpha[led].T[order, None]
                    upper[np.ix_(led, led)] = limit.tail_dependence(list(own)).upper
        return Tails(np.eye(self.dim), np.maximum(upper, np.eye(self.dim)))

    def _margin(self, loadings: Array) -> SumMargin:
        return sum_margin(self.terms, tuple(sorted(loadings.tolist())))

    def _sums(self, noise: Array, alpha: Array) -> Array:
        factors, own = np.hsplit(self.terms.at_hazard(-log_expit(-noise)), [alpha.shape[1]])
        return np.asarray(factors @ alpha.T + own)

    def _logit(self, w: Array, loadings: Array) -> Array:
        """The logit of one variable's distribution function."""
        return self._margin(loadings).logit(w)

    def _from_noise(self, noise: Array, alpha: Array) -> Array:
        return np.column_stack([*map(self._logit, self._sums(noise, alpha).T, alpha)])

    def _sample(self, arguments: Arguments) -> Array:
        noise = sobol_logits(_POINTS, len(arguments) + self.dim)
        return self._from_noise(noise, np.vstack(arguments).T)

    def _orthant(self, logits: Array, alpha: Array, sides: Array) -> float:
        """Average over quasi-random factors, which reach as far out as the limits do."""
        bounded = np.flatnonzero(np.isfinite(logits))
        width = 1 + abs(logits[bounded]).max(initial=0) / 3
        noise, log_weights = widened(sobol_logits(_POINTS, alpha.shape[1]), width)
        factors = self.terms.at_hazard(-log_expit(-noise.clip(max=2 * DEPTH)))
        weights = np.exp(log_weights.sum(axis=1))
        chances = weights / weights.sum()
        for j in bounded:
            own = (
                np.exp(self._margin(alpha[j]).log_quantile(sides[j] * logits[j]))
                - factors @ alpha[j]
            )
            hazard = self.terms.hazard(np.maximum(own, 0))
            chances *= -np.expm1(-hazard) if sides[j] > 0 else np.exp(-hazard)
        return min(float(chances.sum()), 1)
