"""What follows from a search's trials, each part worked out when it is first wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula, specify
from bayescop.copulas.elliptical.partials import PartialCorrelations
from bayescop.copulas.mixture import MixtureCopula
from bayescop.families.independence import Independence
from bayescop.fitting.fit import fit_scores
from bayescop.fitting.result import Fit
from bayescop.inference.budget import DEFAULT, Budget
from bayescop.notices import holding_warnings
from bayescop.progress import watching
from bayescop.selection.discovery.together import in_resamples, on_one_factor, strongest_factors
from bayescop.selection.discovery.trials import Trial, Trials
from bayescop.selection.discovery.weights import drawn_criteria, in_play, model_weights

#: How many rivals get a tail check: fewer if the table has more values than this.
MOST_CHECKED = 8
_FEWEST_CHECKED = 3
LARGE = 200_000
#: Within so many standard errors, a model that passes the tail check beats those that fail it.
_SMALL_GAP = 3
#: Two models that are nearly one have no standard error, but differ by a parameter's penalty.
_LEAST_ERROR = 2
_RIVALS_SECONDS = 100


class Findings(Protocol):
    """What a `Discovery` presents: those of a search, or those that a file has kept.

    Attributes
    ----------
    table
        The summary, but for the winner's p-value.
    labels, together
        By variable: the winner's groups, and how sure it is that two share one.
    """

    @property
    def name(self) -> str: ...
    @property
    def copulas(self) -> Mapping[str, BaseCopula]: ...
    @property
    def weights(self) -> pd.Series: ...
    @property
    def best(self) -> Fit: ...
    @property
    def fits(self) -> Mapping[str, Fit]: ...
    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def labels(self) -> list[Any]: ...
    @property
    def together(self) -> Array: ...


@dataclass(frozen=True)
class OfSearch:
    """With the best `groups` that it found, which may be the user's own."""

    trials: Trials
    groups: tuple[Any, ...] | None
    are_given: bool
    doubts: list[str]
    progressbar: bool
    _rivals_fits: dict[str, Fit] = field(default_factory=dict)

    @cached_property
    def _ranked(self) -> dict[str, Trial]:
        return {x.name: x for x in sorted(self.trials.done, key=lambda trial: trial.criterion)}

    @cached_property
    def copulas(self) -> dict[str, BaseCopula]:
        return {name: trial.copula for name, trial in self._ranked.items()}

    @cached_property
    def name(self) -> str:
        gaps = [(trial, self.trials.gap(trial)) for trial in self._ranked.values()]
        near = [trial for trial, gap in gaps if gap.is_within_noise]
        near.sort(key=lambda trial: len(trial.x) + trial.choices)
        behind = [
            trial
            for trial, gap in gaps
            if not gap.is_within_noise and gap.size < _SMALL_GAP * max(gap.error, _LEAST_ERROR)
        ]
        in_turn = near + behind[:_FEWEST_CHECKED]
        passing = filter(self.trials.passes, in_turn if len(in_turn) > 1 else [])
        return next(passing, self.trials.best).name

    @cached_property
    def weights(self) -> pd.Series:
        """Unless the winner fails the tail check too, a model that does is ruled out.

        A needless part leaves its parameters on a ridge, so its model would be slow to draw.
        Moving loadings speak of the next row alone, so they join only a winner that has them.
        """
        winner = self._ranked[self.name]
        rivals = [
            trial
            for name, trial in self._ranked.items()
            if trial is winner or name not in self.trials.needless
            if _is_serial(trial) <= _is_serial(winner)
        ]
        criteria = drawn_criteria(self.trials, rivals)
        while True:
            weights = in_play(model_weights(criteria), self.name)
            failing = [x for x in weights.index[1:] if not self.trials.passes(self._ranked[x])]
            if not (failing and self.trials.passes(winner)):
                return weights
            criteria = criteria.drop(columns=failing)

    def _posterior(self, name: str, budget: Budget) -> Fit:
        trial, trials = self._ranked[name], self.trials
        inputs = trial.copula, trials.scores, self.doubts, "laplace", trials.seed
        with watching(self.progressbar):
            return fit_scores(*inputs, {}, budget=budget, start=trial.x)

    @cached_property
    def best(self) -> Fit:
        return self._posterior(self.name, DEFAULT)

    def _fit_of(self, name: str) -> Fit:
        """A rival supplies only its share of the draws, and so gets that share of some time."""
        if name == self.name:
            return self.best
        if name not in self._rivals_fits:
            seconds = max(self.weights[name] * _RIVALS_SECONDS, DEFAULT.step_seconds)
            with holding_warnings():  # Each fit keeps its own troubles, and shows them.
                budget = replace(DEFAULT, restarts=0, most_rounds=3, most_seconds=seconds)
                self._rivals_fits[name] = self._posterior(name, budget)
        return self._rivals_fits[name]

    @property
    def fits(self) -> dict[str, Fit]:
        return {name: self._fit_of(name) for name in self.weights.index}

    @cached_property
    def table(self) -> pd.DataFrame:
        weights = self.weights  # These may check further rivals.
        most = _FEWEST_CHECKED if self.trials.scores.u.size > LARGE else MOST_CHECKED
        rows = {}
        for rank, (name, trial) in enumerate(self._ranked.items()):
            gap = self.trials.gap(trial)
            is_checked = name != self.name and (rank < most or name in self.trials.tail_ps)
            rows[name] = {
                "parameters": len(trial.x),
                "loglik": trial.loglik,
                "criterion": trial.criterion,
                "gap": gap.size,
                "gap_se": gap.error,
                "tail_p": self.trials.tail_p(trial) if is_checked else np.nan,
                "chosen": name == self.name,
                "weight": weights.get(name, 0.0),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def _has_free_factors(self, name: str) -> bool:
        block = next(iter(self._ranked[name].joint.plain.blocks), None)
        is_free = isinstance(block, PartialCorrelations) and not block.prefix and block.arity > 1
        return is_free and not self.are_given

    def _given_labels(self, name: str) -> tuple[Any, ...]:
        """Those of a model without free factors."""
        trial = self._ranked[name]
        labels = None if isinstance(trial.copula, Independence) else trial.groups or self.groups
        return labels or (1,) * len(self.trials.scores.margins)

    @property
    def labels(self) -> list[Any]:
        if self._has_free_factors(self.name):
            return list((1 + strongest_factors(self.best.params)).tolist())
        return list(self._given_labels(self.name))

    @cached_property
    def together(self) -> Array:
        scores, seed = self.trials.scores, self.trials.seed
        by_labels = dict[tuple[Any, ...], float]()
        total = np.zeros((len(scores.margins),) * 2)
        for name, weight in self.weights.items():
            if self._has_free_factors(name):
                total += weight * on_one_factor(self._fit_of(name), seed)
            else:
                labels = self._given_labels(name)
                by_labels[labels] = by_labels.get(labels, 0) + weight
        for labels, weight in by_labels.items():
            has_groups = len(set(labels)) > 1
            total += weight * (
                in_resamples(scores, labels, self.are_given, seed) if has_groups else 1
            )
        return total.clip(max=1)


def _is_serial(trial: Trial) -> bool:
    return trial.joint.plain.structure.traits.is_serial


def count_factors(copula: BaseCopula, dim: int) -> int | None:
    """Those of each regime, if it has regimes; None for a dependence that has no factors."""
    single = copula.regimes[0] if isinstance(copula, MixtureCopula) else copula
    count = len(specify(single, dim).structure.factor_columns)
    return count if count or isinstance(copula, Independence) else None
