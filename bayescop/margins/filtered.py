"""What margins of returns share: a value is its forecast mean plus volatility times a residual."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import chdtri

from bayescop.arrays import Array, symmetric_power
from bayescop.margins.base import Margin, is_heavily_tied, without_gaps
from bayescop.margins.influence import slopes_of
from bayescop.margins.moved import Moved, Movement
from bayescop.margins.residuals import Residuals

_LAGS = 10
#: The least information on any direction of the parameters, which are all of about unit size.
_LEAST_INFORMATION = 25
#: A draw of the parameters fits the data if a likelihood-ratio test at this level keeps it.
_FITTING = 1e-3
_HALVINGS = 5
_UNIT_ROOT = 0.9
#: The bound is 2.05, and a prior holds a fit a little off it. The errors' variance then rests on
#: their far tails alone.
_LEAST_NU = 2.3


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


def _tail_of(parameters: Mapping[str, float]) -> dict[str, float]:
    """The parameters of `Residuals`. A model with t errors needs none beyond their `nu`."""
    return {"tail_df": parameters["tail_df" if "tail_df" in parameters else "nu"]}


class _Volatility(Movement):
    """The terms are a row's forecast mean and volatility."""

    def to_law(self, values: Array, terms: Array) -> Array:
        return np.asarray((values - terms[:, 0]) / terms[:, 1])

    def from_law(self, left: Array, terms: Array) -> Array:
        return np.asarray(terms[:, 0] + terms[:, 1] * left)

    def log_stretch(self, law: Margin, terms: Array) -> Array:
        return np.asarray(-np.log(terms[:, 1]))


@dataclass(frozen=True, eq=False)
class Filtered(Moved):
    """Its law is that of the standardised residuals. It is at the period after its sample."""

    kind = "garch"
    least_rows = 100
    #: What the filter carries from row to row. All but the first are sizes.
    _STATE: ClassVar[tuple[str, ...]] = "mean", "volatility"
    movement: Movement = field(default=_Volatility(), kw_only=True)

    @classmethod
    def with_residuals(
        cls, values: Array, parameters: Mapping[str, float], residuals: Array, **settings: Any
    ) -> Self:
        """From its parts."""
        return cls(values, parameters, law=Residuals(residuals, _tail_of(parameters)), **settings)

    @property
    @abstractmethod
    def _vector(self) -> Array:
        """The model's parameters, each of about unit size."""

    @abstractmethod
    def _with_vector(self, vector: Array) -> Self:
        """The same data with other parameters, which are moved into their range."""

    @abstractmethod
    def _forecasts(self, column: Array, market: Array | float, period: str) -> Array:
        """The `_STATE` of rows from the "first" or "next" period on, and of one more.

        The `market` has its shock in each row, or NaN.
        """

    @property
    def _market_of_sample(self) -> Array | float:
        return np.nan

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

    def _state(self, period: str) -> tuple[float, ...]:
        """That of the "first" period, or of the "next"."""
        return tuple(self.parameters[f"{period}_{name}"] for name in self._STATE)

    def _as_next(self, state: Array) -> dict[str, float]:
        return {f"next_{name}": float(x) for name, x in zip(self._STATE, state, strict=True)}

    def _terms_for(self, values: Array) -> Array:
        return np.array([self._state("next")[:2]])

    def scores(self) -> Array:
        return self.law.scores()

    def logit(self, value: float) -> float:
        values = np.array([value])
        return self.law.logit(self.movement.to_law(values, self._terms_for(values)).item())

    def _law_density(self, left: Array) -> tuple[Array, Array]:
        logits = self._error_logits(left)
        return np.column_stack([logits, logits * np.nan]), self._error_log_density(left)

    def moves(self, column: Array, market: Array | float, period: str) -> Array:
        """The shifts and factors that take its quantiles to those of the rows from a period on.

        Each row is judged by the forecast from those before it.
        """
        means, volatilities = self._forecasts(column, market, period)[:2, :-1]
        next_mean, next_volatility = self._state("next")[:2]
        factors = volatilities / next_volatility
        return np.array([means - factors * next_mean, factors])

    def extended(self, column: Array, market: Array | float = np.nan) -> Self:
        values = np.r_[self.sample, without_gaps(column)]
        return replace(self._continued(column, market, "next"), sample=values)

    @property
    def settings(self) -> dict[str, Any]:
        """Its other fields that a file must keep."""
        return {}

    def _continued(self, column: Array, market: Array | float, period: str) -> Self:
        """With the residuals of rows from a period on, and the state after those rows."""
        states = self._forecasts(column, market, period)
        means, volatilities = states[:2, :-1]
        residuals = without_gaps((column - means) / volatilities)
        state = self._as_next(states[:, -1])
        return replace(
            self, law=self.law.extended(residuals), parameters={**self.parameters, **state}
        )

    def reweighted(self, weights: Array) -> Self:
        """The parameters take one scoring step, and the residuals are then filtered anew."""
        other = self._stepped((weights[:-1] - 1) @ self._effects)
        means, volatilities = other._through_sample[:2, :-1]
        mean, *sizes = self._state("next")
        before, moved = self._through_sample[:, -1], other._through_sample[:, -1]
        state = self._as_next(np.r_[mean + moved[0] - before[0], sizes * moved[1:] / before[1:]])
        residuals = (self.sample - means) / volatilities
        tail = _tail_of(other.parameters)
        law = replace(self.law.reweighted(weights), sample=residuals, parameters=tail)
        return replace(other, parameters={**other.parameters, **state}, law=law)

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
        return self._forecasts(self.sample, self._market_of_sample, "first")

    @cached_property
    def _log_densities(self) -> Array:
        """Each fitted value's, given those before it."""
        means, volatilities = self._through_sample[:2, :-1]
        with np.errstate(all="ignore"):
            residuals = (self.sample - means) / volatilities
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
        if unit_of_shocks(self.sample)[0] >= _UNIT_ROOT:
            return (
                "hardly changes from row to row, like a price. A GARCH margin is for returns, as "
                "from prices.pct_change().dropna()."
            )
        if self.law.parameters["tail_df"] < _LEAST_NU:
            is_tied = is_heavily_tied(self.sample)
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
        for prefix, x in ("", self.law.sample), ("raw_", self.sample):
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
