"""All that a fit found."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayescop.base.copula import BaseCopula
from bayescop.base.parts import density_of
from bayescop.base.specification import Specification, UnknownValues, one_by_one
from bayescop.base.structure import Arguments, Structure, report_unresolved
from bayescop.estimators.coordinates import to_scales
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.estimators.objective import Objective
from bayescop.fitting.methods import plain_objective
from bayescop.fitting.new_rows import Rows
from bayescop.margins.scores import Scores
from bayescop.progress import Step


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
    route
        The steps that led to the estimate.
    """

    method: str
    copula: BaseCopula
    scores: Scores
    estimate: Estimate
    problems: list[Problem]
    likelihood: str
    loglik: float
    own_priors: tuple[str, ...]
    route: tuple[Step, ...] = ()

    @property
    def specification(self) -> Specification:
        """The model's structure, and its blocks of parameters; at the fitted rows."""
        return self.estimate.specification.at(self.scores.terms)

    def objective(self) -> Objective:
        """The likelihood that was fitted, without a prior."""
        start = to_scales(self.estimate.point)
        return plain_objective(self.likelihood, self.specification, self.scores, start)

    @property
    def structure(self) -> Structure:
        """That of one row, given those before it."""
        return self.specification.structure.of_one_row

    def draw_arguments(
        self, rng: np.random.Generator, count: int, rows: Rows | None = None
    ) -> Iterator[Arguments]:
        """Those of `structure` for some rows; by default for the next, with average covariates.

        A series must be filtered for each draw, so after a number of draws they are used again.
        """
        specification = self.specification.at(rows.terms if rows else None)
        if not specification.structure.traits.is_serial:
            yield from specification.each_draw(self.estimate.sample(rng, count), count)
            return
        rows = rows or Rows.after(self.scores)
        shares = np.array_split(range(count), min(count, self.most_filtered))
        draws = one_by_one(self.estimate.sample(rng, len(shares)), len(shares))
        for values, share in zip(draws, shares, strict=True):
            yield from [rows.arguments(specification, values)] * len(share)

    @property
    def most_filtered(self) -> int:
        """For how many draws a series is filtered."""
        return 40 if self.specification.structure.traits.entry_cost else 400


def log_likelihood(objective: Objective, point: UnknownValues) -> float:
    """At a point; for a pairwise one the sum over all pairs, and NaN without a density."""
    structure = objective.affordable().structure
    arguments = objective.specification.matrices(point)
    if structure.traits.why_no_density:
        return np.nan
    value, _, unresolved = density_of(structure, objective.scores.logits, arguments, ())
    report_unresolved(unresolved)
    stretch = objective.scores.log_stretch(objective.scores.logits)
    return float(structure.traits.times_counted * value.sum() + stretch.sum())
