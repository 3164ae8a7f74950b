"""The numerical side of a copula, apart from its parameters' values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit
from scipy.stats import kendalltau

from bayescop.arrays import Array, Indices, Mask, with_unit_diagonal
from bayescop.notices import QuadratureWarning, listing, warn
from bayescop.quadrature.sobol import sobol_logits

#: Matrices of parameter values, with one row per row of data or one row for all.
Arguments = Sequence[Array]
Weight = Callable[[Array], Array]
#: Independent columns of uniform variables' logits.
Noise = Iterator[Array]
#: The tail in which each of two variables lies: 1 for the lower, and -1 for the upper.
Corner = tuple[int, int]
BOTH_LOW = 1, 1
BOTH_HIGH = -1, -1
LOW_AND_HIGH = 1, -1

SPEARMAN = "Spearman"
KENDALL = "Kendall"

#: The work that one value of a row takes, by the depth of its integrals.
_NODES_BY_DEPTH = 30, 1500, 2500, 5000
#: How many times as much work an integral takes over cells.
CELL_COST = 5
_POINTS = 2**15
_NOISE_COLUMNS = 8
_DEPTH = 600.0


class Tails(NamedTuple):
    """A measure of the joint lower tail, and the same of the joint upper tail."""

    lower: Array
    upper: Array


class Density(NamedTuple):
    """Each row's log-density, the derivatives asked for, and where the quadrature fell short."""

    value: Array
    partials: list[Array]
    unresolved: Mask

    def put(self, rows: Indices | Mask, source: Density, chosen: Any = slice(None)) -> None:
        """Overwrite some rows with the `chosen` ones of another density."""
        self.value[rows] = source.value[chosen]
        self.unresolved[rows] = source.unresolved[chosen]
        for total, partial in zip(self.partials, source.partials, strict=True):
            total[rows] = partial[chosen]


class CrossDerivatives(NamedTuple):
    """Second derivatives between different groups: products of factors, summed over rank.

    Attributes
    ----------
    factors
        For each input, as (rank, rows, entries).
    groups
        For each input, the number of each entry's group.
    """

    factors: list[Array]
    groups: list[Indices]


@dataclass(frozen=True)
class Traits:
    """What a structure is like. A wrapper has those of what it wraps, but for its own changes."""

    #: Why there is no density to compute, if there is none.
    why_no_density: str | None = None
    #: How many integrals lie inside one another in the density.
    depth: int = 0
    #: Whether `log_density` itself integrates out a logit that is NaN.
    takes_gaps: bool = False
    #: Whether it takes the cells of ordinal values.
    takes_cells: bool = False
    #: Whether the density has kinks or worse, which no rule can integrate over a factor.
    kinked: bool = False
    #: Whether the rows are a series, in which each one's density is that given those before it.
    is_serial: bool = False
    #: The factor that takes the log-density to a log-likelihood as it is usually reported.
    times_counted: int = 1
    #: For a slow density without integrals: as how many nodes one value of a row counts.
    entry_cost: float = 0
    #: Whether the distribution function costs no more than about a density.
    quick_cdf: bool = False

    @classmethod
    def of_parts(cls, each: Sequence[Traits]) -> Traits:
        """Those of a structure that hands its points, with their gaps, to some others."""
        return cls(
            why_no_density=next(filter(None, (part.why_no_density for part in each)), None),
            depth=max((part.depth for part in each), default=0),
            takes_gaps=True,
            takes_cells=all(part.takes_cells for part in each),
        )


