"""Draws of a structure's latent factors and of its missing variables, given what is known.

Factors come as a matrix of logits, outermost first, with NaN for those that are not known. A factor
is known in all rows or in none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.base.cells import draw_cells
from bayescop.base.parts import density_of
from bayescop.base.points import cells_of, from_ends, gaps_of, inner_ends
from bayescop.base.structure import Arguments, Part, Structure, take_rows
from bayescop.copulas.building_blocks.one_factor import OneFactor
from bayescop.copulas.building_blocks.product import Product
from bayescop.copulas.building_blocks.survival import Survival
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.copulas.elliptical.skewed import SkewedT
from bayescop.copulas.elliptical.structure import EllipticalFactor
from bayescop.copulas.factor.layered import Layered
from bayescop.copulas.mixture import Mixture, choose_regimes
from bayescop.copulas.nested_factor.structure import NestedFactors
from bayescop.copulas.spatial.structure import Spatial
from bayescop.families.independence import Independent
from bayescop.families.multivariate.elliptical import Elliptical, complete_elliptical
from bayescop.quadrature.grid import Grid, locate_mass
from bayescop.quadrature.nodes import Nodes

#: The error that a double integral may aim at, where it only gives the chances of draws.
_TOLERANCE = 1e-3


def factor_columns(structure: Structure) -> list[tuple[int, ...]]:
    """For each latent factor, the columns that depend on it directly or through a group's."""
    everyone = tuple(range(structure.dim))
    match structure:
        case OneFactor():
            return [everyone]
        case EllipticalFactor():
            return [everyone] * structure.factors
        case SkewedT():
            return factor_columns(structure.symmetric)
        case ScoreDriven():
            return factor_columns(structure.static)
        case NestedFactors():
            return [everyone, *structure.members]
        case Layered():
            return [layer.on for layer in structure.layers] + factor_columns(structure.inner)
        case Product():
            return [
                tuple(part.columns[column] for column in own)
                for part in structure.parts
                for own in factor_columns(part.structure)
            ]
    return []


class KnownValues(NamedTuple):
    """A structure, and what is known in each of some rows."""

    structure: Structure
    arguments: Arguments
    points: Array
    factors: Array

    @classmethod
    def of(cls, structure: Structure, arguments: Arguments, points: Array) -> "KnownValues":
        """With no factor known."""
        factors = np.full((len(points), len(factor_columns(structure))), np.nan)
        return cls(structure, arguments, points, factors)

    def rows(self, rows: Indices) -> "KnownValues":
        """Some rows, which may repeat."""
        arguments = take_rows(self.arguments, rows)
        return KnownValues(self.structure, arguments, self.points[rows], self.factors[rows])

    def parts(self) -> list[tuple[Part, "KnownValues"]]:
        """Those of a product."""
        assert isinstance(self.structure, Product)
        parts = self.structure.parts
        found = []
        start = 0
        for part in parts:
            stop = start + len(factor_columns(part.structure))
            points = self.points[:, part.columns]
            factors = self.factors[:, start:stop]
            found.append(
                (part, KnownValues(part.structure, part.own(self.arguments), points, factors))
            )
            start = stop
        return found


class _GivenFactor(NamedTuple):
    """Given the outermost factor: its links' log-density, what is left, and the way back."""

    value: Array
    rest: KnownValues
    undo: Callable[[Array], Array]


def _given_first_factor(known: KnownValues, v: Array) -> _GivenFactor:
    structure, arguments, points, factors = known
    column = v[:, None]
    count = len(v)
    if isinstance(structure, OneFactor):
        links = structure.links
        rest = KnownValues(
            Product(structure.dim, ()), [], np.full(points.shape[:2], np.nan), factors[:, 1:]
        )
        value = links.log_likelihood_given_factor(points, column, arguments, ())[0].sum(axis=1)
        return _GivenFactor(value, rest, lambda w: links.inverse(w, column, arguments))
    if isinstance(structure, NestedFactors):
        extended, joined = structure.given_root(points, arguments, v)
        rest = KnownValues(structure.groups, joined, extended, factors[:, 1:])
        return _GivenFactor(np.zeros(count), rest, lambda w: w[:, : structure.dim])
    assert isinstance(structure, Layered)
    first, *others = structure.layers
    if others:
        structure = Layered(
            (first,), replace(structure, layers=tuple(others)), (), structure.tolerance
        )
    value, w, inner = structure.given(points, arguments, Nodes(np.arange(count), column))
    rest = KnownValues(structure.inner, inner, w, factors[:, 1:])
    return _GivenFactor(value, rest, lambda w: structure.undo(w, [column], arguments))


