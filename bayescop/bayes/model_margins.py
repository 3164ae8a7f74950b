"""The margins of a `Joint` at one draw, as the library's own margins are asked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayescop.arrays import Array, Indices
from bayescop.base.points import middles
from bayescop.bayes.observed_copula import ObservedCopula, State
from bayescop.margins.base import Exact, Margin, without_gaps
from bayescop.margins.moved import quantile_over_rows


def in_rows(
    function: Callable[..., Array], observed: ObservedCopula, state: State, rows: Indices, x: Array
) -> Array:
    """A function of the copula's whole tables, for rows `x` that take some of its rows in turn."""
    rows = np.resize(rows, len(x)) % observed.margin_rows
    turns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    tables = np.empty((1 + turns.max(initial=0), observed.margin_rows, x.shape[1]))
    tables[:] = x[0]
    tables[turns, rows] = x
    return np.asarray(function(*state, tables)[turns, rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelMargin(Margin):
    """That of a `column`, at some `rows` of the model's data. Its terms are those rows' numbers."""

    kind = "model"
    observed: ObservedCopula
    state: State
    column: int
    rows: Indices

    def at(self, terms: Array | None = None) -> Self:
        rows = np.arange(self.observed.margin_rows)
        return replace(
            self, rows=rows if terms is None or len(rows) == 1 else terms[:, 0].astype(int)
        )

    def _apply(self, function: Callable[..., Array], values: Array) -> Array:
        table = np.repeat(values[:, None], len(self.observed.columns), axis=1)
        return in_rows(function, self.observed, self.state, self.rows, table)[:, self.column]

    @property
    def has_cells(self) -> bool:
        return self.observed.has_cells(self.column)

    def scores(self) -> Array:
        return middles(self.points(self.sample))

    def quantile(self, logits: Array) -> Array:
        return self._apply(self.observed.quantiles, expit(logits))

    def logit(self, value: float) -> Any:
        """One for each row that it is at."""
        return self._apply(self.observed.logits, np.full(len(self.rows), value))

    def points(self, values: Array) -> Array:
        return self._apply(self.observed.points, values)

    def overall_quantile(self, level_logit: float) -> float:
        return quantile_over_rows(self, len(self.rows), level_logit)

    def threshold_at(self, level: float) -> float | None:
        is_plain = self.observed.margin_rows == 1 and not self.has_cells
        return None if is_plain else self.at().overall_quantile(logit(level))

    def as_recorded(self, values: Array) -> Array:
        return values


def margins_of(observed: ObservedCopula, state: State, values: Array) -> list[Margin]:
    """Each column's, with the observed values as its sample. A `Copula` has uniform ones."""
    samples = [np.r_[without_gaps(column), 0.5] for column in values.T]
    if not observed.margins:
        return [*map(Exact, samples)]
    rows = np.arange(observed.margin_rows)
    return [
        ModelMargin(sample, observed=observed, state=state, column=column, rows=rows)
        for column, sample in enumerate(samples)
    ]
