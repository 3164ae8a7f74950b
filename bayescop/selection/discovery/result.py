"""The result of a search: a posterior over the models that it tried."""

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescop.base.copula import BaseCopula
from bayescop.checks.statistics import about_turned
from bayescop.checks.tails.check import tail_check
from bayescop.checks.tails.result import TailCheck
from bayescop.families.independence import Independence
from bayescop.fitting.average import Weighted
from bayescop.fitting.result import Fit
from bayescop.fitting.scenarios import Scenarios
from bayescop.fitting.storage.netcdf import write_file
from bayescop.plots.answers import AVERAGE
from bayescop.plots.groups import groups_and_residuals
from bayescop.risk_measures.ask import risk
from bayescop.risk_measures.risk import Risk
from bayescop.selection.discovery.findings import LARGE, MOST_CHECKED, Findings, count_factors
from bayescop.selection.discovery.kept import Kept, describe_findings
from bayescop.selection.discovery.trials import REPLICATES
from bayescop.tables.captions import CAPTION, captioned
from bayescop.tables.html import as_html


class Discovery(Scenarios):
    """The models that `bayescop.discover` tried, their weights, and the one that won.

    `bayescop.risk`, `simulate`, `simulate_paths`, `impute` and `predictive_logpdf` average over the
    models that the data cannot rule out. Their posteriors are drawn when they are first wanted.

    Attributes
    ----------
    rivals : dict
        By name and in their order of merit, the copulas, with their parameters left out.
    finished : bool
        False if the search was interrupted, or ran out of time.
    """

    def __init__(self, findings: Findings, finished: bool, seed: int) -> None:
        self._findings = findings
        self._seed = seed
        self.finished = finished
        self.rivals: dict[str, BaseCopula] = dict(findings.copulas)

    @property
    def name(self) -> str:
        """The winner's: of those within a standard error of the best, the simplest that passes.

        If none of those passes the tail check, it is the best within three that does.
        """
        return self._findings.name

    @property
    def best(self) -> Fit:
        """The winner's posterior, by Laplace's method."""
        return self._findings.best

    @property
    def weights(self) -> pd.Series:
        """Those of the models that are averaged over, with the winner first. They sum to 1."""
        return self._findings.weights.copy()

    @property
    def fits(self) -> dict[str, Fit]:
        """By name, the posteriors of those models."""
        return dict(self._findings.fits)

    @property
    def records(self) -> Weighted:
        """For the library's own use: those posteriors with their weights."""
        fits = self._findings.fits
        return [(fits[name].record, weight) for name, weight in self._findings.weights.items()]

    @cached_property
    def check(self) -> TailCheck:
        """The tail check of the winner's posterior."""
        replicates = REPLICATES if self.best.u.size > LARGE else 1000
        return tail_check(self.best, replicates=replicates, random_seed=self._seed)

    @cached_property
    def _last_variables(self) -> pd.Series:
        """A nominal column goes with its last, which parts its two commonest categories."""
        coding = self.best.record.scores.coding
        return pd.Series(np.flatnonzero(np.diff(coding.owners, append=-1)), coding.columns)

    @property
    def groups(self) -> dict[Any, Any]:
        """By column, the winner's groups; or else the best that were found; or else 1 for all.

        With free factors, a column's group is the factor on which it loads most.
        """
        labels = self._findings.labels
        return {column: labels[at] for column, at in self._last_variables.items()}

    @property
    def together(self) -> pd.DataFrame:
        """For each pair of columns, how sure it is that they share a group, from 0 to 1."""
        at = self._last_variables
        return pd.DataFrame(self._findings.together[np.ix_(at, at)], at.index, at.index)

    @property
    def factors(self) -> pd.Series:
        """The weight of each number of factors, which is missing for a model that has none.

        A common shock counts as one, and so does each group's own.
        """
        dim = self.best.u.shape[1]
        counts = [count_factors(self.rivals[name], dim) for name in self.weights.index]
        by_count = self.weights.set_axis(pd.Index(counts, "Int64", name="factors"))
        return by_count.groupby(level=0, dropna=False).sum()

    def answers(self, question: Callable[[Risk], Any], **options: Any) -> pd.DataFrame:
        """The average's answer to a question of risk, and each model's own. See `plots.answers`.

        Parameters
        ----------
        question
            A function of a `Risk`, such as ``lambda risk: risk.exceedance(below=0.001)``.
        **options
            Those of `bayescop.risk`.

        Returns
        -------
        pandas.DataFrame
            The answers' rows, under a first level that names the model; and each model's `weight`.

        Examples
        --------
        >>> import bayescop as bc
        >>> found = bc.discover(bc.Gumbel(1.5).rvs(200, random_state=1), random_seed=1)
        >>> found.answers(lambda risk: risk.exceedance(above=0.99), draws=40).index[0]
        'Average'
        """
        if not callable(question):
            raise TypeError(f"answers takes a function of a Risk, not {question!r}.")
        each = {AVERAGE: question(risk(self, **options))}
        for name, fit in self.fits.items():
            each[name] = question(risk(fit, **options)) if len(self.fits) > 1 else each[AVERAGE]
        if not isinstance(each[AVERAGE], pd.Series | pd.DataFrame):
            raise TypeError("The question must return a whole table, as a method of Risk does.")
        table = pd.concat(each, names=["model"])
        if isinstance(table, pd.Series):
            table = pd.DataFrame(each).T.rename_axis("model")
        weights = {AVERAGE: 1.0, **self.weights}
        table["weight"] = table.index.get_level_values(0).map(weights)
        return captioned(table, each[AVERAGE].attrs.get(CAPTION, "By model"))

    def summary(self) -> pd.DataFrame:
        """The rivals, with the best criterion first.

        The `criterion` is Akaike's, corrected for few rows and for the search for groups and links.
        `gap` is its excess over the best, with the standard error `gap_se`. `tail_p` is the p-value
        of the tail check, for the leading rivals. The winner's is that of `check`. The others are
        checked at their maxima, without the parameters' uncertainty, which is somewhat stricter.

        Returns
        -------
        pandas.DataFrame
            A row per rival, which ends with its `weight`.
        """
        table = self._findings.table.copy()
        table.loc[self.name, "tail_p"] = self.check.p_value
        return table

    def plot(self, axes: Any = None) -> Any:
        """Draw the data's Spearman's rho by groups, and what the winner leaves of it.

        Where `together` leaves a pair in doubt, it has a dot whose area is that probability.

        Parameters
        ----------
        axes
            Two axes.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        rho = self.check.summary("pair").loc["rho"]
        findings = self._findings
        return groups_and_residuals(
            rho, self.best.u.columns, findings.labels, findings.together, axes
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write it, with the data and all of `fits`, to one netCDF file that `bayescop.load` reads.

        Parameters
        ----------
        path
            As in `Fit.save`.
        """
        write_file(Path(path).expanduser(), self._described(), restored_discovery)

    def _described(self) -> dict[str, Any]:
        return describe_findings(self._findings) | {"finished": self.finished, "seed": self._seed}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a saved file does."""
        return restored_discovery, (self._described(),)

    @property
    def _is_independent(self) -> bool:
        return isinstance(self.rivals[self.name], Independence)

    @property
    def in_words(self) -> list[str]:
        """What was found, in a few sentences."""
        lines = [f"Chosen: {self.name}."]
        if len(self.weights) > 1:
            lines.append(
                f"It has {self.weights.iloc[0]:.0%} of the weight. Risk, simulation and imputation "
                f"average over {len(self.weights)} models."
            )
        if self._is_independent:
            lines.append(
                "No dependence was found: no model beats independent columns by more than its "
                "standard error."
                if self.check.passed
                else f"No model beats independent columns, yet they fail. {self.check.verdict}"
            )
        else:
            lines += [f"{sentence}." for sentence in about_turned(self.check.turned)]
        if not self.finished:
            lines.append("The search was stopped early; this is the best so far.")
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self.in_words, self.summary().head(MOST_CHECKED).round(3).to_string()])

    def _repr_html_(self) -> str:
        return as_html(f"{len(self.rivals)} models were tried", self.in_words, self.summary())


def restored_discovery(stored: dict[str, Any]) -> Discovery:
    """From the contents of its file."""
    return Discovery(Kept.of(stored), stored["finished"], stored["seed"])