@dataclass(frozen=True)
class ConditionalSampler:
    """Draws what is not known, one factor or variable after another."""

    rng: np.random.Generator

    def complete(self, known: KnownValues, copies: int = 1) -> tuple[Array, Array]:
        """For each row, so many draws of the variables and of all factors.

        Only the variables that are missing come out right; the others are to be ignored.
        """
        structure = known.structure
        repeated = known.rows(np.arange(len(known.points)).repeat(copies))
        if isinstance(structure, Independent):
            return self.rng.logistic(size=repeated.points.shape[:2]), repeated.factors
        if known.points.ndim == 3 and (structure.kinked or not structure.takes_cells):
            return self.complete(repeated._replace(points=self._within_cells(known, copies)))
        if isinstance(structure, Elliptical):
            return self._elliptical(structure, repeated)
        if isinstance(structure, SkewedT):
            return structure.complete(
                self.rng, repeated.points, repeated.factors, repeated.arguments
            )
        if isinstance(structure, Spatial):
            return structure.complete(
                self.rng, repeated.points, repeated.arguments
            ), repeated.factors
        if isinstance(structure, Survival) and known.points.ndim == 2:
            mirrored = known._replace(structure=structure.whole, points=-known.points)
            return -self.complete(mirrored, copies)[0], repeated.factors
        if isinstance(structure, Mixture):
            return self._by_regime(structure, repeated), repeated.factors
        if isinstance(structure, Product):
            logits = self.rng.logistic(size=repeated.points.shape[:2])
            each = [repeated.factors[:, :0]]
            for part, own in known.parts():
                logits[:, part.columns], drawn = self.complete(own, copies)
                each.append(drawn)
            return logits, np.hstack(each)
        if not factor_columns(structure):
            return self._one_by_one(repeated), repeated.factors
        if np.isnan(known.factors[:, 0]).all():
            drawn = self._draw_outermost(known, copies)
            repeated.factors[:, : drawn.shape[1]] = drawn
        v = repeated.factors[:, 0]
        peeled = _given_first_factor(repeated, v)
        logits, factors = self.complete(peeled.rest)
        return peeled.undo(logits), np.column_stack([v, factors])

    def _within_cells(self, known: KnownValues, copies: int) -> Array:
        """The known logits, with a point drawn in each cell."""
        structure, arguments, points, factors = known
        if cells_of(points).any() and structure.kinked:
            raise ValueError("This copula cannot draw given censored or ordinal values.")
        if cells_of(points).any() and not np.isnan(factors).all():
            if not isinstance(structure, EllipticalFactor):
                raise ValueError("With an inner copula, give values in cells or factors, not both.")
            structure, arguments = structure.with_factors(arguments)
            points = np.hstack([points, from_ends([factors, factors * np.nan])])
        logits = draw_cells(structure, self.rng, points, arguments, copies)
        return logits[:, : known.structure.dim]

    def _log_density(self, known: KnownValues) -> Array:
        """That of all that is known."""
        if np.isnan(known.factors).all():
            return density_of(known.structure, known.points, known.arguments, ()).value
        if isinstance(known.structure, EllipticalFactor):
            structure, arguments = known.structure.with_factors(known.arguments)
            return structure.log_density(
                np.hstack([known.points, known.factors]), arguments, ()
            ).value
        if isinstance(known.structure, Product):
            value = np.zeros(len(known.points))
            points = known.points.copy()
            for part, own in known.parts():
                value += self._log_density(own)
                points[:, part.columns] = np.nan
            return value + density_of(Product(known.structure.dim, ()), points, [], ()).value
        if np.isnan(known.factors[:, 0]).all():
            return self._outermost(known).log_total
        return self._given(known, known.factors[:, 0])

    def _given(self, known: KnownValues, v: Array) -> Array:
        peeled = _given_first_factor(known, v)
        return peeled.value + self._log_density(peeled.rest)

    def _draw_outermost(self, known: KnownValues, copies: int) -> Array:
        """The first factors, as columns. If none is known, the density's own integral has them."""
        structure = known.structure
        if not np.isnan(known.factors).all():
            return self._outermost(known).draw(self.rng, copies)[:, None]
        if structure.depth == 2:
            structure = structure.loosened(_TOLERANCE)
        assert isinstance(structure, OneFactor | Layered | NestedFactors)
        logits, _ = structure.factor_posterior(known.points, known.arguments)(copies, self.rng)
        return logits.T.reshape(-1, len(logits))

    def _outermost(self, known: KnownValues) -> Grid:
        return locate_mass(
            lambda rows, v: self._given(known.rows(rows), v), _reach(known), self.rng
        )

    def _elliptical(self, structure: Elliptical, known: KnownValues) -> tuple[Array, Array]:
        dim = structure.dim
        arguments = known.arguments
        if isinstance(structure, EllipticalFactor):
            structure, arguments = structure.with_factors(arguments)
        logits = np.hstack([known.points, known.factors])
        logits = complete_elliptical(self.rng, logits, *arguments)
        return logits[:, :dim], logits[:, dim:]

    def _by_regime(self, structure: Mixture, known: KnownValues) -> Array:
        """Each row from a regime that is drawn given what is known."""
        *_, weights = known.arguments
        in_weights = (len(known.arguments),)
        (ratios,) = structure.log_density(known.points, known.arguments, in_weights).partials
        chosen = choose_regimes(self.rng.random((len(ratios), 1)), ratios * weights)[:, 0]
        logits = np.empty(known.points.shape[:2])
        for number, (regime, own, _) in enumerate(structure.each(known.arguments)):
            rows = np.flatnonzero(chosen == number)
            if rows.size:
                logits[rows] = self.complete(KnownValues.of(regime, own, known.points).rows(rows))[
                    0
                ]
        return logits

    def _one_by_one(self, known: KnownValues) -> Array:
        """Each missing variable from its density given the others so far."""
        known = known._replace(points=known.points.copy())
        for column, missing in enumerate(gaps_of(known.points).T):
            rows = np.flatnonzero(missing)
            if rows.size:

                def height(
                    at: Indices, x: Array, column: int = column, rows: Indices = rows
                ) -> Array:
                    own = known.rows(rows[at])
                    own.points[:, column] = x
                    return self._log_density(own)

                known.points[rows, column] = locate_mass(
                    height, _reach(known)[rows], self.rng
                ).draw(self.rng, 1)
        return known.points


def _reach(known: KnownValues) -> Array:
    return np.asarray(
        abs(np.hstack([inner_ends(known.points), np.nan_to_num(known.factors)])).max(1)
    )
