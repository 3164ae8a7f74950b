"""Rows with cells under a Gaussian, t or skewed t copula, given the common scale.

A variable is X_j = d_j skew / S + Z_j / sqrt(S), where S is chi-square over nu, or else 1. Given S,
the row is normal, and `propagation` has its likelihood. The posterior of y = log S is nearly that
of a gamma variable's logarithm, so a few nodes of a Gauss-Hermite rule, bent to that shape, do.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from bayescop.arrays import Array, from_pairs, row_sums, upper_pairs
from bayescop.base.points import OPEN_END, cells_of, ends_of, from_ends, gaps_of, inner_ends
from bayescop.base.structure import Arguments
from bayescop.copulas.elliptical.leaning import Leaning, margins_of, with_margins
from bayescop.copulas.elliptical.mixing import scale_constant
from bayescop.copulas.elliptical.propagation import Sites, propagate
from bayescop.copulas.elliptical.shocked import ShockedT, laws_of
from bayescop.copulas.elliptical.skewed import SkewedT
from bayescop.copulas.elliptical.structure import EllipticalFactor, stacked
from bayescop.families.multivariate.elliptical import Elliptical


class _Factors(NamedTuple):
    """A correlation matrix as L L' + Psi. `pullback` takes a row's D L and diagonal of D back."""

    loadings: Array
    psi: Array
    pullback: Callable[[Array, Array], list[Array]]


def _factors(structure: Elliptical, arguments: Arguments) -> _Factors:
    if isinstance(structure, EllipticalFactor):
        loadings, psi = stacked(arguments)
        return _Factors(
            loadings,
            psi,
            lambda common, diagonal: [*np.moveaxis(common - diagonal[..., None] * loadings, 2, 0)],
        )
    (rho,) = arguments
    ones = np.ones(structure.dim)
    if rho.shape[1] == 1 and (rho >= 0).all():
        root = np.sqrt(rho + 1e-12)
        return _Factors(
            (root * ones)[..., None],
            (1 - rho) * ones,
            lambda common, diagonal: [(row_sums(common[..., 0]) / root - row_sums(diagonal)) / 2],
        )
    matrices = from_pairs(rho, structure.dim)
    psi = np.linalg.eigvalsh(matrices)[:, :1] / 2 * ones
    roots = np.linalg.cholesky(matrices - psi[..., None] * np.eye(structure.dim))

    def pullback(common: Array, _: Array) -> list[Array]:
        slopes = (common @ np.linalg.inv(roots))[:, *upper_pairs(structure.dim)]
        return [row_sums(slopes) if rho.shape[1] == 1 else slopes]

    return _Factors(np.asarray(roots), psi, pullback)


class Moved(NamedTuple):
    """Nodes for log S that have followed nu, and the log-Jacobian; with their slopes in nu."""

    nodes: Array
    slopes: Array | float = 0
    log_jacobian: Array | float = 0
    jacobian_slope: Array | float = 0


class Scale(NamedTuple):
    """Each row's posterior of log S at some nu, as that of a gamma variable of this shape."""

    mode: Array
    shape: Array
    nu: Array

    def following(self, nodes: Array, nu: Any) -> Moved:
        """More degrees of freedom add half as much to the shape, and draw the mode to zero."""
        shape = self.shape + (nu - self.nu) / 2
        ratio = self.shape / shape
        mode, spread = ratio * self.mode, np.sqrt(ratio) * (nodes - self.mode)
        slopes = -(mode + spread / 2) / (2 * shape)
        return Moved(mode + spread, slopes, np.log(ratio) / 2, -1 / (4 * shape))


