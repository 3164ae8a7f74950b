"""The result of a search."""

from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from bayescop.base.copula import BaseCopula
from bayescop.checks.replicates import PosteriorPredictive
from bayescop.checks.statistics import FAILING_P, about_turned
from bayescop.checks.tails.advice import FittedModel
from bayescop.checks.tails.check import check_replicates, tail_check
from bayescop.checks.tails.result import TailCheck
from bayescop.copulas.elliptical.partials import PartialCorrelations
from bayescop.families.independence import Independence
from bayescop.fitting.fit import fit_scores
from bayescop.fitting.new_rows import Rows
from bayescop.fitting.result import Fit
from bayescop.plots.groups import groups_and_residuals
from bayescop.selection.discovery.trials import Trials
from bayescop.tables.html import as_html

_REPLICATES = 199
#: How many rivals get a tail check: fewer if the table has more values than this.
_MOST_CHECKED = 8
_FEWEST_CHECKED = 3
_LARGE = 200_000


class Discovery:
    """The models that `bayescop.discover` tried, and the one that won.

    Attributes
    ----------
    rivals : dict
        By name and in their order of merit, the copulas, with their parameters left out.
    finished : bool
        False if the search was interrupted, or ran out of time.
    """

    def __init__(
        self,
        trials: Trials,
        groups: tuple[Any, ...] | None,
        are_given: bool,
        doubts: list[str],
        finished: bool,
        seed: int,
    ) -> None:
        ranked = sorted(trials.done, key=lambda trial: trial.criterion)
        self._scores = trials.scores
        self._trials = {trial.name: trial for trial in ranked}
        self._gaps = {trial.name: trials.gap(trial) for trial in ranked}
        self._found_groups = groups
        self._groups_are_given = are_given
        self._doubts = doubts
        self._seed = seed
        self._p_values = dict[str, float]()
        self.finished = finished
        self.rivals: dict[str, BaseCopula] = {trial.name: trial.copula for trial in ranked}

    def _tail_p(self, name: str) -> float:
        """The tail check's p-value at a rival's maximum."""
        if name not in self._p_values:
            trial = self._trials[name]
            scores = trial.joint.scores_at(trial.point)
            specification = trial.joint.plain
            arguments = Rows.fitted(scores).arguments(specification, trial.point)
            structure = specification.structure.of_one_row
            rng = np.random.default_rng(self._seed)
            draws = repeat(arguments, _REPLICATES)
            predictive = PosteriorPredictive.of_scores(scores, structure, draws, rng)
            model = FittedModel(trial.copula, scores)
            self._p_values[name] = check_replicates(
                predictive, model, None, 6, 0.5, None, rng
            ).p_value
        return self._p_values[name]

    @cached_property
    def name(self) -> str:
        """The winner's: of those within a standard error of the best, the simplest that passes."""
        near = [name for name, gap in self._gaps.items() if gap.is_within_noise]
        near.sort(key=lambda name: len(self._trials[name].x) + self._trials[name].choices)
        if len(near) == 1:
            return near[0]
        return next(
            (name for name in near if self._tail_p(name) > FAILING_P), next(iter(self._trials))
        )

    @cached_property
    def best(self) -> Fit:
        """The winner's posterior, by Laplace's method."""
        trial = self._trials[self.name]
        return fit_scores(
            trial.copula, self._scores, self._doubts, "laplace", self._seed, {}, start=trial.x
        )

    @cached_property
    def check(self) -> TailCheck:
        """The tail check of that posterior."""
        replicates = _REPLICATES if self._scores.u.size > _LARGE else 1000
        return tail_check(self.best, replicates=replicates, random_seed=self._seed)

    @property
    def groups(self) -> dict[Any, Any]:
        """By column, the winner's groups; or else the best that were found; or else 1 for all.

        With free factors, a column's group is the factor on which it loads most.
        """
        coding = self._scores.coding
        # A nominal column goes with its last variable, which parts its two commonest categories.
        by_number = dict(zip(coding.owners, self._variables_groups, strict=True))
        return dict(zip(coding.columns, by_number.values(), strict=True))

    @property
    def _variables_groups(self) -> list[Any]:
        trial = self._trials[self.name]
        block = trial.joint.plain.blocks[0] if trial.joint.plain.blocks else None
        has_free_factors = isinstance(block, PartialCorrelations) and not block.prefix
        if has_free_factors and block and block.arity > 1 and not self._groups_are_given:
            return list((1 + abs(self.best.params["loadings"].to_numpy()).argmax(axis=1)).tolist())
        labels = None if self._is_independent else trial.groups or self._found_groups
        return list(labels or [1] * len(self._scores.margins))

    def summary(self) -> pd.DataFrame:
        """The rivals, with the best criterion first.

        The `criterion` is Akaike's, corrected for few rows and for the search for groups and links.
        `gap` is its excess over the best, with the standard error `gap_se`. `tail_p` is the p-value
        of the tail check, for the leading rivals. The winner's is that of `check`. The others are
        checked at their maxima, without the parameters' uncertainty, which is somewhat stricter.

        Returns
        -------
        pandas.DataFrame
            A row per rival.
        """
        most = _FEWEST_CHECKED if self._scores.u.size > _LARGE else _MOST_CHECKED
        rows = {}
        for rank, (name, trial) in enumerate(self._trials.items()):
            if name == self.name:
                tail_p = self.check.p_value
            else:
                tail_p = self._tail_p(name) if rank < most or name in self._p_values else np.nan
            rows[name] = {
                "parameters": len(trial.x),
                "loglik": trial.loglik,
                "criterion": trial.criterion,
                "gap": self._gaps[name].size,
                "gap_se": self._gaps[name].error,
                "tail_p": tail_p,
                "chosen": name == self.name,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def plot(self, axes: Any = None) -> Any:
        """Draw the data's Spearman's rho by groups, and what the winner leaves of it.

        Parameters
        ----------
        axes
            Two axes.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        labels = self._variables_groups
        return groups_and_residuals(
            self.check.summary("pair").loc["rho"], self._scores.u.columns, labels, axes
        )

    @property
    def _is_independent(self) -> bool:
        return isinstance(self.rivals[self.name], Independence)

    def _lines(self) -> list[str]:
        lines = [f"Chosen: {self.name}."]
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
        return "\n".join([*self._lines(), self.summary().head(_MOST_CHECKED).round(3).to_string()])

    def _repr_html_(self) -> str:
        return as_html(f"{len(self.rivals)} models were tried", self._lines(), self.summary())
