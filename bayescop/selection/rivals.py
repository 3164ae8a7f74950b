"""What `compare` asks of a fit, and of a PyMC model of one's own."""

from typing import Any

import numpy as np
import pymc as pm

from bayescop.arrays import Array, Indices, symmetric_power
from bayescop.bayes.draws import Draws
from bayescop.bayes.observed_copula import ObservedCopula
from bayescop.checks.tails.check import tail_check
from bayescop.checks.tails.result import TailCheck
from bayescop.compat import InferenceData
from bayescop.estimators.coordinates import inwards, to_scales
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import maximum
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.fitting.result import Fit
from bayescop.selection.loo import LeftOut, from_log_likelihoods, leave_one_out

#: The number of parameters, the log-likelihood, and the number that its penalty counts.
Size = tuple[int, float, float]


class FitRival:
    """`data` is what it was fitted to, with gaps and cells marked. `model` tells it from others."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        scores = fit.record.scores
        self.method = fit.method
        self.likelihood = fit.likelihood
        self.clusters: Indices | None = scores.clusters
        self.model = repr((fit.record.copula, scores.covariates and scores.covariates.dependence))
        self.data: Array = np.nan_to_num(scores.with_gap_laws({}).u, nan=-1) + 2 * scores.cells

    def at_maximum(self) -> tuple[Size, Array]:
        """With each row's or cluster's effect on the log-likelihood, also through the margins."""
        record = self._fit.record
        objective = record.objective()
        point = to_scales(record.estimate.point)
        count = len(objective.coordinates.join(point))
        if not isinstance(objective, Likelihood):
            return (count, np.nan, count), record.scores.by_cluster(self.data[:, 0] * np.nan)
        x = maximum(objective, point)[0] if count else np.zeros(0)
        times_counted = objective.structure.traits.times_counted
        values, (scores, in_logits), _ = objective.affordable().rows(x, in_logits=True)
        values = values + objective.scores.log_stretch(objective.scores.logits)
        effects = times_counted * (values + MarginInfluence(objective.scores)(in_logits))
        penalty = float(count)
        if times_counted > 1:
            penalty = times_counted * self._pairwise_penalty(x)
        elif objective.ridge.any():
            penalty = _pooled_penalty(objective.coordinates.pullback(x, scores), objective.ridge)
        size = count, times_counted * values.sum(), penalty
        return size, record.scores.by_cluster(effects - effects.mean())

    def _pairwise_penalty(self, x: Array) -> float:
        """The trace of J inv(H) (Varin and Vidoni, 2005), with the margins as given, like AIC."""
        record = self._fit.record
        exact = Likelihood(record.specification, record.scores.as_exact(), pairwise=True)
        curvature, effects = exact.information(x, True, inwards(exact.coordinates, x))
        root = symmetric_power(curvature + np.diag(exact.ridge), -0.5, 1e-4)
        return float(np.sum((np.asarray(effects) @ root) ** 2))

    def left_out(self, draws: int, rng: np.random.Generator) -> LeftOut | None:
        """None without a posterior, or without a density."""
        estimate = self._fit.record.estimate
        objective = isinstance(estimate, Draws) and self._fit.record.objective()
        if isinstance(estimate, Draws) and isinstance(objective, Likelihood):
            return leave_one_out(estimate, objective, draws)
        return None

    def check(self, replicates: int, rng: np.random.Generator) -> TailCheck:
        """Of its tails."""
        return tail_check(self._fit, replicates=replicates, random_seed=rng)


def _pooled_penalty(scores: Array, ridge: Array) -> float:
    """A pooled slope counts as far as the data settle it, and the spread of the slopes as one."""
    covariance = symmetric_power(scores.T @ scores + np.diag(ridge), -1, 1e-4)
    return float(len(ridge) - ridge @ covariance.diagonal() + 1)


class ModelRival:
    """The same for a model, its draws, and perhaps its copula's name. It has no maximum."""

    method = "PyMC"
    clusters = None

    def __init__(self, model: pm.Model, idata: InferenceData, name: str | None = None) -> None:
        self._inputs: dict[str, Any] = {"fit": model, "idata": idata, "var_name": name}
        self._observed = ObservedCopula(model, idata, name, True, "unadjusted_posterior")
        self.likelihood = self._observed.likelihood
        self.model = f"{id(model)}"
        self.data: Array = np.nan_to_num(self._observed.values, nan=-1)

    def at_maximum(self) -> tuple[Size, Array]:
        """Only its size is known."""
        return (self._observed.size, np.nan, np.nan), np.full(1, np.nan)

    def left_out(self, draws: int, rng: np.random.Generator) -> LeftOut:
        """By the likelihood of its copula's variable, which for a `Joint` has the margins."""
        observed = self._observed
        rows = observed.log_likelihoods(observed.states(rng, min(draws, observed.count)))
        return from_log_likelihoods(rows, observed.times_counted, observed.count)

    def check(self, replicates: int, rng: np.random.Generator) -> TailCheck:
        """Of its tails."""
        return tail_check(**self._inputs, replicates=replicates, random_seed=rng)


Rival = FitRival | ModelRival


def as_rival(entry: Any) -> Any:
    """A model with its draws as a `ModelRival`; anything else as it is."""
    if isinstance(entry, pm.Model):
        raise TypeError("compare takes a PyMC model together with its draws, as (model, idata).")
    is_model = isinstance(entry, tuple) and len(entry) > 1 and isinstance(entry[0], pm.Model)
    return ModelRival(*entry) if is_model else entry
