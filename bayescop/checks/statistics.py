"""Observed statistics beside their values in replicates."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.notices import listing
from bayescop.options import interval_ends

#: A check fails at a p-value up to the first, and casts doubt on the model up to the second.
FAILING_P = 0.01
DOUBTFUL_P = 0.05


def show_p_value(p_value: float) -> str:
    """As every verdict gives it."""
    return f"(p = {p_value:.2g})"


def about_turned(columns: Sequence[object]) -> list[str]:
    """The sentence that names the turned columns, if there are any."""
    names = listing(map(repr, columns))
    if len(columns) > 1:
        return [f"Columns {names} move against the rest, so they are read upside down"]
    return [f"Column {names} moves against the rest, so it is read upside down"] if columns else []


@contextmanager
def allowing_gaps() -> Iterator[None]:
    """Silence NumPy on statistics that are all NaN, as for a pair that never shares a tail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def monte_carlo_p_value(values: Array) -> Array:
    """The Monte Carlo p-value of the first value, if high ones speak against the model."""
    share = (values >= values[0]).sum(axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    return np.where(np.isnan(values[0]) | np.isnan(values[1:]).all(axis=0), np.nan, share)


def standardised(values: Array) -> Array:
    """In standard deviations from the mean along the first axis; zero where a value is missing."""
    with allowing_gaps():
        spread = np.nanstd(values, axis=0) + 1e-9
        return np.nan_to_num((values - np.nanmean(values, axis=0)) / spread)


class ReplicatedStatistics(NamedTuple):
    """Statistics as (1 + replicates, kind, label); the data's come first."""

    kinds: pd.Index
    labels: pd.Index
    values: Array

    def table(self, prob: float) -> pd.DataFrame:
        """Observed values, the replicates' mean and central interval, and two-sided p-values."""
        observed = self.values[0]
        replicates = self.values[1:]
        ends = interval_ends(prob)
        with allowing_gaps():
            columns = {"observed": observed, "predicted": np.nanmean(replicates, axis=0)}
            columns |= zip(ends, np.nanquantile(replicates, [*ends.values()], axis=0), strict=True)
        sides = [monte_carlo_p_value(side * self.values) for side in (1, -1)]
        columns["p_value"] = np.minimum(2 * np.minimum(*sides), 1)
        blocks = {
            kind: pd.DataFrame({name: x[index] for name, x in columns.items()}, self.labels)
            for index, kind in enumerate(self.kinds)
        }
        return pd.concat(blocks, names=[self.kinds.name])

    def departures(self) -> Array:
        """Each value minus the mean of the other data sets' values."""
        count = np.isfinite(self.values).sum(axis=0)
        with allowing_gaps():
            return np.asarray((self.values - np.nanmean(self.values, axis=0)) * count / (count - 1))
