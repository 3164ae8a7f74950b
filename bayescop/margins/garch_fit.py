"""Estimate the filters of several columns of returns, which borrow strength from each other.

A few calm years say little of how a volatility reacts. So one filter is first fitted to all
columns, from a prior that suits daily returns, and is then the centre of each column's own prior.
Both priors have t tails, so data that clearly disagree overrule them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.corners import column_directions
from bayescop.margins.base import without_gaps
from bayescop.margins.filtered import unit_of_shocks
from bayescop.margins.volatility import Filter, error_log_density, run_filter


class _Coordinates(NamedTuple):
    """A filter's parameters on scales without bounds, for shocks of unit size."""

    mean: float
    ar: float
    level: float
    reaction: float
    persistence: float
    leverage: float
    market_leverage: float
    market_share: float
    tail: float


#: The first prior's centre, which favours no sign of leverage; its scales; and the second's.
_USUAL = _Coordinates(0, 0, 0, logit(0.07), logit(0.99), 0, 0, -0.5, 1.3)
_BETWEEN_TABLES = _Coordinates(1, 0, 0.3, 0.25, 0.3, 0.6, 0.6, 0.6, 0.6)
_BETWEEN_COLUMNS = _Coordinates(1, 0.015, 0.15, 0.15, 0.2, 0.15, 0.15, 0.3, 0.25)
_PRIOR_NU = 4
#: The level forgets its past in some 300 rows.
_DRIFT = 0.003
#: The first variance is the mean square of the shocks, with weights that fall so fast.
_DECAY = 0.94
_NUS = 2.05, 500
#: In a prior's scales, how far a search may go.
_REACH = 30


class _Series:
    """A column with its gaps, turned to move with the others, and with shocks of unit size."""

    def __init__(self, column: Array, direction: float) -> None:
        values = without_gaps(column)
        self._centre = values.mean()
        self.slope, self._unit = unit_of_shocks(values)
        self._direction = direction
        self._rows = np.s_[int(np.isnan(column).argmin()) :]
        self._column = (direction * (column - self._centre) / self._unit)[self._rows]
        standard = without_gaps(self._column)
        squares = (standard[1:] - self.slope * standard[:-1]) ** 2
        recent = np.average(squares, weights=_DECAY ** np.arange(len(squares)))
        self._first_volatility = np.sqrt(_DECAY * recent + 1 - _DECAY)

    def _filter(self, at: _Coordinates) -> tuple[Filter, float, float]:
        """With omega and nu."""
        ar, leverage, market_leverage = np.tanh([at.ar, at.leverage, at.market_leverage])
        reaction, persistence, share = expit([at.reaction, at.persistence, at.market_share])
        news = persistence * reaction
        terms = Filter(
            at.mean * (1 - ar),
            ar,
            news * (1 - share),
            persistence - news,
            leverage,
            news * share,
            market_leverage,
            _DRIFT,
            1,
        )
        return terms, (1 - persistence) * np.exp(at.level), np.clip(2 + np.exp(at.tail), *_NUS)

    def loglik(self, at: _Coordinates, market: Array) -> float:
        terms, omega, nu = self._filter(at)
        first = terms.constant, self._first_volatility, omega
        means, volatilities, _ = run_filter(self._column, market[self._rows], first, terms)[:, :-1]
        each = error_log_density((self._column - means) / volatilities, nu) - np.log(volatilities)
        return float(each[~np.isnan(self._column)].sum())

    def parameters(self, at: _Coordinates) -> dict[str, float]:
        """In the column's own units."""
        terms, omega, nu = self._filter(at)
        shift = self._direction * self._unit * terms.constant
        terms = terms._replace(
            constant=self._centre * (1 - terms.ar) + shift,
            leverage=self._direction * terms.leverage,
            unit=self._unit,
        )
        first = {
            "first_volatility": self._unit * self._first_volatility,
            "first_mean": self._centre + shift,
        }
        return terms._asdict() | {"omega": self._unit**2 * omega, "nu": nu} | first


def market_of(values: Array, centres: Array, weights: Array) -> Array:
    """Its shock along the last axis: the median of the columns' weighted departures."""
    departures = (values - centres) * weights
    if not np.isnan(departures).any():
        return np.asarray(np.median(departures, axis=-1))
    return np.asarray(pd.DataFrame(departures).median(axis=1))


def estimate_filters(values: Array) -> tuple[list[dict[str, float]], Array]:
    """Each column's parameters, and the market's shock in each row."""
    ranks = pd.DataFrame(values).rank(pct=True)
    directions = column_directions(ranks.corr().fillna(0).to_numpy())
    centres, weights = np.nanmean(values, axis=0), directions / np.nanstd(values, axis=0)
    weights /= np.nanstd(market_of(values, centres, weights)) or 1
    market = market_of(values, centres, weights)
    series = list(map(_Series, values.T, directions))
    slopes = np.arctanh(np.clip([own.slope for own in series], -0.99, 0.99))

    def of_usual_column(at: _Coordinates) -> float:
        pairs = zip(series, slopes, strict=True)
        return float(np.mean([own.loglik(at._replace(ar=ar), market) for own, ar in pairs]))

    pooled = _posterior_mode(of_usual_column, _USUAL, _USUAL, _BETWEEN_TABLES)
    pooled = pooled._replace(ar=np.median(slopes))
    parameters = []
    for own, ar, centre, weight in zip(series, slopes, centres, weights, strict=True):
        loglik = partial(own.loglik, market=market)
        found = _posterior_mode(loglik, pooled._replace(ar=ar), pooled, _BETWEEN_COLUMNS)
        named = own.parameters(found) | {"market_centre": centre, "market_weight": weight}
        parameters.append({name: float(x) for name, x in named.items()})
    return parameters, market


def _posterior_mode(
    loglik: Callable[[_Coordinates], float],
    start: _Coordinates,
    centre: _Coordinates,
    scales: _Coordinates,
) -> _Coordinates:
    """A coordinate whose scale is zero stays at its start."""
    steps = np.where(np.equal(scales, 1), 0.03, scales)  # The mean's prior is far wider than it.

    def cost(moves: Array) -> float:
        x = start + steps * moves
        distances = np.divide(x - centre, scales, out=np.zeros(len(x)), where=steps > 0)
        log_prior = -(_PRIOR_NU + 1) / 2 * np.log1p(distances**2 / _PRIOR_NU).sum()
        return -loglik(_Coordinates(*x)) - log_prior

    bounds = [(-_REACH, _REACH)] * len(start)
    found = minimize(cost, np.zeros(len(start)), bounds=bounds, options={"ftol": 1e-9})
    return _Coordinates(*(start + steps * found.x))
