"""A margin that moves with covariates."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from bayescop.arrays import Array, Indices
from bayescop.base.points import middles
from bayescop.margins.base import Margin, without_gaps
from bayescop.margins.influence import slopes_of, through_parameters
from bayescop.margins.moved import Moved, quantile_over_rows
from bayescop.margins.movements import Odds, Regression, fit_movement

#: Each term needs so many values.
_ROWS_A_TERM = 3
#: The logits at which a law's quantiles are tabulated, to be inverted.
_GRID = np.sinh(np.linspace(-4.1, 4.1, 4001))


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressed(Moved):
    """Its parameters are the law's.

    Its values and logits are those of the rows that it is `at`, along their last axis. If those
    rows are fewer, they are taken in turn.

    Attributes
    ----------
    places
        Which of a table's terms it moves with.
    sample_terms, terms
        Those in the sample's rows, and in the rows that it is at.
    """

    movement: Regression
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
        cls, column: Array, law: Margin, movement: Regression, terms: Array, places: Indices
    ) -> Self:
        """From its parts."""
        return cls(
            without_gaps(column),
            law.parameters,
            law=law,
            movement=movement,
            places=places,
            sample_terms=terms[~np.isnan(column)][:, places],
            terms=np.zeros((1, len(places))),
        )

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.law.kind

    def at(self, terms: Array | None = None) -> Self:
        return replace(self, terms=self.sample_terms if terms is None else terms[:, self.places])

    def _terms_for(self, values: Array) -> Array:
        count = values.shape[-1]
        is_apt = len(self.terms) in (1, count)
        return self.terms if is_apt else np.resize(self.terms, (count, len(self.places)))

    def scores(self) -> Array:
        if self.has_cells:
            return middles(self.at().points(self.sample))
        return np.asarray(expit(self._to_row(logit(self.law.scores()), self.sample_terms)))

    def logit(self, value: float) -> Any:
        """One for each row that it is at."""
        left = self.movement.to_law(np.full(len(self.terms), value), self.terms)
        if isinstance(self.movement, Odds):
            return self._to_row(np.full(len(left), self.law.logit(value)), self.terms)
        return self._to_row(np.interp(left, _quantiles(self.law), _GRID), self.terms)

    def overall_quantile(self, level_logit: float) -> float:
        return quantile_over_rows(self, len(self.terms), level_logit)

    def threshold_at(self, level: float) -> float:
        return self.at().overall_quantile(logit(level))

    def reweighted(self, weights: Array) -> Self:
        """The coefficients take one Newton step. The terms are centred, so the law errs apart."""
        return replace(
            self,
            parameters={**self.parameters, **self.gap_law.drawn(weights)},
            law=self.law.reweighted(weights),
            movement=self.movement.stepped((weights[:-1] - 1) @ self.movement.free_effects),
        )

    def influence(self, slopes: Array) -> Array | float:
        of_movement = through_parameters(self.movement.free_effects, self._point_slopes, slopes)
        return of_movement + self.law.influence(slopes)

    @cached_property
    def _point_slopes(self) -> Array:
        def points(step: Array) -> Array:
            moved = replace(self, movement=self.movement.stepped(step)).at()
            # The slopes of ranks themselves would be those of single spacings.
            return moved.log_density(self.sample)[0] if self.ranked else moved.points(self.sample)

        return np.nan_to_num(slopes_of(points, np.zeros(len(self.movement.vector))))

    def extended(self, column: Array) -> Self:
        """With the rows that it is at."""
        is_present = ~np.isnan(column)
        terms = self._terms_for(column)
        effects = np.pad(self.movement.effects, [(0, is_present.sum()), (0, 0)])
        return replace(
            super().extended(column),
            law=self.law.extended(self.movement.to_law(column, terms)),
            movement=replace(self.movement, effects=effects),
            sample_terms=np.vstack([self.sample_terms, terms[is_present]]),
            terms=np.zeros((1, len(self.places))),
        )

    @property
    def reach(self) -> tuple[float, float]:
        low, high = self.law.reach
        return (
            self.sample.min() if np.isfinite(low) else low,
            self.sample.max() if np.isfinite(high) else high,
        )

    def doubt(self) -> str | None:
        return self.law.doubt()


@lru_cache(maxsize=64)
def _quantiles(law: Margin) -> Array:
    """Unlike a ranked law's own `logit`, these go on beyond its sample."""
    return np.maximum.accumulate(law.quantile(_GRID))
