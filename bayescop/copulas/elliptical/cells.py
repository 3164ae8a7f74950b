"""Any number of cells under a Gaussian, t or skewed t copula.

A variable is X_j = d_j skew / S + Z_j / sqrt(S), where S is chi-square over nu, or else 1. Given S,
the row is normal, and `propagation` has its likelihood. The posterior of y = log S is nearly that
of a gamma variable's logarithm, so a few nodes of a Gauss-Hermite rule, bent to that shape, do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm, softmax

from bayescop.arrays import Array, Indices, from_pairs, row_sums
from bayescop.base.anchored import FixedRule
from bayescop.base.cells import cell_integral
from bayescop.base.latent_integral import CellIntegral
from bayescop.base.points import OPEN_END, cells_of, gaps_of, inner_ends
from bayescop.base.structure import Arguments, Density, Structure, join_densities, take_rows
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_logit
from bayescop.compiler.student import student_logit_at
from bayescop.copulas.elliptical.guided import corrected, draw_in_turn
from bayescop.copulas.elliptical.margins import margins_at
from bayescop.copulas.elliptical.mixing import scale_constant
from bayescop.copulas.elliptical.propagation import Sites, propagate
from bayescop.copulas.elliptical.skewed import SkewedT
from bayescop.copulas.elliptical.structure import EllipticalFactor, stacked
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.quadrature.nodes import IntegrandValues
from bayescop.quadrature.sobol import digitally_shifted, sobol_logits
from bayescop.threads import chunks, in_threads

#: The nodes for S in the exact density. From this tolerance on, fewer do, and no draws.
_NODES = 7
_ROUGH = 5e-3
#: The draws that correct a row's likelihood, times its cells; and those that do for a total.
_DRAWS = 8192
_FEW_DRAWS = 16
#: With fewer, their derivatives are further off than those of the sites.
_DRAWS_FOR_SLOPES = 128
#: Of so many weighted draws, one is kept as a draw of the cells.
_CANDIDATES = 8
#: About how many numbers an array of a chunk of rows may hold.
_CHUNK = 400_000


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
        slopes = (common @ np.linalg.inv(roots))[:, *np.triu_indices(structure.dim, 1)]
        return [row_sums(slopes) if rho.shape[1] == 1 else slopes]

    return _Factors(roots, psi, pullback)


class _Rows:
    """Some rows on the scale of X, at some arguments."""

    def __init__(self, whole: Elliptical | SkewedT, points: Array, arguments: Arguments) -> None:
        self._is_skewed = isinstance(whole, SkewedT)
        symmetric = whole.symmetric if isinstance(whole, SkewedT) else whole
        of_matrix, nu = symmetric._split(arguments[: len(arguments) - self._is_skewed])
        self._shape = arguments[len(of_matrix) :]
        self.nu = nu[0][:, 0] if nu else None
        self.factors = _factors(symmetric, of_matrix)
        self._directions = np.array(whole.directions if isinstance(whole, SkewedT) else [1.0])
        self._lean = (arguments[-1] * self._directions)[..., None] if self._is_skewed else 0
        self._is_point = ~(cells_of(points) | gaps_of(points))
        (self._x, *self._x_slopes), margins = self._margins(points)
        self._x[np.isnan(points)] = np.nan
        self._log_margins, *self._margin_slopes = margins[..., 0] * self._is_point

    def _margins(self, points: Array) -> Array:
        """Each end's value and log-density, each on its slopes in the logit, nu and skew."""
        farthest = OPEN_END + abs(inner_ends(points))[..., None]  # Lest an open end overflow.
        directions = self._directions[:, None]
        logits = directions * np.nan_to_num(points.clip(-farthest, farthest))
        margins = margins_at(logits.reshape(len(logits), -1), *self._shape)
        margins = margins.reshape(*margins.shape[:2], *points.shape)
        if self._is_skewed:  # Minus a variable has minus its skew.
            margins[0] *= directions
            margins[:, 1] *= directions
        return margins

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
            found.append(propagate(self.ends(y), *self.factors[:2], start))
        return found

    def log_integrand(self, y: Array, found: Sites) -> Array:
        """The log-density of the rows and their log S."""
        value = found.of_sites + found.of_cells - self._log_margins.sum(axis=1)
        if self.nu is None:
            return np.asarray(value)
        of_scale = scale_constant(self.nu)[0] + self.nu / 2 * (y - np.exp(y))
        return np.asarray(value + of_scale + self._is_point.sum(axis=1) * y / 2)

    def pullback(self, nodes: Array, each: list[Sites], weights: Array) -> list[Array]:
        """The weighted sums of that one's derivatives in the points, and in all arguments."""

        def mean(values: list[Array], factors: Array | float = 1) -> Array:
            return np.asarray(np.einsum("kr,kr...->r...", weights * factors, values))

        in_ends = [found.in_ends for found in each]
        in_x = mean(in_ends, np.exp(nodes / 2))
        in_points, *in_shape = (in_x * slopes for slopes in self._x_slopes)
        in_points[..., 0] -= self._margin_slopes[0]
        pairs = zip(in_shape, self._margin_slopes[1:], strict=True)
        in_shape = [row_sums(through_x.sum(axis=2) - direct) for through_x, direct in pairs]
        if self.nu is not None:
            of_scale = (weights * (nodes - np.exp(nodes))).sum(axis=0) / 2
            in_shape[0] += (scale_constant(self.nu)[1] + of_scale)[:, None]
        if self._is_skewed:
            in_shape[1] -= row_sums(
                mean(in_ends, np.exp(-nodes / 2)).sum(axis=2) * self._directions
            )
        in_matrix = self.factors.pullback(
            mean([found.in_common for found in each]), mean([found.in_diagonal for found in each])
        )
        return [in_points, *in_matrix, *in_shape]

    @cached_property
    def _posterior_of_scale(self) -> tuple[Array, Array]:
        """The mode of log S and its standard deviation, if the slope is a - b S as for a gamma."""
        assert self.nu is not None
        nu = self.nu
        known = self._is_point.sum(axis=1)
        least, most = (nu + known) / 2, (nu + (~np.isnan(self._x[..., 0])).sum(axis=1)) / 2
        found = None

        def slope(y: Array) -> Array:
            nonlocal found
            ends = self.ends(y)
            found = propagate(ends, *self.factors[:2], found and found.sites)
            stretch = np.nan_to_num(ends) / 2 + self._lean * np.exp(-y / 2)[:, None, None]
            return np.asarray(
                (found.in_ends * stretch).sum(axis=(1, 2)) + least - nu / 2 * np.exp(y)
            )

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
        return y, power**-0.5

    def rule(self, order: int) -> tuple[Array, Array]:
        """So many nodes for log S, and their log-weights, as (nodes, rows)."""
        if self.nu is None:
            return np.zeros((1, len(self._x))), np.zeros((1, len(self._x)))
        mode, sd = self._posterior_of_scale
        z, weights = (column[:, None] for column in roots_hermitenorm(order))
        t = sd * z
        stretch = sd * (1 - t / 3 + t**2 / 12)
        return mode + t - t**2 / 6 + t**3 / 36, np.log(weights * stretch) + z**2 / 2


