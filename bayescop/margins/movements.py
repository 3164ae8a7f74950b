"""How covariates move a column: its location and scale, its odds, or its peaks' rate and size.

The `terms` are centred and scaled.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit, logit

from bayescop.arrays import Array, Indices
from bayescop.base.points import OPEN_END
from bayescop.margins.base import Margin
from bayescop.margins.gev import Gev, gev_log_density
from bayescop.margins.gpd import Gpd
from bayescop.margins.moved import Movement
from bayescop.margins.pareto_tail import fit_excesses, hazard_at
from bayescop.margins.regression import regress

#: The precisions of weak normal priors, on a term's effect over one standard deviation. They keep
#: log-odds finite in a group without a yes, and a scale above zero in a group of one.
_OF_ODDS = 0.01
_OF_SCALE = 1.0
_MOST_CUTS = 30
#: With more values than cuts, about so many rows lie beyond the outermost.
_BEYOND = 10


@dataclass(frozen=True, eq=False)
class Regression(Movement):
    """Its `vector` holds an intercept and a slope for each term, for each of its `parts` in turn.

    Attributes
    ----------
    effects
        Each row's effect on the vector.
    constants
        What it takes as known.
    """

    kind: ClassVar[str]
    parts: ClassVar[tuple[str, ...]]

    vector: Array
    effects: Array
    constants: Array

    def places(self, terms: int) -> dict[str, Indices]:
        """For each part, where its slopes are in the vector, after any intercept."""
        return dict(
            zip(self.parts, np.arange(len(self.vector)).reshape(-1, 1 + terms), strict=True)
        )

    @property
    def free_effects(self) -> Array:
        """Without those on the intercepts, whose doubt the law has."""
        return np.asarray(
            self.effects * (np.arange(len(self.vector)) % (len(self.vector) // 2) > 0)
        )

    def stepped(self, step: Array) -> Self:
        """With the vector moved."""
        return replace(self, vector=self.vector + step)

    def _linear(self, terms: Array) -> Array:
        """Each part's slopes times the terms."""
        return np.asarray(self.vector.reshape(2, -1)[:, 1:] @ terms.T)


def _with_intercept(terms: Array) -> Array:
    return np.column_stack([np.ones(len(terms)), terms])


def _on_slopes(precision: float, terms: Array) -> Array:
    return np.r_[0, np.full(terms.shape[1], precision)]


class LocationScale(Regression):
    """A value is a + b x + exp(c x) (what is left, less a)."""

    kind = "location"
    parts = "location", "log_scale"

    @classmethod
    def fit(cls, values: Array, terms: Array, is_gev: bool) -> Self:
        """By least squares, and then to the residuals' sizes; or else by a GEV's likelihood."""
        design = _with_intercept(terms)
        unit = values.std()
        z = (values - values.mean()) / unit
        zeros = np.zeros(design.shape[1])
        location = regress(lambda mean: -((z - mean) ** 2) / 2, [design], zeros, zeros)
        sizes = abs(z - design @ location.vector)
        if not sizes.mean() > 1e-6:
            raise ValueError("is fixed by the covariates, which leave nothing of it. Drop it.")
        start = np.r_[np.log(sizes.mean()), zeros[1:]]
        precisions = _on_slopes(_OF_SCALE, terms)
        if is_gev:
            vector, effects = regress(
                partial(gev_log_density, z),
                np.split(block_diag(design, design, design[:, :1]), 3),
                np.r_[location.vector, start, 0],
                np.r_[zeros, precisions, 0],
            )
            vector, effects = vector[:-1], effects[:, :-1]
        else:
            scale = regress(lambda x: -x - sizes * np.exp(-x), [design], start, precisions)
            vector, effects = map(np.hstack, zip(location, scale, strict=True))
        units = np.repeat([unit, 1], len(zeros))
        origins = np.r_[values.mean(), zeros[1:], np.log(unit), zeros[1:]]
        return cls(origins + units * vector, units * effects, np.zeros(0))

    def to_law(self, values: Array, terms: Array) -> Array:
        shift, log_scale = self._linear(terms)
        return np.asarray(self.vector[0] + (values - self.vector[0] - shift) * np.exp(-log_scale))

    def from_law(self, left: Array, terms: Array) -> Array:
        shift, log_scale = self._linear(terms)
        return np.asarray(self.vector[0] + shift + (left - self.vector[0]) * np.exp(log_scale))

    def log_stretch(self, law: Margin, terms: Array) -> Array:
        return np.asarray(-self._linear(terms)[1])


