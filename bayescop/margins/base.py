"""What every kind of margin can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from bayescop.arrays import Array

_TIED_SHARE = 0.1
_LEAST_TIED = 5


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
    def fit(cls, values: Array) -> Self:
        """The margin of a column. A ValueError's message completes "Column x ..."."""
        return cls(values)

    @abstractmethod
    def scores(self) -> Array:
        """The sample on the copula scale."""

    @abstractmethod
    def quantile(self, logits: Array) -> Array:
        """Values on the data's scale."""

    @abstractmethod
    def logit(self, value: float) -> float:
        """The logit of the probability of at most this value."""

    def as_exact(self) -> Margin:
        """A margin with the same scores, as if it had not been estimated."""
        return Exact(self.scores())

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
        tied = np.unique(self.sample, return_counts=True)[1].max()
        if tied < max(_LEAST_TIED, _TIED_SHARE * len(self.sample)):
            return None
        return (
            f"is heavily tied: one value fills at least {_TIED_SHARE:.0%} of it, which biases a "
            'fit that takes it as continuous. Give it the margin "ordinal".'
        )

    def points(self, values: Array) -> Array:
        """New observations that follow the sample, with two ends each as in `base.points`."""
        return np.array([[self.logit(value), np.nan] for value in values]).reshape(-1, 2)

    def history(self) -> tuple[Array, Array, Array]:
        """The data; and the shift and factor that take a `quantile` to each row, and one more."""
        return self.sample, np.zeros(len(self.sample) + 1), np.ones(len(self.sample) + 1)

    def influence(self, slopes: Array) -> Array | float:
        """Each row's effect, through the parameters, on sums with these slopes in the logits."""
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
