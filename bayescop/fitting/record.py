"""All that a fit found."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayescop.base.copula import BaseCopula
from bayescop.base.specification import Specification
from bayescop.base.structure import Arguments
from bayescop.estimators.coordinates import to_scales
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.estimators.objective import Objective
from bayescop.fitting.methods import plain_objective
from bayescop.margins.scores import Scores


class Record(NamedTuple):
    """What a `Fit` presents, a file keeps, and the checks, risk and selection read.

    Attributes
    ----------
    copula
        The model, with its parameters still left out.
    likelihood
        The kind of likelihood that was fitted. Only fits of one kind can be compared.
    own_priors
        The names on which the user put priors.
    """

    method: str
    copula: BaseCopula
    scores: Scores
    estimate: Estimate
    problems: list[Problem]
    likelihood: str
    loglik: float
    own_priors: tuple[str, ...]

    @property
    def specification(self) -> Specification:
        """The model's structure, and its blocks of parameters."""
        return self.estimate.specification

    def objective(self) -> Objective:
        """The likelihood that was fitted, without a prior."""
        start = to_scales(self.estimate.point)
        return plain_objective(self.likelihood, self.specification, self.scores, start)

    def draw_arguments(self, rng: np.random.Generator, count: int) -> Iterator[Arguments]:
        """The structure's arguments at so many draws of the parameters."""
        return self.specification.each_draw(self.estimate.sample(rng, count), count)
