"""What every kind of margin can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from bayescop.kernels.formula import Array


@dataclass(frozen=True, eq=False)
class Margin(ABC):
    """One column's distribution. Probabilities come and go as logits.

    Attributes
    ----------
    sample
        Its independent observations, in the order of the rows.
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

    def influence(self, slopes: Array) -> Array | float:
        """Each row's effect, through the parameters, on a sum with these slopes in the logits."""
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
