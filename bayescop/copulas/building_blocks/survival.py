"""A copula rotated by 180 degrees: that of 1 - U, whose lower tail is the other's upper one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    DrawsGivenOne,
    KnownValues,
    complete,
    draws_given_one,
)
from bayescop.base.parts import anchor_of, density_of
from bayescop.base.structure import (
    KENDALL,
    Arguments,
    Corner,
    CorrelationStructure,
    Density,
    Noise,
    Part,
    Smoothable,
    Structure,
    StructureWrapper,
    Tails,
    Traits,
    Weight,
)


def read_rotation(rotation: Any) -> int:
    """A user's, for a copula of any number of variables."""
    if not isinstance(rotation, int | np.integer) or rotation not in (0, 180):
        raise ValueError(
            f"rotation must be 0 or 180, not {rotation!r}. To turn one variable, negate its column."
        )
    return int(rotation)


def rotated(structure: Structure, rotation: int) -> Structure:
    """The structure, by 0 or by 180 degrees."""
    if not rotation:
        return structure
    if isinstance(structure, Smoothable):
        return _SmoothableSurvival(structure)
    if isinstance(structure, CorrelationStructure):
        return _CorrelationSurvival(structure)
    return Survival(structure)


def _negated_slopes(density: Density, wrt: tuple[int, ...]) -> Density:
    pairs = zip(wrt, density.partials, strict=True)
    return density._replace(partials=[partial if n else -partial for n, partial in pairs])


@dataclass(frozen=True)
class Survival(StructureWrapper, DrawsGivenAny):
    """The logit of 1 - u is minus that of u."""

    def _traits(self) -> Traits:
        return replace(super()._traits(), quick_cdf=False)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return _negated_slopes(density_of(self.whole, -logits, arguments, wrt), wrt)

    def integrates(self, points: Array) -> bool:
        return self.whole.integrates(points)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        density, rule = anchor_of(self.whole, -logits, arguments, wrt, accuracy)
        return _negated_slopes(density, wrt), Survival(rule)

    def pair_sum(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density | None:
        total = self.whole.pair_sum(-logits, arguments, wrt)
        return total and _negated_slopes(total, wrt)

    def margin(self, columns: tuple[int, ...]) -> Part | None:
        part = self.whole.margin(columns)
        return part and part._replace(structure=rotated(part.structure, 180))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        return self.whole.cdf(logits, arguments, -sides)

    @property
    def has_rule(self) -> bool:
        return draws_given_one(self.whole)

    def given_one(
        self,
        rng: np.random.Generator,
        column: int,
        logits: Array,
        arguments: Arguments,
        copies: int,
    ) -> Array:
        assert isinstance(self.whole, DrawsGivenOne)
        return -self.whole.given_one(rng, column, -logits, arguments, copies)

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        mirrored = KnownValues.of(self.whole, known.arguments, -known.points)
        logits = -complete(rng, mirrored, copies).logits
        return Completed(logits, logits[:, :0])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return -self.whole.simulate(rng, rows, arguments)

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return -self.whole.simulate_order(rng, rows, arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        return -self.whole.partners(column, -u, noise, arguments)

    def spearman_rho(self, arguments: Arguments) -> Array:
        return self.whole.spearman_rho(arguments)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return self.whole.kendall_tau(arguments)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        lower, upper = self.whole.tail_dependence(arguments)
        return Tails(upper, lower)

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        return self.whole.tail_correlation(arguments, weight, p, (-corner[0], -corner[1]))


@dataclass(frozen=True)
class _SmoothableSurvival(Survival, Smoothable):
    whole: Smoothable

    def smoothed(self, width: float) -> Structure:
        return Survival(self.whole.smoothed(width))


@dataclass(frozen=True)
class _CorrelationSurvival(Survival, CorrelationStructure):
    whole: CorrelationStructure
    statistic = KENDALL

    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        return self.whole.pair_correlations(arguments)
