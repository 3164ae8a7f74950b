"""What every kind of margin can do.

A margin is a *law*, such as ranks or a GEV; or it is `Moved`, and then has a law and a movement.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit, ndtri
from scipy.stats import norm

from bayescop.arrays import Array
from bayescop.margins.gaps import GapLaw
from bayescop.margins.rounding import as_recorded

_TIED_SHARE = 0.1
_HIDDEN_SHARE = 0.015
#: Fewer rows than this may share a value by chance.
LEAST_TIED = 5
#: With more distinct values than this, a column holds counts or measurements, not grades.
MOST_GRADES = 12
HEAVILY_TIED = f"is heavily tied: one value fills at least {_TIED_SHARE:.0%} of it"


def without_gaps(column: Array) -> Array:
    """The values that are present."""
    return np.asarray(column[~np.isnan(column)])


def is_heavily_tied(values: Array) -> bool:
    """Whether so many rows share one value that the column is not continuous."""
    tied = np.unique(values, return_counts=True)[1].max()
    return bool(tied >= max(LEAST_TIED, _TIED_SHARE * len(values)))


def are_ties_slight(values: Array) -> bool:
    """Whether they hide so little of the normal scores' variance that ranks are hardly biased.

    A tenth of the rows at one end hide more. In the middle, as with returns of zero, 30% do.
    """
    shares = np.unique(values, return_counts=True)[1] / len(values)
    heights = norm.pdf(ndtri(np.r_[0, shares.cumsum()].clip(max=1)))
    return bool(1 - np.sum(np.diff(heights) ** 2 / shares) <= _HIDDEN_SHARE)


def ties_mislead(values: Array) -> bool:
    """Whether they are heavy, and bias a fit that takes the column as continuous."""
    return is_heavily_tied(values) and not are_ties_slight(values)


def doubt_about_ties(values: Array) -> str | None:
    """The words for a column whose ties need a margin with cells."""
    if not ties_mislead(values):
        return None
    return f'{HEAVILY_TIED}, which biases a fit that takes it as continuous. Use margins="auto".'


@dataclass(frozen=True, eq=False)
class Margin(ABC):
    """One column's distribution. Probabilities come and go as logits.

    Attributes
    ----------
    sample
        Its independent observations, in the order of the rows and without the gaps.
    """

    #: The name by which users ask for it.
    kind: ClassVar[str]
    #: Whether its scores are the sample's ranks.
    ranked: ClassVar[bool] = False
    least_rows: ClassVar[int] = 10

    sample: Array
    parameters: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def fit(cls, column: Array) -> Self:
        """The margin of a column with its gaps. A ValueError's message completes "Column x ..."."""
        return cls(without_gaps(column))

    @abstractmethod
    def scores(self) -> Array:
        """The sample on the copula scale."""

    @abstractmethod
    def quantile(self, logits: Array) -> Array:
        """Values on the data's scale."""

    @abstractmethod
    def logit(self, value: float) -> float:
        """The logit of the probability of at most this value."""

    @property
    def has_cells(self) -> bool:
        """Whether some of its values may be cells of probability."""
        return False

    @property
    def gap_law(self) -> GapLaw:
        """How its missing values differ from the sample."""
        return GapLaw(*(self.parameters.get(name, 0.0) for name in GapLaw._fields))

    @cached_property
    def law(self) -> Margin:
        """That of what is left of the column, once covariates or its past are allowed for."""
        return self

    def at(self, terms: Array | None = None) -> Self:
        """In rows whose covariates have these terms; by default those of the sample."""
        return self

    def as_recorded(self, values: Array) -> Array:
        """Simulated values, made into ones that the column can have."""
        return as_recorded(values, self.sample)

    def reweighted(self, weights: Array) -> Self:
        """A draw from the margin's own uncertainty, by the Bayesian bootstrap (Rubin, 1981).

        The weights are a standard exponential variable per row, and one more. Columns share them.
        """
        return self

    @property
    def reach(self) -> tuple[float, float]:
        """The values between which it knows the probabilities."""
        return -np.inf, np.inf

    def doubt(self) -> str | None:
        """What speaks against it, if anything, in words that complete "Column x ..."."""
        return None

    def log_density(self, values: Array) -> tuple[Array, Array]:
        """`points` under a distribution that has a density, and that log-density; 0 for a cell."""
        raise ValueError(f"has the margin {self.kind!r}, which has no density.")

    def overall_quantile(self, level_logit: float) -> float:
        """That of a row that is picked at random from those that it is `at`."""
        return float(self.quantile(np.array([level_logit]))[0])

    def paths(self, logits: Array) -> Array:
        """The next rows' values, from logits with a row per path and a column per period."""
        return self.quantile(logits.ravel()).reshape(logits.shape)

    def threshold_at(self, level: float) -> float | None:
        """The whole column's quantile, unless each row is at most that with just this chance."""
        return None

    def points(self, values: Array) -> Array:
        """Outcomes of the next row, with two ends each as in `base.points`."""
        return np.array([[self.logit(value), np.nan] for value in values]).reshape(-1, 2)

    def extended(self, column: Array) -> Self:
        """The same parameters, with rows that follow the sample taken into it."""
        return replace(self, sample=np.r_[self.sample, without_gaps(column)])

    def influence(self, slopes: Array) -> Array | float:
        """Each row's effect, through the parameters, on sums with slopes of (rows, ends, sums)."""
        return 0.0


class Exact(Margin):
    """Data that are on the copula scale already."""

    kind = "uniform"

    def scores(self) -> Array:
        return self.sample

    def quantile(self, logits: Array) -> Array:
        return np.asarray(expit(logits))

    def logit(self, value: float) -> float:
        return float(logit(np.clip(value, 0, 1)))

    def as_recorded(self, values: Array) -> Array:
        return values

    def log_density(self, values: Array) -> tuple[Array, Array]:
        return self.points(values), np.zeros(len(values))

    def doubt(self) -> str | None:
        return doubt_about_ties(self.sample)
