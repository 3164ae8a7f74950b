"""A margin that the user knows, as a frozen distribution of SciPy."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.points import OPEN_END, middles
from bayescop.margins.base import Margin, without_gaps

#: The root of n times the Kolmogorov distance, from which data are far from their distribution.
_MISFIT = 3


def is_frozen(margin: object) -> bool:
    """Whether it is such as ``scipy.stats.norm(0, 1)``."""
    return isinstance(getattr(margin, "dist", None), stats.rv_continuous | stats.rv_discrete)


def is_discrete(margin: object) -> bool:
    """Whether it is such as ``scipy.stats.poisson(2)``."""
    return isinstance(getattr(margin, "dist", None), stats.rv_discrete)


@dataclass(frozen=True, eq=False, kw_only=True)
class Known(Margin):
    """Nothing is estimated. A discrete distribution's values are cells."""

    kind = "known"
    distribution: Any

    @classmethod
    def of(cls, distribution: Any, column: Array) -> Self:
        """The margin of a column, as from `fit`."""
        median = distribution.median()
        if np.ndim(median) or np.isnan(median):
            raise ValueError("has a distribution whose parameters are not single valid numbers.")
        margin = cls(without_gaps(column), distribution=distribution)
        for value in margin.sample[np.isinf(margin.points(margin.sample)[:, 0])][:1]:
            raise ValueError(f"has the value {value:g}, which its given distribution rules out.")
        return margin

    @property
    def has_cells(self) -> bool:
        return is_discrete(self.distribution)

    def scores(self) -> Array:
        return middles(self.points(self.sample)).clip(max=np.nextafter(1, 0))

    def quantile(self, logits: Array) -> Array:
        values = np.empty(logits.shape)
        is_low = logits < 0
        values[is_low] = self.distribution.ppf(expit(logits[is_low]))
        values[~is_low] = self.distribution.isf(expit(-logits[~is_low]))
        return values

    def logit(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self.distribution.logcdf(value) - self.distribution.logsf(value)

    def points(self, values: Array) -> Array:
        if not self.has_cells:
            return np.column_stack([self.logit(values), values * np.nan])
        ends = self.logit(np.column_stack([values - 1e-9 * (1 + abs(values)), values]))
        return np.where(ends[:, :1] < ends[:, 1:], ends.clip(-OPEN_END, OPEN_END), np.inf)

    def log_density(self, values: Array) -> tuple[Array, Array]:
        of_values = np.zeros(len(values)) if self.has_cells else self.distribution.logpdf(values)
        return self.points(values), of_values

    def threshold_at(self, level: float) -> float | None:
        return float(self.distribution.ppf(level)) if self.has_cells else None

    def as_recorded(self, values: Array) -> Array:
        return values

    def doubt(self) -> str | None:
        distinct, counts = np.unique(self.sample, return_counts=True)
        gaps = counts.cumsum() / counts.sum() - self.distribution.cdf(distinct)
        if abs(gaps).max() * np.sqrt(counts.sum()) > _MISFIT:
            return 'is far from its given distribution. Check its units, or use the margin "auto".'
        return None
