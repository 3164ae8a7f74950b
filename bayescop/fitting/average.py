"""Draws from several fits to the same data, each in its share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices
from bayescop.base.structure import Arguments, Structure
from bayescop.fitting.prospects import OfFit, Prospects
from bayescop.fitting.record import Record
from bayescop.margins.base import Margin

_GOLDEN_RATIO = (1 + 5**0.5) / 2

#: Fits to the same data, with weights that sum to 1.
Weighted = Sequence[tuple[Record, float]]


def share_out(weighted: Weighted, count: int, rng: np.random.Generator) -> Indices:
    """The number of each draw's fit. Any run of draws has nearly the right shares."""
    if len(weighted) == 1:
        return np.zeros(count, int)
    places = (rng.random() + _GOLDEN_RATIO * np.arange(count)) % 1
    return np.searchsorted(np.cumsum([weight for _, weight in weighted[:-1]]), places)


def with_draws(weighted: Weighted, models: Indices) -> list[tuple[Record, int]]:
    """The fits that have any of these draws, and how many."""
    counts = np.bincount(models).tolist()
    return [(record, count) for (record, _), count in zip(weighted, counts, strict=False) if count]


def prospects_of(
    weighted: Weighted,
    count: int,
    covariates: pd.DataFrame | None,
    rng: np.random.Generator,
    margin_count: int | None = None,
) -> Prospects:
    """`OfFit`, for any number of fits."""
    models = share_out(weighted, count, rng)
    parts = [
        OfFit(record, draws, covariates, rng, margin_count and -(-margin_count * draws // count))
        for record, draws in with_draws(weighted, models)
    ]
    return parts[0] if len(parts) == 1 else _OfSeveral(parts, models, margin_count or count)


class _OfSeveral(Prospects):
    """Each draw is one of a part's."""

    def __init__(self, parts: Sequence[Prospects], models: Indices, margin_count: int) -> None:
        self.name = f"{len(parts)} models"
        self.scores, self.whole, self.terms = parts[0].scores, parts[0].whole, parts[0].terms
        self.count, self.margin_count = len(models), margin_count
        self.models = np.unique(models, return_inverse=True)[1]
        self._parts = [parts[model] for model in self.models]
        self._draws = pd.Series(models).groupby(models).cumcount().tolist()
        self._wholes = [part.whole for part in parts]

    @property
    def wholes(self) -> list[Structure]:
        return self._wholes

    def parameters(self, draw: int, terms: Array) -> Arguments:
        return self._parts[draw].parameters(self._draws[draw], terms)

    def margins(self, draw: int) -> list[Margin]:
        return self._parts[draw].margins(self._draws[draw])

    def arguments(self, draw: int, terms: Array) -> Arguments:
        return self._parts[draw].arguments(self._draws[draw], terms)

    def as_reported(self, draw: int, terms: Array) -> tuple[Structure, Arguments]:
        return self._parts[draw].as_reported(self._draws[draw], terms)

    def logits(
        self, draw: int, terms: Array, rng: np.random.Generator, paths: int, periods: int
    ) -> Array:
        return self._parts[draw].logits(self._draws[draw], terms, rng, paths, periods)

    def given_factor(
        self, draw: int, terms: Array, rng: np.random.Generator, factor: Array
    ) -> Array:
        return self._parts[draw].given_factor(self._draws[draw], terms, rng, factor)
