"""A t copula whose variables also lean with one shock F: X_j = lean_j F + sqrt(W) Z_j.

Given F and S = 1 / W a row is normal. Only four of its statistics bear on those two: its number of
values; their least-squares multiple m of the leans; the precision of that; and the quadratic form
of what it leaves. So a density costs little more than the t copula's.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, gammainccinv, gammaincinv

from bayescop.arrays import Array, Mask, from_pairs, row_sums
from bayescop.base.points import fill_gaps
from bayescop.base.specification import Block, Unknown, UnknownValues
from bayescop.base.structure import Arguments, Density, Structure, Traits, take_rows
from bayescop.copulas.elliptical.margins import DEPTH, LOG_ROOT_TWO_PI, margins_at
from bayescop.copulas.elliptical.mixing import scale_constant
from bayescop.families.multivariate import orthant
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.quadrature.sobol import sobol_logits, widened

LEAST_NU = 1


class Shock(Block):
    """Parameters that add a shock to the variables of a t copula, whose blocks are `beneath`."""

    beneath: tuple[Block, ...]

    @property
    @abstractmethod
    def loading_unknowns(self) -> list[Unknown]:
        """Those that move `loadings`. Each is a scalar, or has an entry for each variable."""

    @abstractmethod
    def loadings(self, unknown_values: UnknownValues) -> Array:
        """Each variable's rough correlation with the shock, as if that were a normal factor."""


class RowStatistics(NamedTuple):
    """Those four, as columns."""

    count: Any
    form: Array
    precision: Array
    multiple: Array


class Moments(NamedTuple):
    """The logarithm of the integral over F and log S, and what its derivatives need.

    Attributes
    ----------
    precision, log_precision
        The posterior means of S and log S.
    shift, spread
        E[S F] / E[S], and E[S (F - shift)^2].
    in_skew, in_tail
        The slopes in the parameters of F.
    """

    log_integral: Array
    precision: Array
    log_precision: Array
    shift: Array
    spread: Array
    in_skew: Array
    in_tail: Array


