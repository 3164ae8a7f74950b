"""A margin that moves with covariates."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from bayescop.arrays import Array, Indices
from bayescop.margins.base import Exact, Margin, without_gaps
from bayescop.margins.influence import slopes_of
from bayescop.margins.movements import Movement, Odds, fit_movement

#: Each term needs so many values.
_ROWS_A_TERM = 3
#: The logits at which a law's quantiles are tabulated, to be inverted.
_GRID = np.sinh(np.linspace(-4.1, 4.1, 4001))


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressed(Margin):
    """A `movement`, and the law of what that leaves. Its parameters are the law's.

    Its values and logits are those of the rows that it is `at`, along their last axis. If those
    rows are fewer, they are taken in turn.

    Attributes
    ----------
    places
        Which of a table's terms it moves with.
    sample_terms, terms
        Those in the sample's rows, and in the rows that it is at.
    """

    left: Margin
    movement: Movement
    places: Indices
    sample_terms: Array
    terms: Array

    @classmethod
    def on(
        cls, kind: type[Margin], level: float, column: Array, terms: Array, places: Indices
    ) -> Self:
        """As from `fit`. It is at the terms' means."""
        values = without_gaps(column)
        if len(values) < _ROWS_A_TERM * len(places):
            raise ValueError(
                f"has {len(values)} values, too few for a formula with {len(places)} terms. Is a "
                "covariate a name, or a number that is written as text?"
            )
        movement, law = fit_movement(kind, level, values, terms[~np.isnan(column)][:, places])
        return cls.of(column, law, movement, terms, places)

    @classmethod
    def of(
        cls, column: Array, law: Margin, movement: Movement, terms: Array, places: Indices
    ) -> Self:
        """From its parts."""
        return cls(
            without_gaps(column),
            law.parameters,
            left=law,
            movement=movement,
            places=places,
            sample_terms=terms[~np.isnan(column)][:, places],
            terms=np.zeros((1, len(places))),
        )

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.left.kind

    @property
    def ranked(self) -> bool:  # type: ignore[override]
        """Residuals' ranks tell of a copula as the errors' would (Gijbels et al., 2015)."""
        return self.left.ranked and not self.has_cells

    @property
    def law(self) -> Margin:
        return self.left

    @property
    def has_cells(self) -> bool:
        return self.left.has_cells

    def at(self, terms: Array | None = None) -> Self:
        return replace(self, terms=self.sample_terms if terms is None else terms[:, self.places])

    def _terms_for(self, values: Array) -> Array:
        count = values.shape[-1]
        is_apt = len(self.terms) in (1, count)
        return self.terms if is_apt else np.resize(self.terms, (count, len(self.places)))

    def _to_row(self, logits: Array, terms: Array) -> Array:
        return self._in_column(self.movement.to_row(self.left, logits, terms))

    def scores(self) -> Array:
        if self.has_cells:
            return np.asarray(np.nanmean(expit(self.at().points(self.sample)), axis=1))
        return np.asarray(expit(self._to_row(logit(self.left.scores()), self.sample_terms)))

    def points(self, values: Array) -> Array:
        terms = self._terms_for(values)
        return self._to_row(self.left.points(self.movement.to_law(values, terms)).T, terms).T

    def log_density(self, values: Array) -> tuple[Array, Array]:
        terms = self._terms_for(values)
        of_law, log_density = self.left.log_density(self.movement.to_law(values, terms))
        points = self._to_row(of_law.T, terms).T
        stretch = self.movement.log_stretch(self.left, terms) + self._log_stretch(points)
        return points, log_density + np.where(np.isnan(points[:, 1]), stretch, 0)

    def quantile(self, logits: Array) -> Array:
        terms = self._terms_for(logits)
        of_law = self.movement.from_row(self.left, self._in_sample(logits), terms)
        return self.movement.from_law(self.left.quantile(of_law), terms)

    def logit(self, value: float) -> Any:
        """One for each row that it is at."""
        left = self.movement.to_law(np.full(len(self.terms), value), self.terms)
        if isinstance(self.movement, Odds):
            return self._to_row(np.full(len(left), self.left.logit(value)), self.terms)
        return self._to_row(np.interp(left, _quantiles(self.left), _GRID), self.terms)

    def overall_quantile(self, level_logit: float) -> float:
        each = self.quantile(np.full(len(self.terms), level_logit))
        low, high = each.min(), each.max()

        def gap(value: float) -> float:
            return float(np.mean(expit(-self.logit(value))) - expit(-level_logit))

        if gap(low) <= 0 or gap(high) >= 0:
            return float(low if gap(low) <= 0 else high)
        width = 1e-9 * (high - low)
        found = brentq(gap, low, high, xtol=width)
        nearest = self.sample[abs(self.sample - found).argmin()]
        return float(nearest if abs(nearest - found) < 10 * width else found)  # As at an atom.

    def reweighted(self, weights: Array) -> Self:
        """The coefficients take one Newton step. The terms are centred, so the law errs apart."""
        return replace(
            self,
            parameters=self._with_gaps_drawn(weights),
            left=self.left.reweighted(weights),
            movement=self.movement.stepped((weights[:-1] - 1) @ self.movement.free_effects),
        )

    def influence(self, slopes: Array) -> Array | float:
        moves = self._point_slopes[:, : slopes.shape[1]]
        in_vector = np.einsum("rep,res->ps", moves, np.nan_to_num(slopes))
        return np.asarray(self.movement.free_effects @ in_vector + self.left.influence(slopes))

    @cached_property
    def _point_slopes(self) -> Array:
        def points(step: Array) -> Array:
            return replace(self, movement=self.movement.stepped(step)).at().points(self.sample)

        return np.nan_to_num(slopes_of(points, np.zeros(len(self.movement.vector))))

    def as_exact(self) -> Margin:
        if not self.has_cells:
            return Exact(self.scores())
        return _Known(**{field.name: getattr(self, field.name) for field in fields(self)})

    def extended(self, column: Array) -> Self:
        """With the rows that it is at."""
        is_present = ~np.isnan(column)
        terms = self._terms_for(column)
        effects = np.pad(self.movement.effects, [(0, is_present.sum()), (0, 0)])
        return replace(
            super().extended(column),
            left=self.left.extended(self.movement.to_law(column, terms)),
            movement=replace(self.movement, effects=effects),
            sample_terms=np.vstack([self.sample_terms, terms[is_present]]),
            terms=np.zeros((1, len(self.places))),
        )

    @property
    def reach(self) -> tuple[float, float]:
        low, high = self.left.reach
        return (
            self.sample.min() if np.isfinite(low) else low,
            self.sample.max() if np.isfinite(high) else high,
        )

    def doubt(self) -> str | None:
        return self.left.doubt()


class _Known(Regressed):
    influence = Margin.influence


@lru_cache(maxsize=64)
def _quantiles(law: Margin) -> Array:
    """Unlike a ranked law's own `logit`, these go on beyond its sample."""
    return np.maximum.accumulate(law.quantile(_GRID))
