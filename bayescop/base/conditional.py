"""Draws of a structure's latent factors and of its missing variables, given what is known.

Any structure with a density can be drawn one variable after another. One that knows a quicker way
says so by the class that it derives from.

Factors come as a matrix of logits, outermost first, with NaN for those that are not known. A factor
is known in all rows or in none.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.base.cells import draw_cells
from bayescop.base.parts import density_of
from bayescop.base.points import cells_of, from_ends, gaps_of, inner_ends
from bayescop.base.structure import Arguments, Structure, take_rows
from bayescop.quadrature.grid import Grid, locate_mass
from bayescop.quadrature.nodes import PosteriorRule
from bayescop.threads import chunks

#: The error that a double integral may aim at, where it only gives the chances of draws.
_TOLERANCE = 1e-3
_CHUNK = 80_000


class KnownValues(NamedTuple):
    """A structure, and what is known in each of some rows."""

    structure: Structure
    arguments: Arguments
    points: Array
    factors: Array

    @classmethod
    def of(cls, structure: Structure, arguments: Arguments, points: Array) -> "KnownValues":
        """With no factor known."""
        factors = np.full((len(points), len(structure.factor_columns)), np.nan)
        return cls(structure, arguments, points, factors)

    def rows(self, rows: Indices) -> "KnownValues":
        """Some rows, which may repeat."""
        arguments = take_rows(self.arguments, rows)
        return KnownValues(self.structure, arguments, self.points[rows], self.factors[rows])

    def repeated(self, copies: int) -> "KnownValues":
        """Each row so many times."""
        return self.rows(np.arange(len(self.points)).repeat(copies))

    @property
    def reach(self) -> Array:
        """Each row's most extreme logit."""
        logits = np.hstack([inner_ends(self.points), np.nan_to_num(self.factors)])
        return np.asarray(abs(logits).max(axis=1))


class Completed(NamedTuple):
    """Draws of all variables and factors. Of the variables, only those that were gaps are right."""

    logits: Array
    factors: Array


class DrawsGivenOne(Structure):
    """A structure that is quick to draw given one variable, as rare events need it."""

    @property
    def has_rule(self) -> bool:
        """Whether this holds of its parts too, if it is made of other structures."""
        return True

    @abstractmethod
    def given_one(
        self,
        rng: np.random.Generator,
        column: int,
        logits: Array,
        arguments: Arguments,
        copies: int,
    ) -> Array:
        """So many rows for each of one variable's logits. That column is to be ignored."""


class DrawsGivenAny(DrawsGivenOne):
    """A structure with a rule of its own to draw any variables given the others."""

    @abstractmethod
    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        """`complete`, for rows that have cells only if the structure `takes_cells`."""

    def given_one(
        self,
        rng: np.random.Generator,
        column: int,
        logits: Array,
        arguments: Arguments,
        copies: int,
    ) -> Array:
        points = np.full((len(logits), self.dim), np.nan)
        points[:, column] = logits
        return complete(rng, KnownValues.of(self, arguments, points), copies).logits

    def with_factors(self, arguments: Arguments) -> tuple[Structure, Arguments]:
        """The copula of the variables and then the factors, with its arguments."""
        raise ValueError("This copula takes given factors only alone, or with continuous values.")

    def log_density_with_factors(self, known: KnownValues) -> Array:
        """That of the variables and the factors that are known."""
        structure, arguments = self.with_factors(known.arguments)
        return structure.log_density(np.hstack([known.points, known.factors]), arguments, ()).value


class GivenFactor(NamedTuple):
    """Given the outermost factor: its links' log-density, what is left, and the way back."""

    value: Array
    rest: KnownValues
    undo: Callable[[Array], Array]