@dataclass(frozen=True)
class Leaning(Structure):
    """The arguments are those of the `symmetric` t copula, which end in nu, and then the shock's.

    Those from nu on are the *shape*: they alone move the margins.
    """

    symmetric: Elliptical
    shape_arity: ClassVar[int]

    @abstractmethod
    def leans(self, *shape: Array) -> Array:
        """As a row, or one for each."""

    @abstractmethod
    def margins(self, logits: Array, *shape: Array) -> Array:
        """X and its log-density, each stacked on its slopes in the logit and in the shape."""

    @abstractmethod
    def logits_at(self, x: Array, *shape: Array) -> Array:
        """The inverse of `margins`."""

    @abstractmethod
    def moments(self, statistics: RowStatistics, *shape: Array) -> Moments:
        """Each row's."""

    @abstractmethod
    def in_shock(self, in_leans: Array, in_skew: Array, in_tail: Array) -> list[Array]:
        """Those of these derivatives that belong to its arguments."""

    @abstractmethod
    def shocks(self, w: Array, logits: Array, *shape: Array) -> Array:
        """F beside W, from a uniform variable's logits."""

    @property
    def dim(self) -> int:
        return self.symmetric.dim

    def _traits(self) -> Traits:
        return Traits(takes_gaps=True, entry_cost=30)

    def split(self, arguments: Arguments) -> tuple[Arguments, Arguments]:
        """The arguments of the correlation matrix, and the shape."""
        return arguments[: -self.shape_arity], arguments[-self.shape_arity :]

    def admissible(self, arguments: Arguments) -> Mask:
        of_matrix, (nu, *_) = self.split(arguments)
        return np.asarray((nu[:, 0] > LEAST_NU) & self.symmetric.admissible([*of_matrix, nu]))

    def statistics(
        self, x: Array, present: Mask, of_matrix: Arguments, leans: Array
    ) -> tuple[RowStatistics, Any]:
        """Of rows with zeros in their gaps; and the solution for the leans."""
        rows = max(len(matrix) for matrix in (present, *of_matrix))
        solved = self.symmetric._solve(of_matrix, np.ones((rows, 1)) * leans * present, present)
        precision = np.maximum(row_sums(leans * solved.y), 1e-300)
        multiple = row_sums(x * solved.y) / precision
        rest = x - multiple * leans * present
        form = row_sums(rest * self.symmetric._solve(of_matrix, rest, present).y)
        count = present.sum(axis=1, keepdims=True).astype(float)
        return RowStatistics(count, form, precision, multiple), solved

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        of_matrix, shape = self.split(arguments)
        filled, present = fill_gaps(logits)
        margins = self.margins(filled, *shape)
        (x, *x_slopes), (log_margin, *margin_slopes) = (
            margins if present.all() else margins * present
        )
        leans = self.leans(*shape) * present
        statistics, of_leans = self.statistics(x, present, of_matrix, leans)
        found = self.moments(statistics, *shape)
        constant, its_slope = scale_constant(shape[0])
        value = found.log_integral + constant - statistics.count * LOG_ROOT_TWO_PI
        value = (value - of_leans.log_det / 2 - row_sums(log_margin))[:, 0]
        unresolved = np.asarray((abs(filled) > DEPTH).any(axis=1))
        if not wrt:
            return Density(value, [], unresolved)

        # The mean of S (x - F lean)(x - F lean)' is a sum of two outer products.
        centred = self.symmetric._solve(of_matrix, x - leans * found.shift, present)
        slopes = centred.slopes(found.precision), of_leans.slopes(found.spread), of_leans.slopes(0)
        in_matrix = [a + b - c for a, b, c in zip(*slopes, strict=True)]
        in_x = -found.precision * centred.y
        in_logits, *through = (in_x * a - b for a, b in zip(x_slopes, margin_slopes, strict=True))
        in_nu = its_slope + (found.log_precision - found.precision) / 2
        in_leans = -found.shift * in_x - found.spread * of_leans.y
        direct = [in_nu, *self.in_shock(in_leans, found.in_skew, found.in_tail)]
        partials = [in_logits, *in_matrix, *with_margins(direct, through)]
        return Density(value, [partials[number] for number in wrt], unresolved)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        result = np.empty(len(logits))
        for row, u in enumerate(logits):
            of_matrix, shape = self.split(take_rows(arguments, [row]))
            bounded = np.isfinite(u)
            at = sides * np.where(bounded, u, 0)
            x = self.margins(at[None], *shape)[0, 0]
            # `orthant` needs neither the first column of these points, nor the last.
            points = sobol_logits(orthant.POINTS, 1 + bounded.sum())
            w, shocks, log_weights = self._mixing(points, 1 + abs(at).max() / 2, *shape)
            shifted = sides * (x - shocks * self.leans(*shape)) / np.sqrt(w)
            matrix = from_pairs(self.symmetric._correlations(of_matrix), self.dim)[0]
            result[row] = orthant.orthant(
                np.where(bounded, shifted, np.inf),
                matrix * np.outer(sides, sides),
                None,
                log_weights,
            )
        return result

    def _mixing(self, points: Array, width: float, *shape: Array) -> tuple[Array, Array, Array]:
        """W and F at quasi-random points that are spread into the tails, with their log-weights."""
        t, log_weights = widened(points[:, 0], width)
        tail = expit(-abs(t).clip(max=100))
        half = shape[0].item() / 2
        w = half / np.where(t < 0, gammaincinv(half, tail), gammainccinv(half, tail))[:, None]
        return w, self.shocks(w, points[:, -1:], *shape), log_weights

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.logits_at(self._variables(rng, rows, arguments), *self.split(arguments)[1])

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        varies_by_row = any(len(argument) > 1 for argument in self.split(arguments)[1])
        return (self.simulate if varies_by_row else self._variables)(rng, rows, arguments)

    def _variables(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        of_matrix, shape = self.split(arguments)
        normals = self.symmetric._normals(rng, rows, of_matrix)
        logits = rng.logistic(size=(rows, 1))
        w = shape[0] / rng.chisquare(shape[0], (rows, 1))
        shocks = self.shocks(w, logits, *shape)
        return np.asarray(shocks * self.leans(*shape) + np.sqrt(w) * normals)


def with_margins(direct: list[Array], through: list[Array]) -> list[Array]:
    """The shape's derivatives, with those that come through each variable's margin."""
    pairs = zip(direct, through, strict=True)
    return [own + (each if own.shape[1] > 1 else row_sums(each)) for own, each in pairs]


def margins_of(structure: Structure, logits: Array, shape: Arguments) -> Array:
    """`Leaning.margins`, also for a Gaussian or a t copula."""
    of_variables = structure.margins if isinstance(structure, Leaning) else margins_at
    return of_variables(logits, *shape)
