"""Draws of a structure's latent factors and of its missing variables, given what is known.

Factors come as a matrix of logits, outermost first, with NaN for those that are not known. A factor
is known in all rows or in none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescop.copulas.elliptical.structure import EllipticalFactor
from bayescop.copulas.layered import Layered
from bayescop.copulas.one_factor import OneFactor
from bayescop.copulas.product import Product
from bayescop.copulas.two_levels import TwoLevels
from bayescop.core.parts import Part, density_of
from bayescop.core.points import gaps_of, inner_ends
from bayescop.core.structure import Arguments, Structure, take_rows
from bayescop.families.elliptical import Elliptical, complete_elliptical
from bayescop.kernels.factor_integral import Indices
from bayescop.kernels.formula import Array
from bayescop.kernels.nodes import Nodes
from bayescop.kernels.zoom import Grid, zoom


def factor_columns(structure: Structure) -> list[tuple[int, ...]]:
    """For each latent factor, the columns that depend on it directly or through a group's."""
    everyone = tuple(range(structure.dim))
    match structure:
        case OneFactor():
            return [everyone]
        case EllipticalFactor():
            return [everyone] * structure.factors
        case TwoLevels():
            return [everyone, *structure.members]
        case Layered():
            return [tie.on for tie in structure.ties] + factor_columns(structure.inner)
        case Product():
            return [
                tuple(part.columns[column] for column in own)
                for part in structure.parts
                for own in factor_columns(part.structure)
            ]
    return []


class Known(NamedTuple):
    """A structure, and what is known in each of some rows."""

    structure: Structure
    arguments: Arguments
    points: Array
    factors: Array

    def rows(self, rows: Indices) -> "Known":
        """Some rows, which may repeat."""
        arguments = take_rows(self.arguments, rows)
        return Known(self.structure, arguments, self.points[rows], self.factors[rows])

    def parts(self) -> list[tuple[Part, "Known"]]:
        """Those of a product."""
        assert isinstance(self.structure, Product)
        parts, found, start = self.structure.parts, [], 0
        for part in parts:
            stop = start + len(factor_columns(part.structure))
            points, factors = self.points[:, part.columns], self.factors[:, start:stop]
            found.append((part, Known(part.structure, part.own(self.arguments), points, factors)))
            start = stop
        return found


class _Peeled(NamedTuple):
    """Given the outermost factor: its links' log-density, what is left, and the way back."""

    value: Array
    rest: Known
    undo: Callable[[Array], Array]


def _peel(known: Known, v: Array) -> _Peeled:
    structure, arguments, points, factors = known
    column, count = v[:, None], len(v)
    if isinstance(structure, OneFactor):
        links = structure.links
        rest = Known(
            Product(structure.dim, ()), [], np.full(points.shape[:2], np.nan), factors[:, 1:]
        )
        value = links.observe(points, column, arguments, ())[0].sum(axis=1)
        return _Peeled(value, rest, lambda w: links.inverse(w, column, arguments))
    if isinstance(structure, TwoLevels):
        extended, joined = structure.given_root(points, arguments, v)
        rest = Known(structure.groups, joined, extended, factors[:, 1:])
        return _Peeled(np.zeros(count), rest, lambda w: w[:, : structure.dim])
    assert isinstance(structure, Layered)
    first, *others = structure.ties
    if others:
        structure = Layered(
            (first,), replace(structure, ties=tuple(others)), (), structure.tolerance
        )
    value, w, inner = structure.given(points, arguments, Nodes(np.arange(count), column))
    rest = Known(structure.inner, inner, w, factors[:, 1:])
    return _Peeled(value, rest, lambda w: structure.undo(w, [column], arguments))


@dataclass(frozen=True)
class Completer:
    """Draws what is not known, one factor or variable after another."""

    rng: np.random.Generator

    def complete(self, known: Known, copies: int = 1) -> tuple[Array, Array]:
        """For each row, so many draws of the variables and of all factors.

        Only the variables that are missing come out right; the others are to be ignored.
        """
        structure, repeated = (
            known.structure,
            known.rows(np.arange(len(known.points)).repeat(copies)),
        )
        if isinstance(structure, Elliptical):
            return self._elliptical(structure, repeated)
        if isinstance(structure, Product):
            logits = self.rng.logistic(size=repeated.points.shape[:2])
            each = [repeated.factors[:, :0]]
            for part, own in known.parts():
                logits[:, part.columns], drawn = self.complete(own, copies)
                each.append(drawn)
            return logits, np.hstack(each)
        if not factor_columns(structure):
            return self._one_by_one(repeated), repeated.factors
        v = repeated.factors[:, 0]
        v = self._outermost(known).draw(self.rng, copies) if np.isnan(v).all() else v
        peeled = _peel(repeated, v)
        logits, factors = self.complete(peeled.rest)
        return peeled.undo(logits), np.column_stack([v, factors])

    def _log_density(self, known: Known) -> Array:
        """That of all that is known."""
        if np.isnan(known.factors).all():
            return density_of(known.structure, known.points, known.arguments, ()).value
        if isinstance(known.structure, EllipticalFactor):
            structure, arguments = known.structure.with_factors(known.arguments)
            return structure.log_density(
                np.hstack([known.points, known.factors]), arguments, ()
            ).value
        if isinstance(known.structure, Product):
            value, points = np.zeros(len(known.points)), known.points.copy()
            for part, own in known.parts():
                value += self._log_density(own)
                points[:, part.columns] = np.nan
            return value + density_of(Product(known.structure.dim, ()), points, [], ()).value
        if np.isnan(known.factors[:, 0]).all():
            return self._outermost(known).log_total
        return self._given(known, known.factors[:, 0])

    def _given(self, known: Known, v: Array) -> Array:
        peeled = _peel(known, v)
        return peeled.value + self._log_density(peeled.rest)

    def _outermost(self, known: Known) -> Grid:
        return zoom(lambda rows, v: self._given(known.rows(rows), v), _reach(known), self.rng)

    def _elliptical(self, structure: Elliptical, known: Known) -> tuple[Array, Array]:
        dim, arguments = structure.dim, known.arguments
        if isinstance(structure, EllipticalFactor):
            structure, arguments = structure.with_factors(arguments)
        logits = np.hstack([known.points, known.factors])
        logits = complete_elliptical(self.rng, logits, *arguments)
        return logits[:, :dim], logits[:, dim:]

    def _one_by_one(self, known: Known) -> Array:
        """Each missing variable from its density given the others so far."""
        known = known._replace(points=known.points.copy())
        for column, missing in enumerate(gaps_of(known.points).T):
            if (rows := np.flatnonzero(missing)).size:

                def height(
                    at: Indices, x: Array, column: int = column, rows: Indices = rows
                ) -> Array:
                    own = known.rows(rows[at])
                    own.points[:, column] = x
                    return self._log_density(own)

                known.points[rows, column] = zoom(height, _reach(known)[rows], self.rng).draw(
                    self.rng, 1
                )
        return known.points


def _reach(known: Known) -> Array:
    return np.asarray(
        abs(np.hstack([inner_ends(known.points), np.nan_to_num(known.factors)])).max(1)
    )