class Structure(ABC):
    """A hashable description of a density, shared by frozen copulas, PyMC and the optimisers.

    Points are logits of u, which keep the digits of both u and 1 - u; `base.points` has their
    forms for missing and ordinal values. The dependence measures take
    arguments of one row and return (dim, dim) matrices. Unless a structure knows better, they are
    quasi-Monte Carlo averages over `partners`.
    """

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @cached_property
    def traits(self) -> Traits:
        """What it is like. A structure says so in `_traits`."""
        return self._traits()

    def _traits(self) -> Traits:
        return Traits()

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        """For each latent factor, the columns that depend on it directly or through a group's."""
        return []

    @abstractmethod
    def admissible(self, arguments: Arguments) -> Mask:
        """Which rows of arguments are valid."""

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        """The log-density, with derivatives in `wrt`: 0 for the logits, then the arguments."""
        raise ValueError(self.traits.why_no_density)

    def integrates(self, points: Array) -> bool:
        """Whether `log_density` integrates over factors at such points."""
        return self.traits.depth > 0

    def cost(self, points: Array) -> float:
        """The work of `log_density` with its derivatives, as so many evaluations of a link."""
        depth = min(self.traits.depth, 3) if self.integrates(points) else 0
        of_cells = CELL_COST if depth and points.ndim == 3 else 1
        nodes = of_cells * _NODES_BY_DEPTH[depth] + self.traits.entry_cost
        return len(points) * self.dim * nodes

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        """`log_density`, and a quicker surrogate for it near these inputs; see `base.anchored`.

        A greater `accuracy`, from 0 up, asks for a more accurate one.
        """
        return self.log_density(logits, arguments, wrt), self

    def loosened(self, tolerance: float) -> Structure:
        """The same with integrals that aim at no less than this error in a row, if it can be."""
        return self

    @property
    def of_one_row(self) -> Structure:
        """The structure of a row, given those before it."""
        return self

    def given_past(self, points: Array, arguments: Arguments) -> Arguments:
        """The arguments of `of_one_row` for each of some rows in turn, and for one more."""
        return arguments

    def simulate_after(
        self,
        rng: np.random.Generator,
        points: Array,
        arguments: Arguments,
        paths: int,
        periods: int,
    ) -> Array:
        """Logits as (periods, paths, variables) of the rows that follow some points."""
        return self.simulate(rng, periods * paths, arguments).reshape(periods, paths, -1)

    def margin(self, columns: tuple[int, ...]) -> Part | None:
        """The copula of two or more columns, in rising order; None if no structure gives it."""
        return None

    def likelihoods(self, points: Array, arity: int) -> Sequence[Part]:
        """The true likelihoods whose logarithms add up to `times_counted` log-densities."""
        return [Part(self, tuple(range(self.dim)), argument_indices(arity))]

    def pair_sum(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density | None:
        """The sum of all pairs' log-densities, if there is a quicker way than through `margin`."""
        return None

    def cross_derivatives(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> CrossDerivatives | None:
        """Those of the inputs in `wrt`, if they have a low rank and would save time."""
        return None

    @abstractmethod
    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        """The distribution function, of 1 - U in the columns whose side is -1; logits may be +inf.

        Small probabilities keep their digits in every corner.
        """

    @abstractmethod
    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """Random logits."""

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """Any numbers with the ranks of `simulate`, which may save taking them to logits."""
        return self.simulate(rng, rows, arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        """Each other variable, drawn given that this one is `u`, which is (rows, 1).

        Only the pairs with `column` need have the right law, so the others may share their noise.
        A `kinked` structure is never an inner copula, and needs none if it has its own measures.
        """
        raise NotImplementedError

    def spearman_rho(self, arguments: Arguments) -> Array:
        """Spearman's rho of each pair."""
        return self.tail_correlation(arguments, abs, 1.0, BOTH_LOW)

    def kendall_tau(self, arguments: Arguments) -> Array:
        """Kendall's tau of each pair."""
        taus = np.zeros((self.dim, self.dim))
        for i, u, others in self._pairs(arguments, lambda s: s):
            taus[i, i + 1 :] = [kendalltau(u, x).statistic for x in others.T[i + 1 :]]
        return with_unit_diagonal(taus + taus.T)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """The tail dependence coefficients of each pair, as C(q, q) / q at q = exp(-600).

        A ratio that is still falling there, as under strong Gaussian links, has the limit zero.
        """

        def share(side: int, depth: float) -> Array:
            pairs = self._pairs(arguments, lambda s: side * (log_expit(s) - depth))
            return _symmetric([(side * others < -depth).mean(axis=0) for *_, others in pairs])

        shares = [(share(side, _DEPTH / 2), share(side, _DEPTH)) for side in (1, -1)]
        return Tails(*(np.where(far < 0.98 * near, 0, far) for near, far in shares))

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        """Cor[weight(1 - U_i / p), weight(1 - U_j / p) | U_i, U_j < p], in row i and column j.

        1 - U stands for U where the corner has a variable in its upper tail.
        """
        side, other_side = corner
        rows = []
        for _, u, others in self._pairs(arguments, lambda s: side * logit(p * expit(s))):
            depths = expit(side * u[:, None]), expit(other_side * others)
            x, y = (weight(np.maximum(1 - depth / p, 0)) for depth in depths)
            inside = depths[1] <= p
            with np.errstate(divide="ignore", invalid="ignore"):
                x, y = ((z - (z * inside).sum(0) / inside.sum(0)) * inside for z in (x, y))
                rows.append((x * y).sum(0) / np.sqrt((x * x).sum(0) * (y * y).sum(0)))
        return _symmetric(rows) if side == other_side else np.array(rows)

    def _pairs(
        self, arguments: Arguments, place: Callable[[Array], Array]
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each variable, at the logits that `place` makes of uniform ones, and its partners."""
        points = sobol_logits(_POINTS, _NOISE_COLUMNS * (1 + self.traits.depth) + self.dim)
        for column in range(self.dim):
            noise = iter(points.T[..., None])
            u = place(next(noise))
            yield column, u[:, 0], self.partners(column, u, noise, arguments)


@dataclass(frozen=True, eq=False)
class StructureWrapper(Structure):
    """The `whole` structure with another `log_density`, such as a surrogate's. It takes gaps."""

    whole: Structure

    @property
    def dim(self) -> int:
        return self.whole.dim

    def _traits(self) -> Traits:
        return replace(self.whole.traits, takes_gaps=True)

    def admissible(self, arguments: Arguments) -> Mask:
        return self.whole.admissible(arguments)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        return self.whole.cdf(logits, arguments, sides)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.whole.simulate(rng, rows, arguments)


class CorrelationStructure(Structure):
    """A structure that can be fitted by matching the pairs' correlations."""

    #: The rank correlation from which they are estimated.
    statistic: ClassVar[str] = SPEARMAN

    @abstractmethod
    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        """The upper triangle, row by row, and its derivatives in each argument."""


class Smoothable(Structure):
    """A structure whose kinks hold most of its likelihood's curvature."""

    @abstractmethod
    def smoothed(self, width: float) -> Structure:
        """One whose kinks are rounded over this relative width, for an optimiser to start on."""


def _symmetric(rows: Sequence[Array]) -> Array:
    return with_unit_diagonal((np.array(rows) + np.transpose(rows)) / 2)


def take_rows(arguments: Arguments, rows: object) -> list[Array]:
    """Some rows of the arguments; one that all rows share stays as it is."""
    return [a if len(a) == 1 else a[rows] for a in arguments]  # type: ignore[call-overload]


def in_turn(arguments: Arguments, rows: int) -> list[Array]:
    """For so many rows, which take those of the arguments in turn."""
    return take_rows(arguments, np.arange(rows) % max(map(len, arguments), default=1))


def join_densities(parts: Sequence[Density]) -> Density:
    """The density of all rows, from those of consecutive chunks."""
    values, partials, unresolved = zip(*parts, strict=True)
    joined = [np.concatenate(each) for each in zip(*partials, strict=True)]
    return Density(np.concatenate(values), joined, np.concatenate(unresolved))


def exact_density(value: Array, partials: Sequence[Array], wrt: tuple[int, ...]) -> Density:
    """A density in closed form, from its derivatives in the logits and in every argument."""
    return Density(value, [partials[index] for index in wrt], np.zeros(len(value), bool))


def orthant_probability(
    structure: Structure, logits: Array, arguments: Arguments, sides: Array
) -> Array:
    """`Structure.cdf`, where logits may also be -inf."""
    empty = np.asarray(np.isneginf(logits).any(axis=1))
    return np.where(
        empty, 0.0, structure.cdf(np.where(empty[:, None], 0.0, logits), arguments, sides)
    )


def require_density(structure: Structure) -> None:
    """Refuse a structure whose density does not exist or cannot be computed."""
    if structure.traits.why_no_density:
        raise ValueError(structure.traits.why_no_density)


def report_unresolved(unresolved: Mask) -> None:
    """Warn of the rows in which the quadrature fell short, if there are any."""
    rows = np.flatnonzero(unresolved)
    if rows.size:
        warn(
            f"The quadrature did not reach its tolerance in row {listing(rows)}. "
            "The dependence is too close to perfect, or the values too extreme, to resolve.",
            QuadratureWarning,
        )


def as_probabilities(log_values: Array, unresolved: Mask) -> Array:
    """Probabilities from their integrals. One that is zero in any case needs no warning."""
    values = np.exp(np.minimum(log_values, 0))
    report_unresolved(unresolved & ~(values < 1e-100))
    return np.asarray(values)


class ArgumentIndex(NamedTuple):
    """An argument by its number, negative from the end, and which entries of it; None for all."""

    number: int
    entries: tuple[int, ...] | None = None

    @property
    def at(self) -> Any:
        """The index of those entries."""
        return np.s_[:, slice(None) if self.entries is None else list(self.entries)]

    def within(self, outer: ArgumentIndex) -> ArgumentIndex:
        """This index into what another has selected, as an index into the whole."""
        if self.entries is None or outer.entries is None:
            return ArgumentIndex(outer.number, self.entries or outer.entries)
        return ArgumentIndex(outer.number, tuple(outer.entries[entry] for entry in self.entries))


def argument_indices(
    count: int, entries: Iterable[int] | None = None, first: int = 0
) -> tuple[ArgumentIndex, ...]:
    """The same entries of consecutive arguments."""
    chosen = None if entries is None else tuple(entries)
    return tuple(ArgumentIndex(first + number, chosen) for number in range(count))


class Part(NamedTuple):
    """A structure, its columns, and where each of its arguments comes from."""

    structure: Structure
    columns: tuple[int, ...]
    argument_indices: tuple[ArgumentIndex, ...]

    def own(self, arguments: Arguments) -> Arguments:
        """Its arguments."""
        return [arguments[pick.number][pick.at] for pick in self.argument_indices]