class ScaledRows:
    """Some rows on the scale of X, at some arguments."""

    def __init__(self, whole: Elliptical | Leaning, points: Array, arguments: Arguments) -> None:
        self._whole = whole
        symmetric = whole.symmetric if isinstance(whole, Leaning) else whole
        of_matrix, self._shape = (whole.split if isinstance(whole, Leaning) else whole._split)(
            arguments
        )
        self.nu = self._shape[0][:, 0] if self._shape else None
        self._factors = _factors(symmetric, of_matrix)
        self._lean = (arguments[-1] * whole.leans())[..., None] if isinstance(whole, SkewedT) else 0
        self._is_point = ~(cells_of(points) | gaps_of(points))
        (self._x, *self._x_slopes), margins = self._margins(points)
        self._x[np.isnan(points)] = np.nan
        self._log_margins, *self._margin_slopes = margins[..., 0] * self._is_point

    def _margins(self, points: Array) -> Array:
        """Each end's value and log-density, each on its slopes in the logit and the shape."""
        farthest = OPEN_END + abs(inner_ends(points))[..., None]  # Lest an open end overflow.
        ends = ends_of(np.nan_to_num(points.clip(-farthest, farthest)))
        return from_ends([margins_of(self._whole, end, self._shape) for end in ends])

    def factors(self, y: Array) -> tuple[Array, Array]:
        """The loadings and uniquenesses of Z, given each row's log S."""
        return self._factors.loadings, self._factors.psi

    def ends(self, y: Array) -> Array:
        """Those of Z, given each row's log S."""
        root = np.exp(y / 2)[:, None, None]
        return np.asarray(root * self._x - self._lean / root)

    def values(self, z: Array, y: Array) -> Array:
        """X from Z, which is (rows, variables)."""
        root = np.exp(y / 2)[:, None, None]
        return np.asarray((z[..., None] + self._lean / root) / root)[..., 0]

    def each(self, nodes: Array, starts: Sequence[Array] = ()) -> list[Sites]:
        """The fixed points at values of log S, which are (nodes, rows).

        Unless their sites have `starts`, each starts the next.
        """
        found = list[Sites]()
        for y, start in zip_longest(nodes, starts):
            start = found[-1].sites if start is None and found else start
            found.append(propagate(self.ends(y), *self.factors(y), start))
        return found

    def log_integrand(self, y: Array, found: Sites) -> Array:
        """The log-density of the rows and their log S."""
        value = found.of_sites + found.of_cells - self._log_margins.sum(axis=1)
        if self.nu is None:
            return np.asarray(value)
        of_scale = scale_constant(self.nu)[0] + self.nu / 2 * (y - np.exp(y))
        return np.asarray(value + of_scale + self._is_point.sum(axis=1) * y / 2)

    def slope(self, y: Array, found: Sites) -> Array:
        """That one's derivative in log S."""
        stretch = np.nan_to_num(self.ends(y)) / 2 + self._lean * np.exp(-y / 2)[:, None, None]
        of_scale = (self._is_point.sum(axis=1) + (1 - np.exp(y)) * self.nu) / 2
        return np.asarray((found.in_ends * stretch).sum(axis=(1, 2)) + of_scale)

    def pullback(self, moved: Moved, each: list[Sites], weights: Array) -> list[Array]:
        """The weighted sums of that one's derivatives in the points, and in all arguments."""

        def mean(values: list[Array], factors: Array | float = 1) -> Array:
            return np.asarray(np.einsum("kr,kr...->r...", weights * factors, values))

        nodes = moved.nodes
        in_x = mean([found.in_ends for found in each], np.exp(nodes / 2))
        in_points, *in_shape = (in_x * slopes for slopes in self._x_slopes)
        in_points[..., 0] -= self._margin_slopes[0]
        pairs = zip(in_shape, self._margin_slopes[1:], strict=True)
        through = [through_x.sum(axis=2) - of_margin for through_x, of_margin in pairs]
        direct = []
        if self.nu is not None:
            of_scale = (weights * (nodes - np.exp(nodes))).sum(axis=0) / 2
            in_nu = scale_constant(self.nu)[1] + of_scale + moved.jacobian_slope
            if np.any(moved.slopes):
                in_nu += mean(list(map(self.slope, nodes, each)), moved.slopes)
            direct = [in_nu[:, None], *self._in_shock(nodes, each, mean)]
        count = self._factors.loadings.shape[2]
        in_matrix = self._factors.pullback(
            mean([found.in_common[..., :count] for found in each]),
            mean([found.in_diagonal for found in each]),
        )
        return [in_points, *in_matrix, *with_margins(direct, through)]

    def _in_shock(self, nodes: Array, each: list[Sites], mean: Callable[..., Array]) -> list[Array]:
        """The derivatives in the arguments after nu, other than through the margins."""
        if not isinstance(self._whole, SkewedT):
            return []
        in_ends = mean([found.in_ends for found in each], np.exp(-nodes / 2)).sum(axis=2)
        return [-row_sums(in_ends * self._whole.leans())]

    @cached_property
    def scale(self) -> Scale | None:
        """By the secant method, with a slope of a - b S as for a gamma. None if Gaussian."""
        if self.nu is None:
            return None
        nu = self.nu
        known = self._is_point.sum(axis=1)
        least, most = (nu + known) / 2, (nu + (~np.isnan(self._x[..., 0])).sum(axis=1)) / 2
        found = None

        def slope(y: Array) -> Array:
            nonlocal found
            found = propagate(self.ends(y), *self.factors(y), found and found.sites)
            return self.slope(y, found)

        before = np.log(2 * most / (nu + (inner_ends(self._x) ** 2).sum(axis=1)))
        its_slope = slope(before)
        y = before - np.log(np.maximum(1 - its_slope / most, 0.05)) + 0.1
        rows = np.ones(len(y), bool)
        power = most
        for _ in range(12):
            new_slope = slope(y)
            with np.errstate(all="ignore"):
                rate = (its_slope - new_slope) / (np.exp(y) - np.exp(before))
                secant = np.maximum(np.nan_to_num(new_slope + rate * np.exp(y)), least)
            power = np.where(rows, secant, power)
            move = rows * -np.log(np.maximum(1 - new_slope / power, 0.05))
            before, its_slope, y = y, new_slope, y + move
            rows &= abs(move) * np.sqrt(power) > 1
            if not rows.any():
                break
        return Scale(y, power, nu)

    def rule(self, order: int) -> tuple[Array, Array]:
        """So many nodes for log S, and their log-weights, as (nodes, rows)."""
        if self.scale is None:
            return np.zeros((1, len(self._x))), np.zeros((1, len(self._x)))
        mode, sd = self.scale.mode, self.scale.shape**-0.5
        z, weights = (column[:, None] for column in roots_hermitenorm(order))
        t = sd * z
        stretch = sd * (1 - t / 3 + t**2 / 12)
        return mode + t - t**2 / 6 + t**3 / 36, np.log(weights * stretch) + z**2 / 2


