"""The result of a tail check."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescop.checks.statistics import ReplicatedStatistics, allowing_gaps, monte_carlo_p_value
from bayescop.checks.tails.advice import NextCalls
from bayescop.checks.tails.cross_tables import CrossTables
from bayescop.checks.tails.verdict import CheckSettings, Verdict, judge
from bayescop.notices import listing
from bayescop.plots.tails import tail_intervals
from bayescop.tables.html import as_html

MEASURES = pd.Index(["rho", "lower", "upper", "asymmetry"], name="measure")
TAILS = pd.Index(["lower", "upper"], name="tail")
EVENTS = "pair", "most"
RISK_MEASURES = pd.Index(["VaR", "CTE"], name="measure")
RISK_LEVELS = 0.01, 0.05, 0.95, 0.99


class TailCheck:
    """The data's dependence measures beside those of a fit's replicates; see `tail_check`."""

    def __init__(
        self,
        by: dict[str, ReplicatedStatistics],
        curves: ReplicatedStatistics,
        settings: CheckSettings,
        risks: ReplicatedStatistics,
        calls: NextCalls,
        tables: CrossTables | None,
    ) -> None:
        self._tables = tables
        self._risks = risks
        self._calls = calls
        self._by = by
        self._curves = curves
        self._settings = settings

    @property
    def p_value(self) -> float:
        """The chance, under the model, of a misfit as large as the largest that was found."""
        return self._verdict.p_value

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above 0.01. It takes 99 replicates to fail."""
        return self._verdict.passed

    @property
    def verdict(self) -> str:
        """What fails and where, what would mend it, and how much it matters for risk."""
        return self._verdict.sentence

    @property
    def next_call(self) -> str | None:
        """The verdict's advice as a Python expression in `bc` and `data`; None if it passed."""
        return self._verdict.next_call

    @property
    def turned(self) -> list[Any]:
        """The columns that move against most others. Their highs count as the lower tail."""
        return list(self._settings.turned)

    def summary(self, by: str = "group", prob: float = 0.95) -> pd.DataFrame:
        """Observed values, the replicates' mean and central interval, and two-sided p-values.

        Parameters
        ----------
        by
            ``"group"`` averages over all pairs, and over those within each group; ``"variable"``
            over each variable's pairs; ``"pair"`` shows every pair. A single pair's ``rho`` has its
            sign in the data; averages are those of the turned columns.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per measure and group, variable or pair.
        """
        if by not in self._by:
            raise ValueError(f"by must be among {listing(map(repr, self._by))}, not {by!r}.")
        return (self._signed_pairs() if by == "pair" else self._by[by]).table(prob)

    def _signed_pairs(self) -> ReplicatedStatistics:
        pairs = self._by["pair"]
        is_reversed = [(a in self.turned) != (b in self.turned) for a, b in pairs.labels]
        signs = np.where(np.outer(MEASURES == "rho", is_reversed), -1, 1)
        return pairs._replace(values=signs * pairs.values)

    def differences(self) -> pd.DataFrame:
        """Observed minus predicted over all pairs, as in Table 4 of Krupskii and Genton (2018).

        Noise alone makes `mean_absolute` positive. `expected_absolute` is its mean among the
        replicates, and `p_value` the share of them in which it is as large.

        Returns
        -------
        pandas.DataFrame
            A row per measure.
        """
        departures = self._by["pair"].departures()
        with allowing_gaps():
            absolute = np.nanmean(abs(departures), axis=2)
            columns = {
                "mean": np.nanmean(departures[0], axis=1),
                "mean_absolute": absolute[0],
                "expected_absolute": np.nanmean(absolute[1:], axis=0),
                "p_value": monte_carlo_p_value(absolute),
            }
        return pd.DataFrame(columns, MEASURES)

    def exceedances(self, prob: float = 0.95) -> pd.DataFrame:
        """How often variables lie together in the outer share q of their tails.

        The event ``"pair"`` is that two do, averaged over all pairs, and ``"most"`` that more than
        half do. The columns are those of `summary`.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per tail, event and share q.
        """
        return self._curves.table(prob)

    def risk(self, prob: float = 0.95) -> pd.DataFrame:
        """The VaR and CTE of the data's portfolio against their predictive intervals.

        This is Table 8 of Krupskii and Joe (2015). Replicates have the data's own values in each
        column, so the dependence alone makes the difference. Under GARCH margins those are the
        residuals at the next period's volatility.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per measure and level, with the columns of `summary`.
        """
        return self._risks.table(prob)

    def cross_tables(self) -> pd.DataFrame:
        """How far each pair's cross-table is from the replicates' mean.

        The pairs are those in which a column holds grades, counts or categories. A column of over
        eight values is cut at its quartiles. `plots.cross_tables` draws them.

        Returns
        -------
        pandas.DataFrame
            A row per pair: Pearson's statistic as `observed`, its mean in the replicates as
            `predicted`, its excess `z` in their standard deviations, and a `p_value`.
        """
        return self._cross_tables.summary()

    def cross_table(self, first: Any, second: Any, prob: float = 0.95) -> pd.DataFrame:
        """One pair's counts of rows, against their predictive intervals.

        Parameters
        ----------
        first, second
            The columns' names.
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per cell of the table, with the columns of `summary`.
        """
        return self._cross_tables.of_pair(first, second).table(prob)

    @property
    def _cross_tables(self) -> CrossTables:
        if self._tables is None:
            raise ValueError("Cross-tables are for a fit with an ordinal or a nominal margin.")
        return self._tables

    def plot(self, prob: float = 0.95, axes: Any = None) -> Any:
        """Draw each measure's intervals and observed values; see `plots.tail_intervals`.

        Parameters
        ----------
        prob
            The probability of the central intervals.
        axes
            Four axes to draw on, one per measure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return tail_intervals(self, prob, axes)

    @cached_property
    def _verdict(self) -> Verdict:
        return judge(self._by, self._curves, self._risks, self._settings, self._calls, self._tables)

    def __repr__(self) -> str:
        return f"{self.summary().round(3).to_string()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return as_html("Tail check", [self.verdict], self.summary())
