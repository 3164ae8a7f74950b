"""Risk measures of a fit, with their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayescop.arrays import Array
from bayescop.base.copula import Seed
from bayescop.base.measures import midpoint_scores
from bayescop.base.structure import Arguments, orthant_probability
from bayescop.fitting.result import Fit, require_fit
from bayescop.margins.scores import to_data
from bayescop.notices import FitWarning, listing, warn
from bayescop.options import interval_ends, read_count, read_probability
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.margin_draws import MarginDraws
from bayescop.tables.columns import read_numbers
from bayescop.threads import chunks

_BATCHES = 20
_LEAST_IN_TAIL = 10
_HEAVY = 0.5
_CHUNK = 2_000_000


class Risk:
    """Draws of a fit's copula and margins, to put questions to; see `risk`.

    Each answer has an `estimate`, which is the mean over the draws; their central interval; and
    `mc_error`, the standard error that simulation leaves in the estimate.
    """

    def __init__(self, fit: Fit, draws: int, rng: np.random.Generator) -> None:
        self._fit = fit
        self._structure = fit.record.specification.structure
        unknown_values = fit.record.estimate.sample(rng, draws)
        self._draws = list(fit.record.specification.each_draw(unknown_values, draws))
        self._margins = MarginDraws(fit, unknown_values, rng.integers(2**63, size=draws))
        self._seeds = rng.integers(2**63, size=_BATCHES)

    def portfolio(
        self,
        weights: Any = None,
        levels: float | Sequence[float] = (0.01, 0.05, 0.95, 0.99),
        *,
        simulations: int = 5000,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """Value at risk and conditional tail expectation of a weighted sum of the columns.

        VaR is the sum's quantile, so a loss of returns is negative. CTE is its mean beyond that:
        below for levels up to 0.5, and otherwise above.

        Parameters
        ----------
        weights
            A list, or a dict of some columns by name; by default the mean of all columns.
        levels
            The quantiles' levels.
        simulations
            The number of rows simulated for each draw.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per measure and level, with `estimate`, the interval's ends and `mc_error`.
        """
        columns = self._fit.u.columns
        ends = interval_ends(prob)
        given = 1 / len(columns) if weights is None else weights
        weights = np.nan_to_num(read_numbers(given, columns, "weights"))
        if not weights.any():
            raise ValueError("weights are all zero; give at least one column a weight.")
        at = np.array([read_probability(x, "A level") for x in np.ravel(levels).tolist()])
        self._check_depth(at, read_count(simulations, "simulations", 1), weights)
        # Draws in a batch share their noise, which therefore does not widen the interval.
        batches = np.arange(len(self._draws)) % _BATCHES
        values = np.array(
            [
                _tail_measures(self._sums(draw, self._seeds[batch], weights, simulations), at)
                for draw, batch in enumerate(batches)
            ]
        )
        means = _batch_means(values, batches)
        index = pd.MultiIndex.from_product([["VaR", "CTE"], at], names=["measure", "level"])
        return pd.DataFrame(_summarise(_without_batches(values, batches), means, ends), index)

    def exceedance(
        self,
        below: Any = None,
        above: Any = None,
        *,
        given_below: Any = None,
        given_above: Any = None,
        scale: str = "quantile",
        prob: float = 0.9,
    ) -> pd.Series:
        """The probability that columns pass thresholds together, perhaps given that others do.

        It is integrated for each draw, so a rare event keeps its digits.

        Parameters
        ----------
        below, above
            Thresholds: one for all columns, a dict of some columns by name, or a list with None for
            the free ones. A value equal to its threshold counts as below.
        given_below, given_above
            The same for the condition.
        scale
            ``"quantile"`` takes 0.01 as a column's 1% quantile; ``"data"`` takes it as a value.
        prob
            The probability of the interval.

        Returns
        -------
        pandas.Series
            The `estimate`, the interval's ends and `mc_error`.
        """
        if scale not in ("quantile", "data"):
            raise ValueError(f"scale must be 'quantile' or 'data', not {scale!r}.")
        ends = interval_ends(prob)
        asked = {"below": below, "above": above}
        given = {"given_below": given_below, "given_above": given_above}
        event, condition, joint = (
            Event.read(x, self._fit.record.scores, scale == "data")
            for x in (asked, given, asked | given)
        )
        if not event.columns:
            raise ValueError("Say which event: below=0.01 is all columns in their lowest 1%.")
        values = self._chances(joint)
        if condition.columns:
            chances = self._chances(condition)
            possible = chances > 0
            share = np.mean(possible)
            if share < 0.5:
                raise ValueError("The condition is impossible under the fit. Make it less extreme.")
            if share < 1:
                warn(
                    f"The condition is impossible in {1 - share:.1%} of the draws, as where a GEV "
                    "margin ends before it. The answer is from the others.",
                    FitWarning,
                )
            values = np.minimum(values[possible] / chances[possible], 1)
        return pd.Series(_summarise(values, values, ends), name="probability")

    def __repr__(self) -> str:
        return (
            f"<Risk from {len(self._draws)} draws of {self._fit.record.copula!r}; "
            "ask it for portfolio() or exceedance(below=0.01)>"
        )

    def _sums(self, draw: int, seed: int, weights: Array, size: int) -> Array:
        rng = np.random.default_rng(seed)
        held = weights != 0
        margins = self._margins(draw)
        margins = [margins[column] for column in np.flatnonzero(held)]
        sums = np.empty(size)
        for rows in chunks(size, _CHUNK / len(weights)):
            logits = self._structure.simulate(rng, len(sums[rows]), self._draws[draw])
            sums[rows] = to_data(margins, logits[:, held]) @ weights[held]
        return sums

    def _chances(self, event: Event) -> Array:
        draws = range(len(self._draws))
        logits = np.array(
            [event.logits(self._margins(k) if event.on_data.any() else ()) for k in draws]
        )
        arguments: Arguments = [np.vstack(rows) for rows in zip(*self._draws, strict=True)]
        return orthant_probability(self._structure, logits, arguments, event.sides)

    def _check_depth(self, levels: Array, simulations: int, weights: Array) -> None:
        if not len(levels):
            raise ValueError("levels is empty; give at least one, such as 0.01.")
        share = np.minimum(levels, 1 - levels).min()
        needed = round(_LEAST_IN_TAIL / share)
        if simulations < needed:
            raise ValueError(f"For a tail of {share:g}, simulations must be at least {needed}.")
        margins = self._fit.record.scores.margins
        heavy = (weights != 0) & [m.parameters.get("shape", 0) >= _HEAVY for m in margins]
        if heavy.any():
            warn(
                f"Column {listing(map(repr, self._fit.u.columns[heavy].tolist()))} has a GEV shape "
                f"of {_HEAVY} or more, so its CTE is unstable; from 1 it is infinite. Rely on VaR.",
                FitWarning,
            )
        bounded = (weights != 0) & np.isfinite([margin.reach[0] for margin in margins])
        if bounded.any() and share * len(self._fit.u) < 1:
            names = listing(map(repr, self._fit.u.columns[bounded].tolist()))
            warn(
                f"A tail of {share:g} lies beyond the {len(self._fit.u)} rows, so that of column "
                f"{names} is extrapolated as exponential. The risk may be understated; use "
                'margins="garch" or "gev".',
                FitWarning,
            )


def _tail_measures(sums: Array, levels: Array) -> Array:
    quantiles = np.quantile(sums, levels, method="median_unbiased")
    # The quantile plus the mean excess holds with ties too (Rockafellar and Uryasev, 2002).
    sides = np.where(levels > 0.5, 1, -1)
    excess = np.maximum(sides * (sums[:, None] - quantiles), 0).mean(axis=0)
    return np.r_[quantiles, quantiles + sides * excess / np.minimum(levels, 1 - levels)]


def _batch_means(values: Array, batches: Any) -> Array:
    return np.asarray(pd.DataFrame(values).groupby(batches).mean())


def _without_batches(values: Array, batches: Any) -> Array:
    """Draws less their batch's noise. That is taken out of their normal scores, for any skew."""
    scores = ndtri(midpoint_scores(values))
    own = scores - _batch_means(scores, batches)[batches]
    levels = ndtr(own * np.sqrt(len(values) / (len(values) - _BATCHES)))
    columns = zip(values.T, levels.T, strict=True)
    return np.column_stack([np.quantile(x, at, method="hazen") for x, at in columns])


