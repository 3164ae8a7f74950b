"""Joint exceedances, as users write them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from bayescop.arrays import Array, Indices, Mask
from bayescop.margins.arguments import read_limits
from bayescop.margins.base import Margin
from bayescop.margins.scores import Scores
from bayescop.notices import listing


class Event(NamedTuple):
    """Each column's threshold or NaN, and its side: 1 for at most that, and -1 for above it.

    A threshold is a value if it is `on_data`, and otherwise a quantile's level.
    """

    thresholds: Array
    sides: Array
    on_data: Mask

    @classmethod
    def read(
        cls, given: Mapping[str, Any], scores: Scores, scale: str, of_sums: bool = False
    ) -> "Event":
        """All of some conditions, named "...below" or "...above"; perhaps on sums of rows."""
        if scale not in ("quantile", "data"):
            raise ValueError(f"scale must be 'quantile' or 'data', not {scale!r}.")
        on_data = scale == "data"
        columns = scores.u.columns
        tightest = {side: np.full(len(columns), np.nan) for side in (1, -1)}
        for name, value in given.items():
            side = 1 if name.endswith("below") else -1
            own = side * read_limits(value, scores, name, on_data)
            tightest[side] = np.fmin(tightest[side], own)
        below, above = (np.isfinite(tightest[side]) for side in (1, -1))
        if (below & above).any():
            raise ValueError(
                f"Column {listing(map(repr, columns[below & above].tolist()))} has a limit on both "
                "sides. For a band, take the difference of two probabilities."
            )
        thresholds = np.where(above, -tightest[-1], tightest[1])
        event = cls(thresholds, np.where(above, -1, 1), np.full(len(columns), on_data))
        if not (on_data and of_sums):
            event._check(scores.margins if on_data else None, columns)
        if not (on_data or of_sums):
            # A level within an atom is that value, all of whose probability counts as below it.
            for column in event.columns:
                value = scores.margins[column].threshold_at(thresholds[column])
                if value is not None:
                    event.thresholds[column] = value
                    event.on_data[column] = True
        return event

    @property
    def columns(self) -> list[int]:
        """Those with a threshold."""
        return np.flatnonzero(np.isfinite(self.thresholds)).tolist()

    def _check(self, margins: Sequence[Margin] | None, names: pd.Index) -> None:
        """Refuse thresholds whose probabilities are not known; without margins, they are levels."""
        for column in self.columns:
            value = self.thresholds[column]
            name = names.tolist()[column]
            if margins is None and not 0 < value < 1:
                raise ValueError(
                    f"The threshold of column {name!r} is {value:g}, but a quantile's level lies "
                    "between 0 and 1. For values on the data's scale, use scale='data'."
                )
            low, high = margins[column].reach if margins else (0, 1)
            if not low <= value <= high:
                raise ValueError(
                    f"The threshold {value:g} is beyond the data of column {name!r}, {low:g} to "
                    f"{high:g}, where ranks say nothing. Give a quantile's level instead, or fit "
                    'with margins="gev" or "garch"; or with "gpd", of the negative data for lows.'
                )

    def logits(self, margins: Sequence[Margin]) -> Array:
        """The limits that `Structure.cdf` takes with the sides, in each row of any covariates."""
        logits: list[Any] = [np.inf] * len(self.sides)
        for column in self.columns:
            to_logit = margins[column].logit if self.on_data[column] else logit
            logits[column] = self.sides[column] * to_logit(self.thresholds[column])
        return np.column_stack(np.broadcast_arrays(*logits))

    def passes(self, values: Array, thresholds: Array) -> Indices:
        """In each row, how many columns are on their side of thresholds on the values' scale."""
        passed = np.where(self.sides > 0, values <= thresholds, values > thresholds)
        return np.asarray(passed[:, self.columns].sum(axis=1))
