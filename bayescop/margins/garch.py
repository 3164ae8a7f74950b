"""Returns under the default model of their volatility, with t errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import t as student

from bayescop.arrays import Array
from bayescop.margins.base import without_gaps
from bayescop.margins.filtered import Filtered
from bayescop.margins.garch_fit import estimate_filters, market_of
from bayescop.margins.volatility import Filter, after, error_log_density, leveraged, run_filter

#: The parameters that are drawn: their ranges, and the power of the column's unit that they have.
_DRAWN = {
    "constant": (-np.inf, np.inf, 1),
    "ar": (-0.99, 0.99, 0),
    "omega": (1e-8, np.inf, 2),
    "alpha": (0, 1, 0),
    "beta": (0, 0.9999, 0),
    "nu": (2.05, 500, 0),
    "leverage": (-1, 1, 0),
    "market": (0, 1, 0),
}
#: The priors and the drift may not suit a table, which its likelihood's curvature does not show.
#: This is the relative error that they add to the volatility of a plain GARCH process.
_DOUBT_OF_FORM = 0.05
_PERSISTENT = "alpha", "beta", "market"


@dataclass(frozen=True, eq=False)
class Garch(Filtered):
    """Its filter runs through gaps. `market` has the market's shock beside each of the sample."""

    _STATE = "mean", "volatility", "omega"
    market: Array = field(kw_only=True)

    @classmethod
    def fit_together(cls, values: Array) -> list[Self]:
        """One for each column of a table with gaps."""
        each, market = estimate_filters(values)
        return [
            cls.with_residuals(
                without_gaps(column), parameters, np.empty(0), market=market[~np.isnan(column)]
            )._continued(column, market, "first")
            for column, parameters in zip(values.T, each, strict=True)
        ]

    @property
    def settings(self) -> dict[str, Any]:
        return {"market": self.market}

    def extended(self, column: Array, market: Array | float = np.nan) -> Self:
        beside = np.broadcast_to(market, column.shape)[~np.isnan(column)]
        return replace(super().extended(column, market), market=np.r_[self.market, beside])

    def reweighted(self, weights: Array) -> Self:
        """Its volatility is also off by a factor that all columns share, from the first weight."""
        drawn = super().reweighted(weights)
        doubt = _DOUBT_OF_FORM * self._has_market
        factor = float(np.exp(doubt * ndtri(np.exp(-weights[0])).clip(-5, 5) - doubt**2 / 2))
        state = np.multiply(drawn._state("next"), [1, factor, factor**2])
        return replace(drawn, parameters={**drawn.parameters, **self._as_next(state)})

    @property
    def _has_market(self) -> bool:
        """A filter without a market is a plain GARCH(1,1), and had no priors."""
        return bool(self.parameters["market_weight"])

    @property
    def _drawn(self) -> dict[str, tuple[float, float, int]]:
        return _DRAWN if self._has_market else dict([*_DRAWN.items()][:-2])

    @property
    def _vector(self) -> Array:
        """The parameters, for values in units of the first volatility."""
        return np.array([self.parameters[name] for name in self._drawn]) / self._units

    @property
    def _units(self) -> Array:
        return self.parameters["first_volatility"] ** np.array([*self._drawn.values()])[:, 2]

    def _with_vector(self, vector: Array) -> Self:
        low, high, _ = np.transpose([*self._drawn.values()])
        drawn = zip(self._drawn, (vector.clip(low, high) * self._units).tolist(), strict=True)
        parameters = {**self.parameters, **dict(drawn)}
        persistence = max(sum(parameters[name] for name in _PERSISTENT), 1)  # More is explosive.
        parameters |= {name: parameters[name] / persistence for name in _PERSISTENT}
        return replace(self, parameters=parameters)

    def _error_logits(self, residuals: Array) -> Array:
        nu = self.parameters["nu"]
        law = student(nu, scale=np.sqrt(1 - 2 / nu))
        return np.asarray(law.logcdf(residuals) - law.logsf(residuals))

    def _error_log_density(self, residuals: Array) -> Array:
        return error_log_density(residuals, self.parameters["nu"])

    @property
    def _filter(self) -> Filter:
        return Filter(*(self.parameters[name] for name in Filter._fields))

    def _state(self, period: str) -> tuple[float, ...]:
        if period == "first":
            return tuple(self.parameters[x] for x in ("first_mean", "first_volatility", "omega"))
        return super()._state(period)

    @property
    def _market_of_sample(self) -> Array:
        return self.market

    def _forecasts(self, column: Array, market: Array | float, period: str) -> Array:
        """The first period is that of the first value, however many gaps come before it."""
        start = int(np.isnan(column).argmin()) if period == "first" else 0
        market = np.broadcast_to(market, column.shape)[start:]
        first: Any = self._state(period)
        states = run_filter(column[start:], market, first, self._filter)
        return np.pad(states, ((0, 0), (start, 0)), "edge") if start else states


def market_shocks(margins: Sequence[Garch], values: Array) -> Array:
    """In rows of values, with a column for each of a table's GARCH margins."""
    names = "market_centre", "market_weight"
    return market_of(values, *np.transpose([[m.parameters[x] for x in names] for m in margins]))


def paths_together(margins: Sequence[Garch], logits: Array) -> Array:
    """From (periods, paths, columns) to (paths, periods, columns). The market joins the columns."""
    pairs = zip(margins, np.moveaxis(logits, 2, 0), strict=True)
    residuals = np.stack([margin.law.quantile(x.ravel()) for margin, x in pairs], axis=-1)
    terms = Filter(*np.transpose([margin._filter for margin in margins]))
    state = tuple(np.transpose([margin._state("next") for margin in margins]))
    periods = []
    for of_period in residuals.reshape(logits.shape):
        mean, volatility, _ = state
        values = mean + volatility * of_period
        periods.append(values)
        square = leveraged.py_func(values - mean, terms.leverage)  # type: ignore[attr-defined]
        market = market_shocks(margins, values)[:, None]
        market_square = leveraged.py_func(market, terms.market_leverage)  # type: ignore[attr-defined]
        state = after.py_func(state, values, square, market_square, terms)  # type: ignore[attr-defined]
    return np.stack(periods, axis=1)
