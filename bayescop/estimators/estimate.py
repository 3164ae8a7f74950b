"""What every method of fitting returns."""

from typing import NamedTuple, Protocol

import numpy as np

from bayescop.core.specification import Filling, Specification
from bayescop.core.structure import Mask
from bayescop.kernels.formula import Array

#: For each reported quantity, statistics by name: "estimate", "stderr", "low", "high" and others.
Statistics = dict[str, dict[str, Array]]


class Problem(NamedTuple):
    """Something wrong with a fit: a word for the summary, a message, and the entries it touches.

    `where` is None if it touches them all.
    """

    note: str
    message: str
    where: dict[str, Mask] | None = None


NOT_CONVERGED = Problem(
    "not converged",
    "The optimiser did not converge, so the estimates may be wrong. Try a simpler copula.",
)


class Estimate(Protocol):
    """The unknowns' estimates and their uncertainty."""

    @property
    def description(self) -> str:
        """What the uncertainty is, in a few words."""

    @property
    def specification(self) -> Specification:
        """The model whose unknowns they are."""

    @property
    def point(self) -> Filling:
        """The point estimate."""

    def statistics(self, prob: float) -> Statistics:
        """Estimates, standard errors and central intervals of this probability."""

    def sample(self, rng: np.random.Generator, count: int) -> Filling:
        """Draws from the posterior, or from the estimator's sampling distribution."""
