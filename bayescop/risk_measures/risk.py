"""Risk measures of a fit, with their uncertainty."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.margins.arguments import read_portfolio
from bayescop.notices import FitWarning, warn
from bayescop.options import (
    interval_ends,
    read_count,
    read_positive,
    read_probability,
)
from bayescop.risk_measures.doubts import (
    warn_of_censored,
    warn_of_extrapolation,
)
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.outcomes import Outcomes, compounded
from bayescop.risk_measures.return_levels import joint_logits
from bayescop.risk_measures.simulation import COSTLY_DRAWS, simulated_chances, simulated_measures
from bayescop.risk_measures.summaries import (
    summarise,
    summarise_batches,
    summarise_by_median,
    tail_measures,
    tail_weights,
)
from bayescop.risk_measures.words import caption, of_event, of_weights
from bayescop.tables.captions import CAPTION, captioned

#: The relative error of a simulated probability that passes.
_MOST_ERROR = 0.2


class Risk:
    """Draws of a fit's copula and margins, to put questions to; see `risk`.

    Each answer has an `estimate`, which is the mean over the draws; their central interval; and
    `mc_error`, the standard error that simulation leaves in the estimate.
    """

    def __init__(self, make_outcomes: Callable[[], Outcomes]) -> None:
        self._make_outcomes = make_outcomes
        self._outcomes = make_outcomes()
        self._scores = self._outcomes.scores

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the call that makes the same draws again."""
        return Risk, (self._make_outcomes,)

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
            The number of rows simulated for each draw: by default 6000, or 1000 under stress,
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
        weights = read_portfolio(weights, self._scores)
        stress = self._event(scale, given_below=given_below, given_above=given_above)
        subject = of_weights(weights, self._scores.u.columns)
        inputs = weights != 0, levels, simulations, prob, stress
        table = self._of_position(lambda rows: rows @ weights, subject, *inputs).iloc[:-1]
        return table.set_axis(table.index.remove_unused_levels())

    def of(
        self,
        function: Callable[[pd.DataFrame], Any],
        levels: float | Sequence[float] = (0.01, 0.05, 0.95, 0.99),
        *,
        simulations: int | None = None,
        prob: float = 0.9,
        given_below: Any = None,
        given_above: Any = None,
        scale: str = "quantile",
    ) -> pd.DataFrame:
        """The VaR, the CTE and the mean of any position, such as options or a reinsurance layer.

        Parameters
        ----------
        function
            It takes a frame of scenarios with the data's columns, and returns a number for each.
            Over a horizon, a scenario holds the columns' totals.
        levels, simulations, prob, given_below, given_above, scale
            As in `portfolio`.

        Returns
        -------
        pandas.DataFrame
            As from `portfolio`, with a last row for the ``mean``.

        Examples
        --------
        >>> import bayescop as bc
        >>> from scipy.stats import expon
        >>> risk = bc.risk(bc.Gumbel(2), margins={"fire": expon(), "flood": expon()}, random_seed=1)
        >>> layer = risk.of(lambda claims: (claims["fire"] - 1).clip(0, 2), levels=0.9)
        >>> layer["estimate"].round(1).tolist()
        [1.3, 1.8, 0.3]
        """
        if not callable(function):
            raise TypeError(f"of takes a function of a frame of scenarios, not {function!r}.")
        if not self._outcomes.are_rows:
            self._scores.coding.require_order("A total over several rows")
        scores = self._scores if self._outcomes.are_rows else self._scores._replace(levels={})
        lock = threading.Lock()  # A user's function need not be safe in threads.

        def position(rows: Array) -> Array:
            with lock:
                values = np.asarray(function(scores.frame(rows)), float)
            if values.shape not in ((len(rows),), (len(rows), 1)):
                raise ValueError(
                    f"The function must return a number for each of {len(rows)} scenarios, but its "
                    f"result has the shape {values.shape}. Sum over columns with axis=1."
                )
            if not np.isfinite(values).all():
                scenario = scores.frame(rows).iloc[np.isfinite(values).argmin()].to_dict()
                raise ValueError(f"The function gives no finite number for {scenario}.")
            return values.ravel()

        stress = self._event(scale, given_below=given_below, given_above=given_above)
        inputs = np.ones(len(scores.margins), bool), levels, simulations, prob, stress
        return self._of_position(position, "The position", *inputs)

    def _of_position(
        self,
        position: Callable[[Array], Array],
        subject: str,
        held: Mask,
        levels: Any,
        simulations: int | None,
        prob: float,
        stress: Event,
    ) -> pd.DataFrame:
        ends = interval_ends(prob)
        at = np.array([read_probability(x, "A level") for x in np.ravel(levels).tolist()])

        def measures(rows: Array, values: Array, masses: Array | None) -> Array:
            return np.r_[tail_measures(values, at, masses), np.average(values, weights=masses)]

        found = simulated_measures(
            self._outcomes, position, measures, held, at, simulations, stress
        )
        distinct = pd.unique(at)
        places = pd.Index(distinct).get_indexer(at)
        codes = np.repeat([0, 1, 2], [len(at), len(at), 1]), [*places, *places, -1]
        index = pd.MultiIndex([["VaR", "CTE", "mean"], distinct], codes, names=["measure", "level"])
        table = pd.DataFrame(self._in_batches(found, ends), index)
        return captioned(table, caption(self._outcomes, subject, stress))

    def contributions(
        self,
        weights: Any = None,
        level: float = 0.05,
        *,
        simulations: int | None = None,
        prob: float = 0.9,
        given_below: Any = None,
        given_above: Any = None,
        scale: str = "quantile",
    ) -> pd.DataFrame:
        """Each column's share of a portfolio's CTE: its weighted mean in the portfolio's tail.

        The estimates sum to the CTE of `portfolio` (Tasche, 2008).

        Parameters
        ----------
        weights, simulations, prob, given_below, given_above, scale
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

        stress = self._event(scale, given_below=given_below, given_above=given_above)

        def shares(rows: Array, sums: Array, masses: Array | None) -> Array:
            return np.asarray(tail_weights(sums, level, masses)[1] @ rows * weights)

        found = simulated_measures(
            self._outcomes,
            lambda rows: rows @ weights,
            shares,
            weights != 0,
            at,
            simulations,
            stress,
        )
        subject = f"Shares in the CTE at {level:g} of {of_weights(weights, self._scores.u.columns)}"
        return self._by_column(
            self._in_batches(found, ends), caption(self._outcomes, subject, stress)
        )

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
        subject = of_event(event, self._scores.u.columns)
        subject = subject if count == len(event.columns) else f"At least {count} of {subject}"

        def labelled(statistics: dict[str, Array]) -> pd.Series:
            found = pd.Series(
                {name: x.item() for name, x in statistics.items()}, name="probability"
            )
            return captioned(found, caption(self._outcomes, subject, condition))

        if not self._outcomes.are_rows or count < len(event.columns):
            values = simulated_chances(self._outcomes, event, condition, count)
            found = labelled(self._in_batches(values[:, None], ends))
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
            return labelled(summarise(values, values, ends))
        return labelled(self._in_batches(values[:, None], ends))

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
        found = self.exceedance(below, above, scale=scale, prob=prob, at_least=at_least)
        chance = found.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            years = 1 / (per_year * chance[[0, 2, 1]])
            error = years[0] * chance[3] / chance[0]
        return captioned(
            pd.Series([*years, error], found.index, name="years"), found.attrs[CAPTION]
        )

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
        warn_of_extrapolation(self._scores, expit(-logits.max()), np.ones(len(columns), bool))
        values = np.array(
            [
                [margin.overall_quantile(level) for margin in self._outcomes.margins(draw)]
                for draw, level in enumerate(logits)
            ]
        )
        values = compounded(values[:, None], self._outcomes.returns)
        return self._by_column(summarise_by_median(values, ends), f"The {years:g}-year level")

    def __repr__(self) -> str:
        return (
            f"<Risk from {self._outcomes.count} draws of {self._outcomes.prospects.name}; "
            "ask it for portfolio() or exceedance(below=0.01)>"
        )

    def _in_batches(self, values: Array, ends: dict[str, float]) -> dict[str, Array]:
        found = summarise_batches(values, ends)
        if not self._outcomes.prospects.is_in_doubt:
            found |= dict.fromkeys(ends, found["estimate"])
        return found

    def _by_column(self, statistics: dict[str, Array], words: str) -> pd.DataFrame:
        """Without those that have no order."""
        is_question = self._scores.coding.is_question
        table = pd.DataFrame(statistics, self._scores.u.columns)[~is_question]
        return captioned(table, words)

    def _event(self, scale: str, **limits: Any) -> Event:
        return Event.read(limits, self._scores, scale, not self._outcomes.are_rows)

    def _read_per_year(self, per_year: float | None) -> float:
        if self._outcomes.horizon > 1 or self._outcomes.is_in_time:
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


def _read_at_least(at_least: int | None, columns: int) -> int:
    if at_least is not None and read_count(at_least, "at_least", 1) > columns:
        raise ValueError(f"at_least is {at_least}, but only {columns} columns have a threshold.")
    return at_least or columns
