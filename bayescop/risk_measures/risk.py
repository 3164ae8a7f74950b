"""Risk measures of a fit, with their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.copula import Seed
from bayescop.bayes.observed_copula import ObservedCopula, is_own_model
from bayescop.compat import InferenceData
from bayescop.fitting.prospects import OfFit, OfModel, Prospects
from bayescop.fitting.result import Fit, require_fit
from bayescop.margins.arguments import read_portfolio
from bayescop.notices import FitWarning, warn
from bayescop.options import (
    interval_ends,
    read_count,
    read_positive,
    read_probability,
    require_room,
)
from bayescop.risk_measures.doubts import (
    warn_of_censored,
    warn_of_extrapolation,
)
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.outcomes import Outcomes
from bayescop.risk_measures.return_levels import joint_logits
from bayescop.risk_measures.simulation import COSTLY_DRAWS, simulated_chances, simulated_measures
from bayescop.risk_measures.summaries import (
    BATCHES,
    summarise,
    summarise_batches,
    summarise_by_median,
    tail_measures,
    tail_weights,
)
from bayescop.tables.covariates import require_rows_for

#: The relative error of a simulated probability that passes.
_MOST_ERROR = 0.2


class Risk:
    """Draws of a fit's copula and margins, to put questions to; see `risk`.

    Each answer has an `estimate`, which is the mean over the draws; their central interval; and
    `mc_error`, the standard error that simulation leaves in the estimate.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        self._scores = outcomes.scores
        self._outcomes = outcomes

    def portfolio(
        self,
        weights: Any = None,
        levels: float | Sequence[float] = (0.01, 0.05, 0.95, 0.99),
        *,
        simulations: int | None = None,
        prob: float = 0.9,
        given_below: Any = None,
        given_above: Any = None,
        scale: str = "quantile",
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
            The number of rows simulated for each draw: by default 5000, or 1000 under stress,
            or as many as put ten beyond each level.
        prob
            The probability of the intervals.
        given_below, given_above, scale
            A stress, as in `exceedance`. The VaR under it is the CoVaR (Girardi and Ergun, 2013).

        Returns
        -------
        pandas.DataFrame
            A row per measure and level, with `estimate`, the interval's ends and `mc_error`.
        """
        ends = interval_ends(prob)
        weights = read_portfolio(weights, self._scores)
        at = np.array([read_probability(x, "A level") for x in np.ravel(levels).tolist()])
        stress = self._event(scale, given_below=given_below, given_above=given_above)

        def measures(rows: Array) -> Array:
            return tail_measures(rows @ weights, at)

        values = simulated_measures(self._outcomes, measures, weights, at, simulations, stress)
        index = pd.MultiIndex.from_product([["VaR", "CTE"], at], names=["measure", "level"])
        return pd.DataFrame(summarise_batches(values, ends), index)

    def contributions(
        self,
        weights: Any = None,
        level: float = 0.05,
        *,
        simulations: int | None = None,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """Each column's share of a portfolio's CTE: its weighted mean in the portfolio's tail.

        The estimates sum to the CTE of `portfolio` (Tasche, 2008).

        Parameters
        ----------
        weights, simulations, prob
            As in `portfolio`.
        level
            The level of the CTE.

        Returns
        -------
        pandas.DataFrame
            A row per column, with `estimate`, the interval's ends and `mc_error`.
        """
        ends = interval_ends(prob)
        weights = read_portfolio(weights, self._scores)
        at = np.array([read_probability(level, "level")])

        def shares(rows: Array) -> Array:
            return np.asarray(tail_weights(rows @ weights, level)[1] @ rows * weights)

        no_stress = self._event("quantile")
        values = simulated_measures(self._outcomes, shares, weights, at, simulations, no_stress)
        return self._by_column(summarise_batches(values, ends))

    def exceedance(
        self,
        below: Any = None,
        above: Any = None,
        *,
        given_below: Any = None,
        given_above: Any = None,
        scale: str = "quantile",
        prob: float = 0.9,
        at_least: int | None = None,
    ) -> pd.Series:
        """The probability that columns pass thresholds together, perhaps given that others do.

        It is integrated for each draw, so a rare event keeps its digits. For sums over a horizon
        it is counted instead.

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
        at_least
            How many of the columns with a threshold must pass it; by default all.

        Returns
        -------
        pandas.Series
            The `estimate`, the interval's ends and `mc_error`.
        """
        ends = interval_ends(prob)
        asked = {"below": below, "above": above}
        given = {"given_below": given_below, "given_above": given_above}
        event, condition = self._event(scale, **asked), self._event(scale, **given)
        if not event.columns:
            raise ValueError("Say which event: below=0.01 is all columns in their lowest 1%.")
        count = _read_at_least(at_least, len(event.columns))
        warn_of_censored(self._scores, [j for j in event.columns if event.sides[j] > 0])
        if self._outcomes.horizon > 1 or count < len(event.columns):
            values = simulated_chances(self._outcomes, event, condition, count)
            found = _in_batches(values, ends)
            if not found["mc_error"] < _MOST_ERROR * found["estimate"]:
                warn(
                    "The event is too rare to be simulated well, as `mc_error` shows. Ask for a "
                    "less extreme one.",
                    FitWarning,
                )
            return found
        values = self._outcomes.chances(self._event(scale, **asked, **given))
        if condition.columns:
            chances = self._outcomes.chances(condition)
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
        if self._outcomes.are_alike:
            return pd.Series(summarise(values, values, ends), name="probability")
        return _in_batches(values, ends)

    def return_period(
        self,
        above: Any = None,
        per_year: float | None = None,
        at_least: int | None = None,
        scale: str = "quantile",
        *,
        below: Any = None,
        prob: float = 0.9,
    ) -> pd.Series:
        """The mean number of years from one row with a joint exceedance to the next.

        It is 1 / (`per_year` times the probability). That counts a flood of three days as three,
        unless the data were declustered. With covariates, it is their rows' mean probability.

        Parameters
        ----------
        above, below, at_least, scale, prob
            As in `exceedance`.
        per_year
            How many rows make a year: 1 for annual maxima, 365.25 for daily values, or the number
            of events over the number of years.

        Returns
        -------
        pandas.Series
            The `estimate`, from the mean probability; the interval's ends; and `mc_error`.
        """
        per_year = self._read_per_year(per_year)
        chance = self.exceedance(below, above, scale=scale, prob=prob, at_least=at_least).to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            years = 1 / (per_year * chance[[0, 2, 1]])
            error = years[0] * chance[3] / chance[0]
        labels = ["estimate", *interval_ends(prob), "mc_error"]
        return pd.Series([*years, error], labels, name="years")

    def return_level(
        self,
        years: float,
        per_year: float | None = None,
        at_least: int | None = None,
        *,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """The value of each column that is exceeded once in so many years on average.

        Parameters
        ----------
        years
            The return period.
        per_year, prob
            As in `return_period`.
        at_least
            By default each column is taken alone. With a number, the values are equally rare ones,
            which at least so many columns exceed together once in that time.

        Returns
        -------
        pandas.DataFrame
            A row per column, with the median as `estimate`, the interval's ends and `mc_error`.
        """
        ends = interval_ends(prob)
        rows = read_positive(years, "years") * self._read_per_year(per_year)
        if rows <= 1:
            raise ValueError(f"A return period of {years:g} years is no longer than one row.")
        columns = self._scores.u.columns
        logits = np.full(self._outcomes.count, np.log(rows - 1))
        if at_least is not None:
            self._scores.coding.require_order("A joint return level")
            if not self._outcomes.are_alike:
                raise ValueError("A joint return level needs one row of covariates= in risk.")
            count = _read_at_least(at_least, len(columns))
            logits = joint_logits(self._outcomes, 1 / rows, count, len(columns), COSTLY_DRAWS)
        warn_of_extrapolation(self._scores, expit(-logits.max()), np.ones(len(columns)))
        values = np.array(
            [
                [margin.overall_quantile(level) for margin in self._outcomes.margins(draw)]
                for draw, level in enumerate(logits)
            ]
        )
        return self._by_column(summarise_by_median(values, ends))

    def __repr__(self) -> str:
        return (
            f"<Risk from {self._outcomes.count} draws of {self._outcomes.prospects.name}; "
            "ask it for portfolio() or exceedance(below=0.01)>"
        )

    def _by_column(self, statistics: dict[str, Array]) -> pd.DataFrame:
        """Without those that have no order."""
        is_question = self._scores.coding.is_question
        return pd.DataFrame(statistics, self._scores.u.columns)[~is_question]

    def _event(self, scale: str, **limits: Any) -> Event:
        return Event.read(limits, self._scores, scale, self._outcomes.horizon > 1)

    def _read_per_year(self, per_year: float | None) -> float:
        if (
            self._outcomes.horizon > 1
            or self._scores.are_in_time
            or self._outcomes.prospects.whole.traits.is_serial
        ):
            raise ValueError(
                "A return period is for rows that are all alike, but a horizon, GARCH margins and "
                "a Dynamic copula speak of the next rows alone."
            )
        if per_year is None:
            raise TypeError(
                "Say how many rows make a year: per_year=1 for annual maxima, 365.25 for daily "
                "values, or the number of events over the number of years."
            )
        return read_positive(per_year, "per_year")


def _in_batches(chances: Array, ends: dict[str, float]) -> pd.Series:
    found = summarise_batches(chances[:, None], ends)
    return pd.Series({name: x.item() for name, x in found.items()}, name="probability")


def _read_at_least(at_least: int | None, columns: int) -> int:
    if at_least is not None and read_count(at_least, "at_least", 1) > columns:
        raise ValueError(f"at_least is {at_least}, but only {columns} columns have a threshold.")
    return at_least or columns


def risk(
    fit: Fit | pm.Model,
    horizon: int = 1,
    *,
    idata: InferenceData = None,
    var_name: str | None = None,
    covariates: Any = None,
    draws: int = 400,
    random_seed: Seed = None,
) -> Risk:
    """Ask a fit for a portfolio's VaR and CTE, for joint exceedances, and for return periods.

    The intervals hold the uncertainty of the copula's parameters and, on the data's scale, that of
    the margins. Under GARCH margins or a `Dynamic` copula, the answers are for what follows the
    data's last row.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`, or a PyMC model with an observed `Copula` or `Joint`.
    idata, var_name
        For a PyMC model: its posterior draws, and that variable's name if it has several. The rows
        of its current `pm.Data` stand in for `covariates`.
    horizon
        The answers are for the sums of so many rows, along which volatility and dependence move.
    covariates
        For a fit that has any: the rows to answer for, by default the fitted ones. The answers are
        for one of them, picked at random, so the days of a year add up its seasons. With a
        `horizon`, they are its periods'.
    draws
        How many to take from the posterior, or from the estimator's sampling distribution.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    Risk
        Draws of the fit, whose methods give the answers.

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
    draws = read_count(draws, "draws", 2 * BATCHES)
    horizon = read_count(horizon, "horizon", 1)
    rng = np.random.default_rng(random_seed)
    prospects: Prospects
    if is_own_model(fit, idata, "risk"):
        if covariates is not None:
            raise TypeError("A PyMC model takes other covariates through pm.set_data.")
        observed = ObservedCopula(fit, idata, var_name)
        require_room(draws=draws, parameters=observed.size)
        prospects = OfModel(observed, draws, rng)
    else:
        require_fit(fit, "risk")
        require_room(draws=draws, parameters=sum(x.size for x in fit.params.values()))
        prospects = OfFit(fit.record, draws, fit.record.scores.scenario(covariates), rng)
    if horizon > 1:
        require_rows_for(prospects.terms, horizon, "period")
    return Risk(Outcomes(prospects, horizon, rng))