class ShockedRows(ScaledRows):
    """The same beneath a common shock, given its component. That is one more normal factor."""

    def __init__(
        self, whole: ShockedT, points: Array, arguments: Arguments, component: int
    ) -> None:
        super().__init__(whole, points, arguments)
        self._leans = whole.leans(*self._shape)
        _, self._mean, variance, *self._law_slopes = laws_of(self._shape)[..., component].T[
            ..., None
        ]
        self._sd = np.sqrt(variance)
        self._x -= (self._mean * self._leans)[..., None]

    def _on_shock(self, y: Array) -> Array:
        return np.asarray(np.exp(y / 2)[:, None] * self._sd * self._leans)

    def factors(self, y: Array) -> tuple[Array, Array]:
        on_shock = self._on_shock(y)
        loadings, psi = super().factors(y)
        loadings = loadings + np.zeros((len(y), 1, 1))
        return np.dstack([loadings, on_shock]), psi + 0 * on_shock

    def values(self, z: Array, y: Array) -> Array:
        return np.asarray(super().values(z, y) + self._mean * self._leans)

    def slope(self, y: Array, found: Sites) -> Array:
        return super().slope(y, found) + np.vecdot(found.in_common[..., -1], self._on_shock(y)) / 2

    def _in_shock(self, nodes: Array, each: list[Sites], mean: Callable[..., Array]) -> list[Array]:
        in_shift = -mean([found.in_ends for found in each], np.exp(nodes / 2)).sum(axis=2)
        in_loading = mean([found.in_common[..., -1] for found in each], np.exp(nodes / 2))
        in_mean = row_sums(in_shift * self._leans)
        in_variance = row_sums(in_loading * self._leans) / (2 * self._sd)
        pairs = self._law_slopes[:2], self._law_slopes[2:]
        in_law = [in_mean * of_mean + in_variance * of_variance for of_mean, of_variance in pairs]
        return [in_shift * self._mean + in_loading * self._sd, *in_law]


def integrand_at(
    rows: ScaledRows, moved: Moved, each: list[Sites], wrt: tuple[int, ...] = ()
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Its logarithm as (nodes, rows), and the pullback of weights on those."""

    def pullback(weights: Array) -> list[Array]:
        partials = rows.pullback(moved, each, weights.reshape(moved.nodes.shape))
        return [partials[number] for number in wrt]

    return np.array(list(map(rows.log_integrand, moved.nodes, each))) + moved.log_jacobian, pullback
