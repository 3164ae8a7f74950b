"""Pairs' cross-tables, which suit grades and categories where a measure of the tails cannot."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices
from bayescop.base.axes import flat_labels
from bayescop.checks.statistics import ReplicatedStatistics, monte_carlo_p_value, standardised
from bayescop.margins.base import without_gaps
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.scores import Scores
from bayescop.notices import listing

#: A column with more different values than this is cut at its quartiles.
_MOST_CLASSES = 8


class Classes:
    """Each column's categories, grades or quartiles. Pairs are those with an ordinal margin."""

    def __init__(self, scores: Scores, observed: Array) -> None:
        """`observed` are the scores that are checked, which replicates deal out anew."""
        self._coding = coding = scores.coding
        self._cuts = [_cuts(without_gaps(column)) for column in observed.T]
        values = scores.frame(np.nan_to_num(scores.table.values))
        is_shown = scores.present & ~np.isnan(observed)
        self.labels = list[pd.Index]()
        for column, j in enumerate(coding.firsts):
            if column in coding.questioned:
                self.labels.append(coding.questioned[column].categories)
                continue
            order = np.argsort(observed[is_shown[:, j], j])
            numbers = np.searchsorted(self._cuts[j], observed[is_shown[:, j], j][order])
            ordered = values.iloc[is_shown[:, j], column].iloc[order].groupby(numbers)
            ranges = ordered.agg(["first", "last"]).reindex(range(len(self._cuts[j]) + 1))
            self.labels.append(pd.Index([_range(*ends) for ends in ranges.to_numpy().tolist()]))
        self.names = flat_labels(coding.columns)
        self.discrete = np.flatnonzero(
            [isinstance(scores.margins[j], Ordinal) for j in coding.firsts]
        )
        self.owners = np.arange(len(self.names)).repeat(list(map(len, self.labels)))
        self.row_owners = self.owners[np.isin(self.owners, self.discrete)]
        self._if_independent = self._given_totals(self._plain_counts(observed))

    def counts(self, scores: Array) -> Array:
        """Rows in both of two classes, as (the discrete columns' classes, all classes).

        Each table is moved to the data's totals, so that only dependence makes it differ.
        """
        counts = self._plain_counts(scores)
        return counts - self._given_totals(counts) + self._if_independent

    def by_pair(self, values: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
        """The sums over each column's classes, along one or both axes of `counts`."""
        for axis in axes:
            owners = self.owners if axis == -1 else self.row_owners
            values = np.add.reduceat(values, np.unique(owners, return_index=True)[1], axis=axis)
        return values

    def _given_totals(self, counts: Array) -> Array:
        rows = np.searchsorted(self.discrete, self.row_owners)
        shares = self.by_pair(counts, (-2,)) / self.by_pair(counts).clip(min=1)[:, self.owners]
        return np.asarray(self.by_pair(counts, (-1,))[:, self.owners] * shares[rows])

    def _plain_counts(self, scores: Array) -> Array:
        numbers = np.array(list(map(np.searchsorted, self._cuts, scores.T))).T + 0 * scores
        places = numbers[:, self._coding.firsts]
        for column, nominal in self._coding.questioned.items():
            places[:, column] = nominal.places(numbers[:, self._coding.owners == column])
        within = np.concatenate([np.arange(len(labels)) for labels in self.labels])
        members = (places[:, self.owners] == within).astype(np.float32)
        return np.asarray(members[:, np.isin(self.owners, self.discrete)].T @ members)


def _cuts(scores: Array) -> Array:
    """Half way between classes. Ties stay together."""
    distinct = np.unique(scores)
    between = (distinct[1:] + distinct[:-1]) / 2
    if len(distinct) <= _MOST_CLASSES:
        return np.asarray(between)
    below = np.searchsorted(np.sort(scores), between) / len(scores)
    return np.unique(between[abs(below[:, None] - [0.25, 0.5, 0.75]).argmin(axis=0)])


def _range(first: Any, last: Any) -> Any:
    ends = [f"{end:.4g}" if isinstance(end, float) else end for end in (first, last)]
    return ends[0] if first == last else "{} to {}".format(*ends)


class CrossTables(NamedTuple):
    """`Classes.counts` of the data, and then of each replicate."""

    classes: Classes
    counts: Array

    @property
    def _pairs(self) -> tuple[Indices, Indices]:
        """Each one's place among the discrete columns, and its other column."""
        discrete = self.classes.discrete
        columns = np.arange(len(self.classes.names))
        places, others = np.nonzero((discrete[:, None] < columns) | ~np.isin(columns, discrete))
        return places, others

    def discrepancies(self) -> Array:
        """Pearson's statistic against the mean table, as (data sets, pairs)."""
        expected = self.counts.mean(axis=0)
        terms = (self.counts - expected) ** 2 / (abs(expected) + 1)
        return np.asarray(self.classes.by_pair(terms)[:, *self._pairs])

    def misfits(self) -> Array:
        """For each data set, that of all pairs or of its worst, in standard deviations."""
        each = standardised(np.sqrt(self.discrepancies()))
        return np.asarray(standardised(np.c_[each.mean(axis=1), each.max(axis=1)]).max(axis=1))

    def summary(self) -> pd.DataFrame:
        """That of `TailCheck.cross_tables`."""
        discrepancies = self.discrepancies()
        places, others = self._pairs
        sides = np.sort([self.classes.discrete[places], others], axis=0)
        names = [[self.classes.names[column] for column in side] for side in sides]
        table = {
            "observed": discrepancies[0],
            "predicted": discrepancies[1:].mean(axis=0),
            "z": standardised(np.sqrt(discrepancies))[0],
            "p_value": monte_carlo_p_value(discrepancies),
        }
        index = pd.MultiIndex.from_arrays(names, names=["first", "second"])
        return pd.DataFrame(table, index)

    def of_pair(self, first: Any, second: Any) -> ReplicatedStatistics:
        """One pair's counts."""
        names = self.classes.names
        for name in first, second:
            if name not in names:
                raise ValueError(f"There is no column {name!r} among {listing(map(repr, names))}.")
        i, j = names.index(first), names.index(second)
        if i in self.classes.discrete:
            counts = self.counts[:, self.classes.row_owners == i][..., self.classes.owners == j]
        elif j in self.classes.discrete:
            counts = self.of_pair(second, first).values.mT
        else:
            raise ValueError(
                f"Neither {first!r} nor {second!r} holds grades, counts or categories."
            )
        labels = self.classes.labels
        return ReplicatedStatistics(
            labels[i].rename(first), labels[j].rename(second), counts.clip(0)
        )