class FactorByFactor(DrawsGivenAny):
    """A structure that is drawn from its outermost factor inwards."""

    @abstractmethod
    def factor_posterior(self, logits: Array, arguments: Arguments) -> PosteriorRule:
        """That of the outermost factors, in each row."""

    @abstractmethod
    def given_first_factor(self, known: KnownValues, v: Array) -> GivenFactor:
        """For a logit of that factor in each row."""

    @property
    def has_rule(self) -> bool:
        return not self.traits.why_no_density

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        repeated = known.repeated(copies)
        if np.isnan(known.factors[:, 0]).all():
            drawn = self._draw_outermost(rng, known, copies)
            repeated.factors[:, : drawn.shape[1]] = drawn
        v = repeated.factors[:, 0]
        given = self.given_first_factor(repeated, v)
        logits, factors = complete(rng, given.rest)
        return Completed(given.undo(logits), np.column_stack([v, factors]))

    def log_density_with_factors(self, known: KnownValues) -> Array:
        if np.isnan(known.factors[:, 0]).all():
            return self._grid_of_first_factor(np.random.default_rng(0), known).log_total
        return self._log_density_at(known, known.factors[:, 0])

    def _log_density_at(self, known: KnownValues, v: Array) -> Array:
        given = self.given_first_factor(known, v)
        return given.value + log_density_of_known(given.rest)

    def _grid_of_first_factor(self, rng: np.random.Generator, known: KnownValues) -> Grid:
        def height(rows: Indices, v: Array) -> Array:
            return self._log_density_at(known.rows(rows), v)

        return locate_mass(height, known.reach, rng)

    def _draw_outermost(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Array:
        """The first factors, as columns. If none is known, the density's own integral has them."""
        if not np.isnan(known.factors).all():
            return self._grid_of_first_factor(rng, known).draw(rng, copies)[:, None]
        structure = self.loosened(_TOLERANCE) if self.traits.depth == 2 else self
        assert isinstance(structure, FactorByFactor)
        logits, _ = structure.factor_posterior(known.points, known.arguments)(copies, rng)
        return logits.T.reshape(-1, len(logits))


def draws_given_one(structure: Structure) -> bool:
    """Whether it has `given_one`, and that is quick."""
    return isinstance(structure, DrawsGivenOne) and structure.has_rule


def complete(rng: np.random.Generator, known: KnownValues, copies: int = 1) -> Completed:
    """For each row, so many draws of what is not known."""
    structure = known.structure
    if known.points.ndim == 3 and (structure.traits.kinked or not structure.traits.takes_cells):
        points = _within_cells(rng, known, copies)
        return complete(rng, known.repeated(copies)._replace(points=points))
    if isinstance(structure, DrawsGivenAny):
        return structure.draw_unknown(rng, known, copies)
    return _one_by_one(rng, known.repeated(copies))


def log_density_of_known(known: KnownValues) -> Array:
    """That of all the variables and factors that are known."""
    if np.isnan(known.factors).all():
        return density_of(known.structure, known.points, known.arguments, ()).value
    assert isinstance(known.structure, DrawsGivenAny)
    return known.structure.log_density_with_factors(known)


def _within_cells(rng: np.random.Generator, known: KnownValues, copies: int) -> Array:
    """The known logits, with a point drawn in each cell."""
    structure, arguments, points, factors = known
    if cells_of(points).any() and structure.traits.kinked:
        raise ValueError("This copula cannot draw given censored or ordinal values.")
    if cells_of(points).any() and not np.isnan(factors).all():
        assert isinstance(structure, DrawsGivenAny)
        structure, arguments = structure.with_factors(arguments)
        points = np.hstack([points, from_ends([factors, factors * np.nan])])
    return draw_cells(structure, rng, points, arguments, copies)[:, : known.structure.dim]


def _one_by_one(rng: np.random.Generator, known: KnownValues) -> Completed:
    """Each missing variable from its density given the others so far."""
    known = known._replace(points=known.points.copy())

    def height(lacking: KnownValues, column: int, rows: Indices, logits: Array) -> Array:
        trial = lacking.rows(rows)
        trial.points[:, column] = logits
        return log_density_of_known(trial)

    for column, is_gap in enumerate(gaps_of(known.points).T):
        if is_gap.any():
            lacking = known.rows(np.flatnonzero(is_gap))
            grid = locate_mass(partial(height, lacking, column), lacking.reach, rng)
            known.points[is_gap, column] = grid.draw(rng, 1)
    return Completed(known.points, known.factors)


def complete_in_chunks(rng: np.random.Generator, known: KnownValues, copies: int) -> Array:
    """`complete`, as (rows, copies, the variables and then the factors)."""
    rows, dim = known.points.shape[:2]
    found = np.empty((rows, copies, dim + known.factors.shape[1]))
    for at in chunks(rows, _CHUNK / (dim * copies)):
        drawn = complete(rng, known.rows(np.arange(rows)[at]), copies)
        found[at] = np.hstack(drawn).reshape(found[at].shape)
    return found
