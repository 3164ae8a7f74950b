"""What margins of returns share: a value is its forecast mean plus volatility times a residual."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import chdtri, expit, logit, stdtr, stdtrit

from bayescop.arrays import Array, Mask, symmetric_power
from bayescop.margins.base import History, Margin, is_heavily_tied, without_gaps
from bayescop.margins.influence import slopes_of
from bayescop.margins.ranks import Empirical

_LAGS = 10
#: The least information on any direction of the parameters, which are all of about unit size.
_LEAST_INFORMATION = 25
#: A draw of the parameters fits the data if a likelihood-ratio test at this level keeps it.
_FITTING = 1e-3
_HALVINGS = 5
_UNIT_ROOT = 0.9
#: The optimiser's bound is 2.05. The errors' variance then rests on their far tails alone.
_LEAST_NU = 2.1


def unit_of_shocks(values: Array) -> tuple[float, float]:
    """The autocorrelation, and the standard deviation of what it leaves."""
    slope = np.corrcoef(values[1:], values[:-1])[0, 1]
    unit = np.std(values[1:] - slope * values[:-1])
    if not unit > 1e-9 * values.std():
        raise ValueError(
            "has no shocks: each value follows from the one before, as in a counter or a "
            "trend. Drop it, or make it the index with set_index."
        )
    return float(slope), float(unit)


@dataclass(frozen=True, eq=False)
class Filtered(Empirical):
    """The sample is the standardised residuals, and the distribution that of the next period.

    Beyond the extreme residuals, it continues with the tails of a t distribution.
    """

    kind = "garch"
    least_rows = 100
    #: The values that the residuals came from, without gaps.
    data: Array = field(default_factory=lambda: np.empty(0))

    @property
    @abstractmethod
    def _vector(self) -> Array:
        """The model's parameters, each of about unit size."""

    @abstractmethod
    def _with_vector(self, vector: Array) -> Self:
        """The same data with other parameters, which are moved into their range."""

    @abstractmethod
    def _forecasts(self, column: Array, period: str) -> Array:
        """The means and volatilities of rows from the "first" or "next" period on, and one more."""

    @abstractmethod
    def _error_logits(self, residuals: Array) -> Array:
        """Under the model's own law of residuals."""

    @abstractmethod
    def _error_log_density(self, residuals: Array) -> Array:
        """The log-density of that law."""

    @property
    def _is_stable(self) -> bool:
        """Whether errors in the volatility die out."""
        return True

    def _state(self, period: str) -> tuple[float, float]:
        """The mean and volatility of the "first" period, or of the "next"."""
        return self.parameters[f"{period}_mean"], self.parameters[f"{period}_volatility"]

    def _residuals(self, logits: Array) -> Array:
        return super().quantile(logits)

    def quantile(self, logits: Array) -> Array:
        mean, volatility = self._state("next")
        return mean + volatility * self._residuals(logits)

    def logit(self, value: float) -> float:
        mean, volatility = self._state("next")
        residual = (value - mean) / volatility
        for side, edge in self._edges:
            share = stdtr(self._tail_df, residual / self._tail_scale(side, edge))
            if share < edge:
                return float(side * logit(max(share, 1e-300)))
        return super().logit(residual)

    def points(self, values: Array) -> Array:
        return Margin.points(self, values)

    def log_density(self, values: Array) -> tuple[Array, Array]:
        mean, volatility = self._state("next")
        residuals = (values - mean) / volatility
        logits = self._error_logits(residuals)
        log_density = self._error_log_density(residuals) - np.log(volatility)
        return np.column_stack([logits, logits * np.nan]), log_density

    def following(self, column: Array) -> History:
        """Each is judged by the forecast from those before it."""
        return self._history(column, *self._forecasts(column, "next")[:, :-1])

    def extended(self, column: Array) -> Self:
        return replace(self._continued(column, "next"), data=np.r_[self.data, without_gaps(column)])

    def history(self, present: Mask) -> History:
        values = np.full(len(present), np.nan)
        values[present] = self.data
        return self._history(values, *self._forecasts(values, "first")[:, :-1])

    @property
    def settings(self) -> dict[str, Any]:
        return {"data": self.data}

    def _continued(self, column: Array, period: str) -> Self:
        """With the residuals of rows from a period on, and the state after those rows."""
        means, volatilities = self._forecasts(column, period)
        residuals = without_gaps((column - means[:-1]) / volatilities[:-1])
        state = {"next_mean": float(means[-1]), "next_volatility": float(volatilities[-1])}
        return replace(
            self, sample=np.r_[self.sample, residuals], parameters={**self.parameters, **state}
        )

    def _history(self, values: Array, means: Array, volatilities: Array) -> History:
        next_mean, next_volatility = self._state("next")
        factors = volatilities / next_volatility
        return History(values, means - factors * next_mean, factors)

    def reweighted(self, weights: Array) -> Self:
        """The parameters take one scoring step, and the residuals are then filtered anew."""
        other = self._stepped((weights[:-1] - 1) @ self._effects)
        means, volatilities = other._through_sample
        mean, volatility = self._state("next")
        last_mean, last_volatility = self._through_sample[:, -1]
        state = {
            "next_mean": mean + means[-1] - last_mean,
            "next_volatility": volatility * volatilities[-1] / last_volatility,
        }
        residuals = (self.data - means[:-1]) / volatilities[:-1]
        parameters = {**other.parameters, **state}
        tails = self._smooth_tails
        return replace(other, sample=residuals, parameters=parameters, weights=weights, tails=tails)

    def _stepped(self, step: Array) -> Self:
        """With the parameters moved by a step, or by as much of it as still fits the data."""
        least = self._log_densities.sum() - chdtri(len(step), _FITTING) / 2
        for halvings in range(_HALVINGS):
            other = self._with_vector(self._vector + step / 2**halvings)
            if other._log_densities.sum() >= least and other._is_stable:
                return other
        return self

    @cached_property
    def _through_sample(self) -> Array:
        """The `_forecasts` of the fitted values."""
        return self._forecasts(self.data, "first")

    @cached_property
    def _log_densities(self) -> Array:
        """Each fitted value's, given those before it."""
        means, volatilities = self._through_sample[:, :-1]
        with np.errstate(all="ignore"):
            residuals = (self.data - means) / volatilities
            return np.asarray(self._error_log_density(residuals) - np.log(volatilities))

    @cached_property
    def _effects(self) -> Array:
        """Each row's effect on the parameters, with the scores' scatter as the information."""
        scores = slopes_of(lambda x: self._with_vector(x)._log_densities, self._vector)
        scores = np.nan_to_num(scores)
        scores -= scores.mean(axis=0)
        units = np.maximum(abs(self._vector), 1)
        scores *= units
        return np.asarray(
            scores @ symmetric_power(scores.T @ scores, -1, _LEAST_INFORMATION) * units
        )

    def as_recorded(self, values: Array) -> Array:
        return values

    def doubt(self) -> str | None:
        if unit_of_shocks(self.data)[0] >= _UNIT_ROOT:
            return (
                "hardly changes from row to row, like a price. A GARCH margin is for returns, as "
                "from prices.pct_change().dropna()."
            )
        if self._tail_df < _LEAST_NU:
            is_tied = is_heavily_tied(self.data)
            cause = "Many of its values are the same" if is_tied else "Look for outliers"
            return (
                "has a GARCH fit that ended on a bound: its errors have about 2 degrees of "
                f"freedom (nu), so its volatility cannot be trusted. {cause}. Make stale or false "
                'values NaN, or give it the margin "auto".'
            )
        return None

    def tests(self) -> dict[str, float]:
        """Those of Ljung and Box (1978) and of Engle (1982)."""
        from statsmodels.stats import diagnostic  # Here, because it takes a second to import.

        found = dict[str, float]()
        for prefix, x in ("", self.sample), ("raw_", self.data):
            centred = x - x.mean()
            with warnings.catch_warnings():  # It announces another form of the same result.
                warnings.simplefilter("ignore", FutureWarning)
                engle = diagnostic.het_arch(centred, _LAGS)[:2]
            results = {
                "ljung_box": diagnostic.acorr_ljungbox(centred, [_LAGS]).iloc[0].tolist(),
                "engle": engle,
            }
            for name, (statistic, pvalue) in results.items():
                found |= {prefix + name: statistic, f"{prefix}{name}_p": pvalue}
        return found

    @property
    def reach(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def _tail_df(self) -> float:
        return self.parameters["nu"]

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        return np.asarray(self._tail_scale(side, edge) * stdtrit(self._tail_df, expit(logits)))

    def _tail_scale(self, side: int, edge: float) -> float:
        """What makes the t tail meet the extreme residual."""
        return float(self._knots[0][::side][0] / stdtrit(self._tail_df, edge))
