"""Returns filtered by an AR(1)-GARCH(1,1) model with t errors."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import betaln
from scipy.stats import t as student

from bayescop.arrays import Array
from bayescop.compiler.jit import jit
from bayescop.margins.arch_fit import ArchFilter
from bayescop.margins.base import without_gaps
from bayescop.margins.filtered import Filtered, unit_of_shocks

_OPTIONS = {"mean": "AR", "lags": 1, "dist": "t"}
FILTER = "constant", "ar", "omega", "alpha", "beta"
_NAMES = *FILTER, "nu"
_BOUNDS = [-np.inf, -0.99, 1e-8, 0, 0, 2.05], [np.inf, 0.99, np.inf, 1, 0.9999, 500]


class Garch(Filtered):
    """The default model of returns, which also runs through gaps."""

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
        parameters = {name: float(value) for name, value in parameters.items()}
        return cls.with_residuals(values, parameters, np.empty(0))._continued(column, "first")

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
        return replace(self, parameters={**self.parameters, **moved})

    def _error_logits(self, residuals: Array) -> Array:
        nu = self.parameters["nu"]
        law = student(nu, scale=np.sqrt(1 - 2 / nu))
        return np.asarray(law.logcdf(residuals) - law.logsf(residuals))

    def _error_log_density(self, residuals: Array) -> Array:
        nu = self.parameters["nu"]
        constant = -betaln(nu / 2, 0.5) - np.log(nu - 2) / 2
        return np.asarray(constant - (nu + 1) / 2 * np.log1p(residuals**2 / (nu - 2)))

    def paths(self, logits: Array) -> Array:
        mean, volatility = self._state("next")
        periods = []
        for residuals in self.law.quantile(logits.ravel()).reshape(logits.shape).T:
            periods.append(mean + volatility * residuals)
            mean, volatility = _after.py_func(  # type: ignore[attr-defined]
                periods[-1], (periods[-1] - mean) ** 2, volatility, self._filter
            )
        return np.column_stack(periods)

    @property
    def _filter(self) -> tuple[float, ...]:
        return tuple(float(self.parameters[name]) for name in FILTER)

    def _forecasts(self, column: Array, period: str) -> Array:
        """The first period is that of the first value, however many gaps come before it."""
        start = int(np.isnan(column).argmin()) if period == "first" else 0
        states = _forecasts(np.array(column[start:]), *self._state(period), self._filter)
        return np.pad(states, ((0, 0), (start, 0)), "edge") if start else states


@jit
def _after(value: Any, squared_shock: Any, volatility: Any, terms: tuple[float, ...]) -> Any:
    """The next period's mean and volatility."""
    constant, ar, omega, alpha, beta = terms
    return constant + ar * value, np.sqrt(omega + alpha * squared_shock + beta * volatility**2)


@jit
def after_row(value: float, mean: float, volatility: float, terms: tuple[float, ...]) -> Any:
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
        mean, volatility = after_row(value, mean, volatility, terms)
        states[0, row + 1], states[1, row + 1] = mean, volatility
