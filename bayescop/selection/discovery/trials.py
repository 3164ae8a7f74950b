"""The models that a search has tried, each at its maximum pseudo-likelihood."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.base.cells import can_take
from bayescop.base.copula import BaseCopula, prepare_for_data, specify
from bayescop.base.specification import Unknown, UnknownValues
from bayescop.checks.replicates import PosteriorPredictive
from bayescop.checks.statistics import FAILING_P
from bayescop.checks.tails.advice import FittedModel
from bayescop.checks.tails.check import check_replicates
from bayescop.estimators.coordinates import Coordinates, to_scales
from bayescop.estimators.gaps import WithGaps
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import choose_start, maximum
from bayescop.fitting.new_rows import Rows
from bayescop.margins.scores import Scores, summarise_data
from bayescop.progress import Watch, begin, conclude
from bayescop.selection.discovery.gaussian import criterion

REPLICATES = 199
#: These mean about the same in all models, so each starts from those of the best so far.
_SHARED = "nu", "gap_shift", "gap_log_spread"


def _key(unknown: Unknown) -> tuple[Any, ...]:
    return unknown.name, unknown.suffix, unknown.positions, unknown.axis is None


class Trial(NamedTuple):
    """A model, its maximum `x` on the parameters' scales, and each row's log-density there.

    `choices` is the logarithm of the number of models that it was picked from, and `seconds` is
    what a gradient is reckoned to take.
    """

    name: str
    copula: BaseCopula
    joint: WithGaps
    x: Array
    rows: Array
    choices: float
    groups: tuple[Any, ...] | None
    seconds: float

    @property
    def point(self) -> UnknownValues:
        """The unknowns' values at the maximum."""
        return Coordinates.on_scales(self.joint.specification.unknowns).values_at(self.x)

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return float(self.rows.sum())

    @property
    def criterion(self) -> float:
        """Lower is better."""
        dim = self.joint.plain.structure.dim
        return criterion(self.loglik, len(self.x), self.choices, len(self.rows), dim)


class Gap(NamedTuple):
    """By how much a criterion is worse than the best, and the standard error of that.

    `chance_gain` is what the best model's further parameters gain by chance, beyond their penalty,
    where rows depend on each other (Takeuchi, 1976).
    """

    size: float
    error: float
    chance_gain: float

    @property
    def is_within_noise(self) -> bool:
        """Whether the model may be as good as the best."""
        return self.size - self.chance_gain <= self.error


class Trials:
    """It fits what it is given. Once it has a model, the `watch` gets the deadline."""

    def __init__(self, scores: Scores, watch: Watch, deadline: float, seed: int) -> None:
        self.scores = scores
        self.seed = seed
        #: By name, those that `tail_p` has given.
        self.tail_ps = dict[str, float]()
        self.summary = summarise_data(scores)
        self.done = list[Trial]()
        #: The names of models that add a part to another, and are no better for it.
        self.needless = set[str]()
        self._deadline = deadline
        self._watch = watch
        self._most_cells = int(scores.cells.sum(axis=1).max())

    @property
    def best(self) -> Trial:
        """So far."""
        return min(self.done, key=lambda trial: trial.criterion)

    def attempt(
        self,
        name: str,
        copula: BaseCopula,
        choices: float = 0,
        groups: tuple[Any, ...] | None = None,
        after: Trial | None = None,
    ) -> Trial | None:
        """Fit a model, starting `after` another with some of its parameters; None if it fails."""
        for trial in self.done:
            if trial.name == name:
                return trial
        begin(name)
        copula = prepare_for_data(copula, self.summary)
        specification = specify(copula, len(self.summary.names))
        if not can_take(specification.structure, self._most_cells):
            return None
        joint = WithGaps.of(specification, self.scores)
        specification = joint.specification
        likelihood = Likelihood(specification, joint.scores).roughly()
        start = choose_start(likelihood, specification.guess(self.summary)).start
        known = dict[Any, Array]()
        for trial in sorted(self.done, key=lambda trial: -trial.criterion):
            known |= {_key(u): x for u, x in to_scales(trial.point).items() if u.name in _SHARED}
        known |= {_key(u): x for u, x in to_scales(after.point).items()} if after else {}
        start = {unknown: known.get(_key(unknown), x) for unknown, x in start.items()}
        with np.errstate(all="ignore"):
            x = maximum(likelihood, start, rough=True)[0] if start else np.zeros(0)
            rows = likelihood.row_values(x)
        if not np.isfinite(rows).all():
            return None
        self.done.append(Trial(name, copula, joint, x, rows, choices, groups, likelihood.seconds))
        conclude(f"criterion {self.done[-1].criterion:.1f}")
        self._watch.deadline = self._deadline
        return self.done[-1]

    def judge_addition(self, richer: Trial | None, plain: Trial) -> Trial | None:
        """Note whether the richer model, which is returned, is `needless`."""
        if richer and richer.criterion > plain.criterion:
            self.needless.add(richer.name)
        return richer

    def tail_p(self, trial: Trial) -> float:
        """The tail check's p-value at a model's maximum."""
        if trial.name not in self.tail_ps:
            scores = trial.joint.scores_at(trial.point)
            specification = trial.joint.plain
            arguments = Rows.fitted(scores).arguments(specification, trial.point)
            structure = specification.structure.of_one_row
            rng = np.random.default_rng(self.seed)
            draws = repeat(arguments, REPLICATES)
            predictive = PosteriorPredictive.of_scores(scores, structure, draws, rng)
            model = FittedModel(trial.copula, scores)
            check = check_replicates(predictive, model, None, 6, 0.5, None, rng)
            self.tail_ps[trial.name] = check.p_value
        return self.tail_ps[trial.name]

    def passes(self, trial: Trial) -> bool:
        """That check."""
        return self.tail_p(trial) > FAILING_P

    def gap(self, trial: Trial, best: Trial | None = None) -> Gap:
        """Between a model and a better one, by default the best."""
        best = best or self.best
        differences = trial.rows - best.rows
        differences -= differences.mean()
        terms = self.scores.by_cluster(differences)
        variance = float(terms @ terms)
        inflation = variance / max(float(differences @ differences), 1e-300)
        chance_gain = 2 * max(inflation - 1, 0) * max(len(best.x) - len(trial.x), 0)
        return Gap(trial.criterion - best.criterion, 2 * np.sqrt(variance), chance_gain)
