"""The filter of ``margins="garch"``: a variance that reacts to a column's and the market's shocks.

It has the leverage of Glosten, Jagannathan and Runkle (1993), and a level that drifts, as in Engle
and Lee (1999). With a shock e and the market's shock m,

    variance <- omega + beta variance + alpha (1 - leverage sign e) e^2
                + market (1 - market_leverage sign m) (unit m)^2
    omega <- omega + drift ((1 - alpha - beta - market) variance - omega)
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln

from bayescop.arrays import Array
from bayescop.compiler.jit import jit


class Filter(NamedTuple):
    """Numbers for one column, or arrays for several."""

    constant: Any
    ar: Any
    alpha: Any
    beta: Any
    leverage: Any
    market: Any
    market_leverage: Any
    drift: Any
    unit: Any


#: A period's mean, volatility and omega.
State = tuple[Any, Any, Any]


@jit
def after(state: State, value: Any, square: Any, market_square: Any, terms: Filter) -> State:
    """The next period's, from the squares of the two shocks with their leverage."""
    _, volatility, omega = state
    variance = volatility**2
    omega = omega + terms.drift * ((1 - terms.alpha - terms.beta - terms.market) * variance - omega)
    news = terms.alpha * square + terms.market * terms.unit**2 * market_square
    return terms.constant + terms.ar * value, np.sqrt(omega + news + terms.beta * variance), omega


@jit
def leveraged(shock: Any, leverage: Any) -> Any:
    """Its square, which counts more for a fall if the leverage is positive."""
    return (1 - leverage * np.sign(shock)) * shock**2


@jit
def after_row(state: State, value: float, market: float, terms: Filter) -> State:
    """The same from one row. What is missing counts as what was expected."""
    mean, volatility, _ = state
    market_square = (volatility / terms.unit) ** 2
    if not np.isnan(market):
        market_square = leveraged(market, terms.market_leverage)
    if np.isnan(value):
        return after(state, mean, volatility**2, market_square, terms)
    return after(state, value, leveraged(value - mean, terms.leverage), market_square, terms)


def run_filter(column: Array, market: Array, state: State, terms: Filter) -> Array:
    """The states of some rows and of one more, as (3, periods)."""
    states = np.empty((3, len(column) + 1))
    states[:, 0] = state
    _run(np.array(column, float), np.array(market, float), Filter(*map(float, terms)), states)
    return states


@jit
def _run(column: Array, market: Array, terms: Filter, states: Array) -> None:
    state = states[0, 0], states[1, 0], states[2, 0]
    for row in range(len(column)):
        state = after_row(state, column[row], market[row], terms)
        states[0, row + 1], states[1, row + 1], states[2, row + 1] = state


def error_log_density(residuals: Array, nu: float) -> Array:
    """That of a t variable with a variance of 1."""
    constant = -betaln(nu / 2, 0.5) - np.log(nu - 2) / 2
    return np.asarray(constant - (nu + 1) / 2 * np.log1p(residuals**2 / (nu - 2)))