class Odds(Regression):
    """Proportional odds (McCullagh, 1980): the logit of at most y is a cut point c(y), less b x.

    The vector holds minus the cut points at some values, which are the `constants`, and then b.
    Between those, c follows the logits of the law, which is the whole column's.
    """

    kind = "odds"
    parts = ("log_odds",)

    @classmethod
    def fit(cls, values: Array, terms: Array) -> Self:
        """By maximum likelihood of the classes between the cuts."""
        tops = np.unique(values)[:-1]
        if len(tops) > _MOST_CUTS:
            reach = np.log(max(len(values) / _BEYOND, 4))
            levels = expit(np.linspace(-reach, reach, _MOST_CUTS))
            tops = np.intersect1d(np.quantile(values, levels, method="lower"), tops)
        classes = np.searchsorted(tops, values)
        is_first, is_last = classes == 0, classes == len(tops)

        def log_density(low: Array, high: Array) -> Array:
            below = np.where(is_first, 0, log_expit(-low)) + np.where(is_last, 0, log_expit(high))
            return np.asarray(
                below + np.where(is_first | is_last, 0, np.log(-np.expm1(low - high)))
            )

        numbers = np.arange(len(tops))
        designs = [-np.hstack([classes[:, None] == numbers + k, terms]) for k in (1, 0)]
        cuts = logit(np.bincount(classes).cumsum()[:-1] / len(values))
        slopes = np.zeros(terms.shape[1])
        precisions = np.r_[0 * cuts, slopes + _OF_ODDS]
        return cls(*regress(log_density, designs, np.r_[-cuts, slopes], precisions), tops)

    def places(self, terms: int) -> dict[str, Indices]:
        """Only a yes/no column has one intercept."""
        first = len(self.constants) * (len(self.constants) > 1)
        return {self.parts[0]: np.arange(first, len(self.vector))}

    @property
    def free_effects(self) -> Array:
        return self.effects

    def _cuts(self, law: Margin, terms: Array) -> tuple[Array, Array, Array]:
        """The law's logits at the constants, the cut points there, and the rows' shifts."""
        cuts, slopes = np.split(self.vector, [len(self.constants)])
        return _logits_at(law, tuple(self.constants)), np.sort(-cuts), terms @ slopes

    def to_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        of_law, cuts, shift = self._cuts(law, terms)
        return _unless_open(logits, logits + np.interp(logits, of_law, cuts - of_law) - shift)

    def from_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        of_law, cuts, shift = self._cuts(law, terms)
        return np.asarray(logits + shift - np.interp(logits + shift, cuts, cuts - of_law))


@lru_cache(maxsize=64)
def _logits_at(law: Margin, values: tuple[float, ...]) -> Array:
    return np.array([law.logit(value) for value in values])


def _unless_open(logits: Array, moved: Array) -> Array:
    return np.where(abs(logits) < OPEN_END, moved.clip(1 - OPEN_END, OPEN_END - 1), logits)


class RateAndScale(Regression):
    """Above a threshold: the log-odds of a peak, and the logarithm of its excess's scale.

    The constants are the threshold, and the intercept of those odds less the law's own.
    """

    kind = "peaks"
    parts = "log_odds", "log_scale"

    @classmethod
    def fit(cls, law: Gpd, terms: Array) -> Self:
        """By logistic regression, and by the excesses' likelihood (Davison and Smith, 1990)."""
        threshold, level, scale = (law.parameters[x] for x in ("threshold", "level", "scale"))
        design = _with_intercept(terms)
        is_peak = law.sample > threshold
        signs = np.where(is_peak, 1, -1)
        slopes = np.zeros(terms.shape[1])
        start = np.r_[-logit(level), slopes]
        rate = regress(lambda x: log_expit(signs * x), [design], start, _on_slopes(_OF_ODDS, terms))
        excesses = law.sample[is_peak] - threshold
        size = regress(
            lambda x, shape: -x - (1 + shape) * hazard_at(excesses * np.exp(-x), shape),
            np.split(block_diag(design[is_peak], design[is_peak, :1]), 2),
            np.r_[np.log(scale), slopes, law.parameters["shape"]],
            np.r_[_on_slopes(_OF_SCALE, terms), 0],
        )
        on_size = np.zeros(design.shape)
        on_size[is_peak] = size.effects[:, :-1]
        constants = np.array([threshold, rate.vector[0] + logit(level)])
        return cls(np.r_[rate.vector, size.vector[:-1]], np.c_[rate.effects, on_size], constants)

    def _scaled(self, values: Array, log_factor: Array) -> Array:
        excesses = values - self.constants[0]
        return np.where(excesses > 0, self.constants[0] + excesses * np.exp(log_factor), values)

    def to_law(self, values: Array, terms: Array) -> Array:
        return self._scaled(values, -self._linear(terms)[1])

    def from_law(self, left: Array, terms: Array) -> Array:
        return self._scaled(left, self._linear(terms)[1])

    def _thresholds(self, law: Margin, terms: Array) -> tuple[Array, Array]:
        """The threshold's logit under the law, and in each row."""
        of_law = logit(law.parameters["level"])
        return of_law, of_law - self.constants[1] - self._linear(terms)[0]

    def to_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        return _unless_open(logits, _reweighed(logits, *self._thresholds(law, terms)))

    def from_row(self, law: Margin, logits: Array, terms: Array) -> Array:
        return _reweighed(logits, *self._thresholds(law, terms)[::-1])

    def log_stretch(self, law: Margin, terms: Array) -> Array:
        of_law, of_row = self._thresholds(law, terms)
        return np.asarray(log_expit(-of_row) - log_expit(-of_law) - self._linear(terms)[1])


def _reweighed(logits: Array, old: Array, new: Array) -> Array:
    """With a threshold's logit changed, and the law on either side of it kept."""
    side = np.where(logits > old, -1, 1)
    log_tail = log_expit(side * logits) + log_expit(side * new) - log_expit(side * old)
    return np.asarray(side * (log_tail - np.log(-np.expm1(log_tail))))


MOVEMENTS: dict[str, type[Regression]] = {x.kind: x for x in (LocationScale, Odds, RateAndScale)}


def fit_movement(
    kind: type[Margin], level: float, values: Array, terms: Array
) -> tuple[Regression, Margin]:
    """The one that suits a kind of margin, and the law of what it leaves."""
    if kind is Gpd:
        still = Gpd.above(level, values)
        peaks = RateAndScale.fit(still, terms)
        left = peaks.to_law(values, terms)
        threshold, level = still.parameters["threshold"], still.parameters["level"]
        scale, shape = fit_excesses(left[left > threshold] - threshold)
        return peaks, Gpd(
            left, {"threshold": threshold, "level": level, "scale": scale, "shape": shape}
        )
    if kind is not Gev and (law := kind.fit(values)).has_cells:
        return Odds.fit(values, terms), law
    movement = LocationScale.fit(values, terms, kind is Gev)
    return movement, kind.fit(movement.to_law(values, terms))
