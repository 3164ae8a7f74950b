"""The distribution of a linear model's terms, and of their weighted sums."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import log_expit, logsumexp

from bayescop.arrays import Array

EXPONENTIAL = "exponential"
PARETO = "pareto"
KINDS = EXPONENTIAL, PARETO, "weibull"
#: A sum's distribution is tabulated between these logits, and somewhat further for safety.
DEPTH = 40
_SPARE = 25
_POINTS = 1200


@dataclass(frozen=True)
class Terms:
    """A distribution on (0, inf), by its cumulative hazard. Pareto is shifted to start at zero."""

    kind: str = EXPONENTIAL
    shape: float = 1.0

    def hazard(self, x: Array) -> Array:
        """-log P(X > x)."""
        return self.shape * np.log1p(x) if self.kind == PARETO else x**self.shape

    def at_hazard(self, hazard: Array) -> Array:
        """The inverse of `hazard`."""
        return np.expm1(hazard / self.shape) if self.kind == PARETO else hazard ** (1 / self.shape)

    def log_density_of_log(self, x: Array) -> Array:
        """The log-density of log X, at log x."""
        slope = x / (1 + x) if self.kind == PARETO else x**self.shape
        return np.asarray(np.log(self.shape * slope) - self.hazard(x))


class SumMargin:
    """The distribution of a variable's own term plus its factors', by numerical convolution."""

    def __init__(self, terms: Terms, loadings: tuple[float, ...]) -> None:
        depth = DEPTH + _SPARE
        low, high = np.log(terms.at_hazard(np.array([np.exp(-depth), depth])))
        self._grid = np.linspace(low, high + np.log1p(sum(loadings)), _POINTS)
        hazard = terms.hazard(np.exp(self._grid))
        self._tabulate(hazard + np.log(-np.expm1(-hazard)))
        for loading in filter(None, loadings):
            self._add(terms, loading, high - np.log(loading))

    def logit(self, w: Array) -> Array:
        """The logit of the probability of at most `w`."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.sinh(self._spline(np.log(w).clip(*self._grid[[0, -1]]))))

    def quantile(self, logit: float) -> float:
        """The inverse of `logit`, by Newton's method."""
        target = np.arcsinh(logit)
        z = np.interp(target, np.maximum.accumulate(self._spline(self._grid)), self._grid)
        for _ in range(4):
            z -= (self._spline(z) - target) / self._spline(z, 1)
        return float(np.exp(z))

    def _tabulate(self, logits: Array) -> None:
        self._spline = make_interp_spline(self._grid, np.arcsinh(logits), k=5)

    def _add(self, terms: Terms, loading: float, reach: float) -> None:
        """Integrate over the logit of the new term's share of the sum."""
        power = 1 if terms.kind == PARETO else terms.shape
        step = 0.25 / max(power, 1)
        reach = max(reach, self._grid[-1]) + 30 / min(power, 1)
        share = np.arange(-reach, reach, step)
        w = np.exp(self._grid)[:, None]
        log_masses = terms.log_density_of_log(w * np.exp(log_expit(share)) / loading)
        log_masses += log_expit(-share) + np.log(step)
        rest = self.logit(w * np.exp(log_expit(-share)))
        below, above = (logsumexp(log_masses + log_expit(side * rest), axis=1) for side in (1, -1))
        self._tabulate(below - np.logaddexp(above, -terms.hazard(w[:, 0] / loading)))


sum_margin = lru_cache(maxsize=1024)(SumMargin)
