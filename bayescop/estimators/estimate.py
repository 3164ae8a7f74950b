"""What every method of fitting returns."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Mask
from bayescop.base.axes import VARIABLE
from bayescop.base.specification import Specification, UnknownValues
from bayescop.inference.weights import Check
from bayescop.options import interval_ends

#: For each reported quantity, statistics by name: "estimate", "stderr", "low", "high" and others.
Statistics = dict[str, dict[str, Array]]


class Problem(NamedTuple):
    """Something wrong with a fit: a word for the summary, a message, and the entries it touches.

    `where` is None if it touches them all.
    """

    note: str
    message: str
    where: dict[str, Mask] | None = None

    def touches(self, name: str, entry: int) -> bool:
        """Whether it concerns an entry of a quantity."""
        return self.where is None or bool(self.where[name][entry])


NOT_CONVERGED = Problem(
    "not converged",
    "The optimiser did not converge, so the estimates may be wrong. Try a simpler copula.",
)


def check_problems(check: Check) -> list[Problem]:
    """What to say if no approximation of the likelihood passed."""
    message = (
        f"The likelihood was approximated, and failed its check: {check.words}. Estimates may be "
        "off by as many standard errors. The posterior is probably wide: fix or drop weak "
        "parameters, or give a larger budget=."
    )
    return [] if check.passes else [Problem("approximate likelihood", message)]


class Estimate(Protocol):
    """The unknowns' estimates and their uncertainty."""

    @property
    def description(self) -> str:
        """What the uncertainty is, in a few words."""

    @property
    def specification(self) -> Specification:
        """The model whose unknowns they are."""

    @property
    def log_weight_sd(self) -> float:
        """How far the likelihood that was used strays from the exact one."""

    @property
    def point(self) -> UnknownValues:
        """The point estimate."""

    def statistics(self, prob: float) -> Statistics:
        """Estimates, standard errors and central intervals of this probability."""

    def sample(self, rng: np.random.Generator, count: int) -> UnknownValues:
        """Draws from the posterior, or from the estimator's sampling distribution."""

    def marginal(self, specification: Specification) -> "Estimate":
        """That of a model which has only the first of the unknowns."""


def summary_table(
    estimate: Estimate, columns: pd.Index, problems: Sequence[Problem], prob: float
) -> pd.DataFrame:
    """The estimated quantities' statistics, with the notes of the problems that touch them."""
    ends = dict(zip(("low", "high"), interval_ends(prob), strict=True))
    statistics = estimate.statistics(prob)
    blocks = {}
    for name, (_, axis, estimated) in estimate.specification.report(estimate.point).items():
        if estimated.any() or not estimate.specification.unknowns:
            block = pd.DataFrame(statistics[name], pd.Index(axis.labels(columns) if axis else [""]))
            if problems:
                block["note"] = [
                    ", ".join(dict.fromkeys(p.note for p in problems if p.touches(name, entry)))
                    for entry in range(len(block))
                ]
            blocks[name] = block[estimated]
    table = pd.concat(blocks, names=["parameter", VARIABLE]).rename(columns=ends)
    return table.rename_axis(columns=estimate.description)
