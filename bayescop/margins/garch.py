"""Returns filtered by an AR(1)-GARCH(1,1) model with t errors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betaln
from scipy.stats import t as student

from bayescop.arrays import Array, Mask
from bayescop.compiler.jit import jit
from bayescop.margins.arch_fit import ArchFilter
from bayescop.margins.base import History, without_gaps
from bayescop.margins.filtered import Filtered, unit_of_shocks

_OPTIONS = {"mean": "AR", "lags": 1, "dist": "t"}
_NAMES = "constant", "ar", "omega", "alpha", "beta", "nu"
_BOUNDS = [-np.inf, -0.99, 1e-8, 0, 0, 2.05], [np.inf, 0.99, np.inf, 1, 0.9999, 500]


@dataclass(frozen=True, eq=False)
class Garch(Filtered):
    """The default model of returns, which also runs through gaps."""

    #: Whether the residuals are those of forecasts that ran on through the gaps. In some saved
    #: files they are not: the rows on either side were taken as neighbours.
    gaps_take_time: bool = True

    @classmethod
    def fit(cls, column: Array) -> Self:
        """The parameters are estimated without the gaps, and the filter then runs through them."""
        values = without_gaps(column)
        centre = values.mean()
        unit = unit_of_shocks(values)[1]
        model = ArchFilter(_OPTIONS, (values - centre) / unit)
        vector = model.estimate()
        constant, ar, omega, alpha, beta, nu = vector
        parameters = {
            "constant": centre * (1 - ar) + unit * constant,
            "ar": ar,
            "omega": unit**2 * omega,
            "alpha": alpha,
            "beta": beta,
            "nu": nu,
            "first_volatility": unit * model.forecasts(vector)[1, 0],
            "first_mean": centre + unit * constant,
        }
        unfiltered = cls(np.empty(0), {name: float(value) for name, value in parameters.items()})
        return unfiltered._continued(column[np.isnan(column).argmin() :], "first")

    def _state(self, period: str) -> tuple[float, float]:
        """Some saved files lack the first period's. The filter soon forgets any stand-in."""
        return super()._state(period if f"{period}_mean" in self.parameters else "next")

    @property
    def _vector(self) -> Array:
        """The parameters, for values in units of the first volatility."""
        return np.array([self.parameters[name] for name in _NAMES]) / self._units

    @property
    def _units(self) -> Array:
        return np.asarray(self._state("first")[1] ** np.array([1, 0, 2, 0, 0, 0]))

    def _with_vector(self, vector: Array) -> Self:
        vector = vector.clip(*_BOUNDS)
        vector[3:5] /= max(vector[3:5].sum(), 1)  # Above 1, alpha + beta is explosive.
        moved = dict(zip(_NAMES, (vector * self._units).tolist(), strict=True))
        other = replace(self, parameters={**self.parameters, **moved})
        other.__dict__["_values"] = self._values
        return other

    def _error_logits(self, residuals: Array) -> Array:
        nu = self.parameters["nu"]
        law = student(nu, scale=np.sqrt(1 - 2 / nu))
        return np.asarray(law.logcdf(residuals) - law.logsf(residuals))

    def _error_log_density(self, residuals: Array) -> Array:
        nu = self.parameters["nu"]
        constant = -betaln(nu / 2, 0.5) - np.log(nu - 2) / 2
        return np.asarray(constant - (nu + 1) / 2 * np.log1p(residuals**2 / (nu - 2)))

    @cached_property
    def _values(self) -> Array:
        return self.history(np.ones(len(self.sample), bool)).values

    def paths(self, logits: Array) -> Array:
        mean, volatility = self._state("next")
        periods = []
        for residuals in self._residuals(logits.ravel()).reshape(logits.shape).T:
            periods.append(mean + volatility * residuals)
            mean, volatility = _after.py_func(  # type: ignore[attr-defined]
                periods[-1], (periods[-1] - mean) ** 2, volatility, self._filter
            )
        return np.column_stack(periods)

    def history(self, present: Mask) -> History:
        values = super().history(present).values  # At first the residuals.
        states = np.empty((2, len(values)))
        takes_time = present | (self.gaps_take_time & (present.cumsum() > 0))
        mean, volatility = map(float, self._state("first"))
        _unfilter(values, takes_time, mean, volatility, self._filter, states)
        means, volatilities = states
        return self._history(values, means, volatilities)

    @property
    def _filter(self) -> tuple[float, ...]:
        return tuple(float(self.parameters[name]) for name in _NAMES[:-1])

    def _forecasts(self, column: Array, period: str) -> Array:
        return _forecasts(np.array(column), *self._state(period), self._filter)


@jit
def _after(value: Any, squared_shock: Any, volatility: Any, terms: tuple[float, ...]) -> Any:
    """The next period's mean and volatility."""
    constant, ar, omega, alpha, beta = terms
    return constant + ar * value, np.sqrt(omega + alpha * squared_shock + beta * volatility**2)


@jit
def _after_row(value: float, mean: float, volatility: float, terms: tuple[float, ...]) -> Any:
    """The same from one row. After a gap, the mean and the variance are what is expected."""
    if math.isnan(value):
        return _after(mean, volatility**2, volatility, terms)
    return _after(value, (value - mean) ** 2, volatility, terms)


def _forecasts(column: Array, mean: float, volatility: float, terms: tuple[float, ...]) -> Array:
    states = np.empty((2, len(column) + 1))
    _run(column, float(mean), float(volatility), terms, states)
    return states


@jit
def _run(
    column: Array, mean: float, volatility: float, terms: tuple[float, ...], states: Array
) -> None:
    states[0, 0], states[1, 0] = mean, volatility
    for row, value in enumerate(column):
        mean, volatility = _after_row(value, mean, volatility, terms)
        states[0, row + 1], states[1, row + 1] = mean, volatility


@jit
def _unfilter(
    column: Array,
    takes_time: Mask,
    mean: float,
    volatility: float,
    terms: tuple[float, ...],
    states: Array,
) -> None:
    """Turn a column of residuals into the values that they came from."""
    for row, residual in enumerate(column):
        states[0, row], states[1, row] = mean, volatility
        column[row] = mean + volatility * residual
        if takes_time[row]:
            mean, volatility = _after_row(column[row], mean, volatility, terms)