@dataclass(frozen=True)
class _Propagated(CellIntegral):
    """Expectation propagation, corrected by so many guided `draws`, a power of two."""

    whole: Elliptical | SkewedT
    draws: int
    #: Whether the draws correct the derivatives too.
    has_slopes: bool = True

    def integrates(self, points: Array) -> bool:
        return True

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, draws=0 if tolerance >= _ROUGH else _FEW_DRAWS)

    def for_copies(self, copies: float) -> Structure:
        return replace(self, draws=min(self.draws * 2 ** int(np.log2(copies)), 2 * _DRAWS))

    def cost(self, points: Array) -> float:
        of_draws = 30 * self.draws * cells_of(points).sum()
        return float(self._cost_of_a_node(points) * (1 + 9 * self._has_scale) + of_draws)

    def _cost_of_a_node(self, points: Array) -> float:
        factors = len(self.whole.factor_columns) or self.dim
        return float(points[..., 0].size * (10 + factors**2 / 4) + cells_of(points).sum() * 100)

    @property
    def _has_scale(self) -> bool:
        return isinstance(self.whole, SkewedT) or len(self.whole.link.parameters) > 1

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        def part(at: slice) -> Density:
            return self._integrate(_Rows(self.whole, logits[at], take_rows(arguments, at)), wrt)

        return join_densities(in_threads(part, self._chunks(len(logits), self.draws)))

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        """The rule is expectation propagation alone, on a few nodes.

        The draws' derivatives err more than the sites' do, unless equal rows add up the latter.
        """
        density = replace(self, has_slopes=self.draws >= _DRAWS).log_density(logits, arguments, wrt)
        rows = _Rows(self.whole, logits, arguments)
        nodes, offsets = rows.rule(self._nodes_of_rule(rows, len(logits), accuracy))
        each = rows.each(nodes)
        offsets += density.value - logsumexp(_integrand(rows, nodes, each)[0] + offsets, axis=0)
        integrand = partial(self._at_nodes, nodes, [found.sites for found in each])
        cost = len(nodes) * self._cost_of_a_node(logits)
        return density, FixedRule(self, integrand, offsets, density.unresolved, None, cost)

    def _nodes_of_rule(self, rows: _Rows, count: int, accuracy: int) -> int:
        """The posterior of S moves with nu: the more, the larger and the less certain that is."""
        if rows.nu is None:
            return 1
        share = rows.nu.mean() / (rows.nu.mean() + self.dim)
        return min(round(2 + 3.5 * share * min(300 / count, 1)) + accuracy, _NODES)

    def _at_nodes(
        self,
        nodes: Array,
        starts: Sequence[Array],
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
    ) -> IntegrandValues:
        rows = _Rows(self.whole, points, arguments)
        values, pullback = _integrand(rows, nodes, rows.each(nodes, starts), wrt)
        return IntegrandValues(values.ravel(), np.zeros(values.size, bool), pullback)

    def _integrate(self, rows: _Rows, wrt: tuple[int, ...]) -> Density:
        nodes, log_weights = rows.rule(_NODES if self.draws else _NODES - 3)
        each = rows.each(nodes)
        with_slopes = bool(wrt) and self.has_slopes and self.draws >= _DRAWS_FOR_SLOPES
        shares = roots_hermitenorm(len(nodes))[1] / np.sqrt(2 * np.pi)
        counts = (self.draws * 2 ** np.log2(shares).round()).astype(int)
        for node in np.flatnonzero(counts >= _FEW_DRAWS / 4):
            noise = digitally_shifted(
                sobol_logits(int(counts[node]), self.dim, int(node)), nodes.shape[1]
            )
            inputs = rows.ends(nodes[node]), *rows.factors[:2], each[node], noise
            each[node] = corrected(*inputs, with_slopes)
        values, pullback = _integrand(rows, nodes, each, wrt)
        value = logsumexp(values + log_weights, axis=0)
        partials = pullback(np.exp(values + log_weights - value)) if wrt else []
        return Density(value, partials, ~np.isfinite(value))

    def draw_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
    ) -> Array:
        drawn = []
        for at in self._chunks(len(points), copies * _CANDIDATES):
            rows = _Rows(self.whole, points[at], take_rows(arguments, at))
            nodes, log_weights = rows.rule(2 * _NODES)
            chances = softmax(_integrand(rows, nodes, rows.each(nodes))[0] + log_weights, axis=0)
            numbers = np.arange(nodes.shape[1]).repeat(copies)
            y = nodes[_choose(rng, chances.T[numbers]), numbers]
            repeated = points[at][numbers], take_rows(take_rows(arguments, at), numbers)
            drawn.append(self._draw_given_scale(rng, *repeated, y))
        return np.vstack(drawn)

    def _draw_given_scale(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, y: Array
    ) -> Array:
        rows = _Rows(self.whole, points, arguments)
        (found,) = rows.each(y[None])
        noise = rng.logistic(size=(len(y), _CANDIDATES, self.dim))
        z, log_weights, *_ = draw_in_turn(rows.ends(y), *rows.factors[:2], found, noise)
        x = rows.values(z[np.arange(len(y)), _choose(rng, softmax(log_weights, axis=1))], y)
        if isinstance(self.whole, SkewedT):
            logits = self.whole.logits_at(x, *arguments[-2:])
        elif self._has_scale:
            logits = evaluate(student_logit_at, x, arguments[-1])
        else:
            logits = evaluate(normal_logit, x)
        return np.where(cells_of(points), logits.clip(*np.moveaxis(points, 2, 0)), points[..., 0])

    def _chunks(self, rows: int, draws: int) -> list[slice]:
        factors = len(self.whole.factor_columns) or self.dim
        return chunks(rows, max(_CHUNK / (self.dim * max(draws, _NODES * factors)), 16))


def _integrand(
    rows: _Rows, nodes: Array, each: list[Sites], wrt: tuple[int, ...] = ()
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Its logarithm as (nodes, rows), and the pullback of weights on those."""

    def pullback(weights: Array) -> list[Array]:
        partials = rows.pullback(nodes, each, weights.reshape(nodes.shape))
        return [partials[number] for number in wrt]

    return np.array(list(map(rows.log_integrand, nodes, each))), pullback


def _choose(rng: np.random.Generator, chances: Array) -> Indices:
    """A column for each row."""
    levels = rng.random((len(chances), 1))
    return np.minimum((chances.cumsum(axis=1) < levels).sum(axis=1), chances.shape[1] - 1)


@cell_integral.register(Elliptical)
@cell_integral.register(SkewedT)
def _by_propagation(structure: Elliptical | SkewedT, cells: int) -> CellIntegral:
    return _Propagated(
        structure, max(_DRAWS // 2 ** math.ceil(math.log2(cells)), _DRAWS_FOR_SLOPES)
    )
