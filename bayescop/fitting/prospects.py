"""Draws of a copula and its margins, for the rows to come: of a fit, a PyMC model, or numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.conditional import KnownValues, complete_in_chunks
from bayescop.base.copula import BaseCopula, resolve_columns, specify
from bayescop.base.specification import one_by_one
from bayescop.base.structure import Arguments, Structure, in_turn, take_rows
from bayescop.bayes.model_margins import in_rows, margins_of
from bayescop.bayes.observed_copula import ObservedCopula
from bayescop.fitting.margins_in_step import MarginsInStep
from bayescop.fitting.new_rows import Rows
from bayescop.fitting.record import Record
from bayescop.margins.base import Exact, Margin
from bayescop.margins.draws import MarginDraws
from bayescop.margins.known import Known, is_frozen
from bayescop.margins.scores import Scores, naming, to_paths


class Prospects(ABC):
    """Its methods take a draw's number, and the terms of some rows or of one for all.

    Attributes
    ----------
    scores
        They name the columns, and have the typical margins.
    whole
        The structure. If it is serial, the rows follow those of the scores.
    terms
        Those of the rows that were asked about.
    count, margin_count
        The number of draws; and how many of them differ in their margins, in turn.
    """

    name: str
    scores: Scores
    whole: Structure
    terms: Array
    count: int
    margin_count: int
    #: Whether the draws differ.
    is_in_doubt = True

    @property
    def wholes(self) -> list[Structure]:
        """The structures of all its models. The first is `whole`."""
        return [self.whole]

    @cached_property
    def models(self) -> Indices:
        """Each draw's number among those."""
        return np.zeros(self.count, int)

    @abstractmethod
    def parameters(self, draw: int, terms: Array) -> Arguments:
        """The arguments of the draw's structure."""

    @abstractmethod
    def margins(self, draw: int) -> list[Margin]:
        """They are yet to be put `at` any terms."""

    @cached_property
    def next_row(self) -> Rows:
        """Its place in a series."""
        return Rows.after(self.scores)

    @cached_property
    def _filtered(self) -> dict[int, Arguments]:
        return {}

    def arguments(self, draw: int, terms: Array) -> Arguments:
        """Those of `Structure.of_one_row`."""
        if not self.whole.traits.is_serial:
            return self.parameters(draw, terms)
        if draw not in self._filtered:
            self._filtered[draw] = self.next_row.given_past(
                self.whole, self.parameters(draw, terms)
            )
        return self._filtered[draw]

    def as_reported(self, draw: int, terms: Array) -> tuple[Structure, Arguments]:
        """The same with their structure, and with the factors turned as they are reported."""
        return self.whole.of_one_row, self.arguments(draw, terms)

    def logits(
        self, draw: int, terms: Array, rng: np.random.Generator, paths: int, periods: int
    ) -> Array:
        """As (periods, paths, variables). The terms are the periods', or for one the paths'."""
        if periods == 1:
            arguments = in_turn(self.arguments(draw, terms), paths)
            return self.whole.of_one_row.simulate(rng, paths, arguments)[None]
        arguments = take_rows(self.parameters(draw, terms), np.arange(periods).repeat(paths))
        series = self.next_row.series if self.whole.traits.is_serial else np.zeros(0)
        return self.whole.simulate_after(rng, series, arguments, paths, periods)

    def given_factor(
        self, draw: int, terms: Array, rng: np.random.Generator, factor: Array
    ) -> Array:
        """The same for one period, with a path at each of some logits of the first factor."""
        structure, dim = self.whole.of_one_row, self.whole.dim
        arguments = in_turn(self.arguments(draw, terms), len(factor))
        known = KnownValues.of(structure, arguments, np.full((len(factor), dim), np.nan))
        known.factors[:, 0] = factor
        return complete_in_chunks(rng, known, 1)[None, :, 0, :dim]

    def values(self, draw: int, terms: Array, logits: Array, wanted: Mask) -> Array:
        """From such logits, the wanted columns' values as (paths, periods, columns)."""
        return to_paths([margin.at(terms) for margin in self.margins(draw)], logits, wanted)