def _summarise(draws: Array, independent: Array, ends: dict[str, float]) -> dict[str, Array]:
    """The interval of draws; and the mean of independent estimates, with its error."""
    unit = abs(independent).max(axis=0) + 1e-300  # The square of a tiny probability underflows.
    error = unit * (independent / unit).std(axis=0, ddof=1) / np.sqrt(len(independent))
    interval = {name: np.quantile(draws, q, axis=0, method="weibull") for name, q in ends.items()}
    return {"estimate": independent.mean(axis=0), **interval, "mc_error": error}


def risk(fit: Fit, *, draws: int = 400, random_seed: Seed = None) -> Risk:
    """Ask a fit for a portfolio's VaR and CTE, and for joint and conditional exceedances.

    The intervals hold the uncertainty of the copula's parameters and, on the data's scale, that of
    the margins. Under GARCH margins, the answers are for the period after the data's last.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`.
    draws
        How many to take from the posterior, or from the estimator's sampling distribution.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    Risk
        Draws of the fit, whose `portfolio` and `exceedance` give the answers.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(1000, random_state=1)
    >>> risk = bc.risk(bc.fit(bc.FactorCopula(bc.Clayton()), u, "laplace"), random_seed=1)
    >>> print(risk.exceedance(below=0.01)["estimate"].round(3))
    0.004
    >>> print(risk.exceedance(below={0: 0.01}, given_below={1: 0.01})["estimate"].round(1))
    0.6
    >>> print(risk.portfolio(levels=0.05, simulations=1000).loc[("VaR", 0.05), "estimate"].round(2))
    0.08
    """
    require_fit(fit, "risk")
    return Risk(fit, read_count(draws, "draws", 2 * _BATCHES), np.random.default_rng(random_seed))
