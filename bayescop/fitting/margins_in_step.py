"""Draws of a fit's margins, in step with those of its copula.

A few joint extremes raise both the estimated dependence and the margins' tails. Drawn apart, the
two errors would partly cancel, and intervals on the data's scale would be too narrow.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bayescop.arrays import Array, symmetric_power
from bayescop.base.specification import UnknownValues
from bayescop.estimators.coordinates import inwards, to_scales
from bayescop.fitting.record import Record
from bayescop.inference.mode import Rule, accuracies_for
from bayescop.margins.base import Margin
from bayescop.margins.draws import MarginDraws

_SAMPLE = 4000


class MarginsInStep:
    """For each draw of the parameters, weights of the rows or clusters that would lead to it."""

    def __init__(self, record: Record, draws: UnknownValues, seeds: Any) -> None:
        self._record = record
        self._margins = MarginDraws(record.scores)
        self._draws = draws
        self._seeds = seeds

    def __call__(self, draw: int) -> list[Margin]:
        """The margins that go with one draw."""
        rng = np.random.default_rng(self._seeds[draw])
        noise = rng.standard_normal(self._margins.noise_size)
        if self._record.scores.source and self._draws:
            basis, targets = self._directions
            noise[:-1] += basis @ (targets[draw] - noise[:-1] @ basis)
        return self._margins.at(noise, rng)

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Orthonormal changes of the weights that move the estimate, and each draw along them."""
        record = self._record
        objective = record.objective()
        coordinates = objective.coordinates
        sample = coordinates.join(
            to_scales(record.estimate.sample(np.random.default_rng(0), _SAMPLE))
        )
        whiten = symmetric_power(np.atleast_2d(np.cov(sample.T)), -0.5, floor=1e-12)
        x = coordinates.join(to_scales(record.estimate.point))
        quick = Rule.at(objective, x, accuracies_for(objective, len(x))[0]).density
        curvature, effects = quick.information(x, True, inwards(coordinates, x))
        moves = (
            np.asarray(effects)
            @ symmetric_power(curvature + np.diag(objective.ridge), -1, floor=1e-4)
            @ whiten
        )
        basis, _, turn = np.linalg.svd(np.nan_to_num(moves), full_matrices=False)
        deviations = coordinates.join(to_scales(self._draws)) - sample.mean(axis=0)
        return basis, deviations @ whiten @ turn.T