class OfFit(Prospects):
    """Its margins are drawn in step with its copula; or, if their number is given, apart."""

    def __init__(
        self,
        record: Record,
        count: int,
        covariates: pd.DataFrame | None,
        rng: np.random.Generator,
        margin_count: int | None = None,
    ) -> None:
        self.name = repr(record.copula)
        self.scores = record.scores
        self._specification = record.specification
        self.whole = self._specification.structure
        self.terms = record.scores.terms_of(covariates)
        self.count = count
        self.margin_count = margin_count or count
        draws = record.estimate.sample(rng, count)
        self._draws = one_by_one(draws, count)
        self._margins: Callable[[int], list[Margin]]
        if margin_count:
            self._margins = [*MarginDraws(record.scores).in_pairs(rng, margin_count)].__getitem__
        else:
            self._margins = MarginsInStep(record, draws, rng.integers(2**63, size=count))

    def parameters(self, draw: int, terms: Array) -> Arguments:
        return self._specification.at(terms).matrices(self._draws[draw])

    def margins(self, draw: int) -> list[Margin]:
        return self._margins(draw % self.margin_count)

    def as_reported(self, draw: int, terms: Array) -> tuple[Structure, Arguments]:
        rows = self.next_row._replace(terms=terms)
        return rows.as_reported(self._specification, self._draws[draw])


class OfModel(Prospects):
    """The rows are those of the model's current data, and their terms are their numbers."""

    def __init__(self, observed: ObservedCopula, count: int, rng: np.random.Generator) -> None:
        self.name = f"the model's {observed.name!r}"
        self.whole = observed.structure
        self.count = self.margin_count = count
        self._observed = observed
        self._values = observed.values
        self._states = observed.states(rng, count)
        typical = observed.typical_state
        rows = max([observed.margin_rows, *map(len, observed.arguments(typical))])
        self.terms = np.arange(rows, dtype=float)[:, None]
        # Other data may have been set for other rows than the observed ones.
        is_serial = self.whole.traits.is_serial
        u = (
            observed.scores(rng)
            if is_serial
            else pd.DataFrame(columns=observed.columns, dtype=float)
        )
        self.scores = Scores(u, tuple(margins_of(observed, typical, self._values)), {})

    def parameters(self, draw: int, terms: Array) -> Arguments:
        return take_rows(self._observed.arguments(self._states[draw]), terms[:, 0].astype(int))

    def margins(self, draw: int) -> list[Margin]:
        return margins_of(self._observed, self._states[draw], self._values)

    def values(self, draw: int, terms: Array, logits: Array, wanted: Mask) -> Array:
        """One call gives all columns."""
        paths = expit(logits.swapaxes(0, 1))
        observed = self._observed
        if observed.margins and paths.size:
            u = paths.reshape(-1, paths.shape[2])
            found = in_rows(
                observed.quantiles, observed, self._states[draw], terms[:, 0].astype(int), u
            )
            paths = found.reshape(paths.shape)
        return np.asarray(paths[..., wanted])


class OfNumbers(Prospects):
    """A copula without unknowns, and frozen distributions or None. All draws are the same."""

    is_in_doubt = False

    def __init__(self, copula: BaseCopula, margins: Any, count: int) -> None:
        if isinstance(margins, Mapping | pd.Series):
            columns, margins = pd.Index(list(margins.keys())), [x for _, x in margins.items()]
            copula = resolve_columns(copula, pd.DataFrame(columns=columns))
        else:
            width = (
                len(margins)
                if isinstance(margins, Sequence)
                else specify(copula, None).structure.dim
            )
            columns = pd.RangeIndex(width)
            margins = margins if isinstance(margins, Sequence) else [margins] * width
        self.name = repr(copula)
        self.whole, self._arguments = arguments_of(copula, len(columns))
        self.terms = np.arange(max(map(len, self._arguments), default=1), dtype=float)[:, None]
        self.count = self.margin_count = count
        each = tuple(map(_given_margin, columns, margins))
        self.scores = Scores(pd.DataFrame(columns=columns, dtype=float), each, {})

    def parameters(self, draw: int, terms: Array) -> Arguments:
        return take_rows(self._arguments, terms[:, 0].astype(int))

    def margins(self, draw: int) -> list[Margin]:
        return list(self.scores.margins)


def arguments_of(copula: BaseCopula, dim: int) -> tuple[Structure, Arguments]:
    """Those of a copula with numbers, after its structure."""
    structure, arguments = copula._frozen(dim)
    return structure, [np.atleast_2d(argument) for argument in arguments]


def _given_margin(name: object, distribution: Any) -> Margin:
    if distribution is None:
        return Exact(np.zeros(0))
    if not is_frozen(distribution):
        raise TypeError(
            "margins takes frozen distributions, such as scipy.stats.norm(0, 1), "
            f"not {distribution!r}."
        )
    with naming(name):
        return Known.of(distribution, np.zeros(0))
