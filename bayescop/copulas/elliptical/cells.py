"""Any number of cells under a Gaussian, t or skewed t copula: their likelihood, and draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm, softmax

from bayescop.arrays import Array, Indices, choose_columns
from bayescop.base.anchored import ROUGH, FixedRule
from bayescop.base.cells import cell_integral
from bayescop.base.complement import ByComplement
from bayescop.base.latent_integral import CellIntegral
from bayescop.base.parts import Anchoring, density_of
from bayescop.base.points import cells_of
from bayescop.base.structure import Arguments, Density, Structure, join_densities, take_rows
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_logit
from bayescop.compiler.student import student_logit_at
from bayescop.copulas.elliptical.guided import corrected, draw_in_turn
from bayescop.copulas.elliptical.leaning import Leaning
from bayescop.copulas.elliptical.scaled_rows import (
    Moved,
    Scale,
    ScaledRows,
    ShockedRows,
    integrand_at,
)
from bayescop.copulas.elliptical.shock_law import WEIGHTS
from bayescop.copulas.elliptical.shocked import ShockedT
from bayescop.copulas.elliptical.skewed import SkewedT
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.quadrature.nodes import IntegrandValues
from bayescop.quadrature.sobol import digitally_shifted, sobol_logits
from bayescop.threads import chunks, in_threads

#: The nodes for S in the exact density. For a `ROUGH` total, fewer do, and no draws.
_NODES = 7
#: The draws that correct a row's likelihood, times its cells; and those that do for a total.
_DRAWS = 8192
_FEW_DRAWS = 16
_MANY_DRAWS = 2048
#: With fewer, their derivatives are further off than those of the sites.
_DRAWS_FOR_SLOPES = 128
_MANY_COPIES = 500
#: So many tell enough of S for a rule to do with one node less.
_MANY_COLUMNS = 20
#: Of so many weighted draws, one is kept as a draw of the cells.
_CANDIDATES = 8
#: About how many numbers an array of a chunk of rows may hold.
_CHUNK = 400_000


@dataclass(frozen=True)
class _Propagated(CellIntegral):
    """Expectation propagation, corrected by so many guided `draws`, a power of two."""

    whole: Elliptical | Leaning
    draws: int
    #: Whether the draws correct the derivatives too.
    has_slopes: bool = True
    #: Whether each row stands for so many that the errors of its sites would add up.
    is_common: bool = False
    #: Beneath a common shock, the density is that given this component of it.
    component: int = 0

    def _rows(self, points: Array, arguments: Arguments) -> ScaledRows:
        if isinstance(self.whole, ShockedT):
            return ShockedRows(self.whole, points, arguments, self.component)
        return ScaledRows(self.whole, points, arguments)

    def integrates(self, points: Array) -> bool:
        return True

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, draws=0 if tolerance >= ROUGH else _FEW_DRAWS)

    def for_copies(self, copies: float) -> Structure:
        if copies >= _MANY_COPIES:
            return replace(self, draws=4 * _DRAWS, is_common=True)
        return replace(self, draws=min(self.draws * 2 ** int(np.log2(copies)), _DRAWS))

    def for_likely_copies(self, copies: float) -> Structure:
        of_parts = self.for_copies(min(copies / self.dim, _MANY_COPIES - 1))
        return ByComplement(of_parts, self.for_copies(copies))

    def cost(self, points: Array) -> float:
        of_draws = 30 * self.draws * cells_of(points).sum()
        return float(self._cost_of_a_node(points) * (1 + 9 * self._has_scale) + of_draws)

    def _cost_of_a_node(self, points: Array) -> float:
        factors = len(self.whole.factor_columns) or self.dim
        return float(points[..., 0].size * (10 + factors**2 / 4) + cells_of(points).sum() * 100)

    @property
    def _has_scale(self) -> bool:
        return isinstance(self.whole, Leaning) or len(self.whole.link.parameters) > 1

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        def part(at: slice) -> Density:
            return self._integrate(self._rows(logits[at], take_rows(arguments, at)), wrt)

        return join_densities(in_threads(part, self._chunks(len(logits), self.draws)))

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        """The rule is expectation propagation alone, on a few nodes.

        The sites' derivatives err the same way in all rows. Beyond the least accuracy, draws
        correct those too.
        """
        draws = max(self.draws, _DRAWS_FOR_SLOPES) if accuracy and self.draws else self.draws
        exact = replace(self, draws=draws, has_slopes=accuracy > 0)
        density = exact.log_density(logits, arguments, wrt)
        if self.is_common:
            return density, replace(self, draws=_MANY_DRAWS)
        rows = self._rows(logits, arguments)
        fewest = 2 if self.dim >= _MANY_COLUMNS else 3
        nodes, offsets = rows.rule(min(fewest + accuracy, _NODES))
        each = rows.each(nodes)
        offsets += density.value - logsumexp(
            integrand_at(rows, Moved(nodes), each)[0] + offsets, axis=0
        )
        integrand = partial(self._at_nodes, rows.scale, nodes, [found.sites for found in each])
        cost = len(nodes) * self._cost_of_a_node(logits)
        return density, FixedRule(self, integrand, offsets, density.unresolved, None, cost)

    def _at_nodes(
        self,
        scale: Scale | None,
        nodes: Array,
        starts: Sequence[Array],
        points: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
    ) -> IntegrandValues:
        rows = self._rows(points, arguments)
        moved = scale.following(nodes, rows.nu) if scale else Moved(nodes)
        values, pullback = integrand_at(rows, moved, rows.each(moved.nodes, starts), wrt)
        return IntegrandValues(values.ravel(), np.zeros(values.size, bool), pullback)

    def _integrate(self, rows: ScaledRows, wrt: tuple[int, ...]) -> Density:
        nodes, log_weights = rows.rule(_NODES if self.draws else _NODES - 3)
        each = rows.each(nodes)
        with_slopes = bool(wrt) and self.has_slopes and self.draws >= _DRAWS_FOR_SLOPES
        shares = roots_hermitenorm(len(nodes))[1] / np.sqrt(2 * np.pi)
        counts = (self.draws * 2 ** np.log2(shares).round()).astype(int)
        for node in np.flatnonzero(counts >= _FEW_DRAWS / 4):
            noise = digitally_shifted(
                sobol_logits(int(counts[node]), self.dim, int(node)), nodes.shape[1]
            )
            inputs = rows.ends(nodes[node]), *rows.factors(nodes[node]), each[node], noise
            each[node] = corrected(*inputs, with_slopes)
        values, pullback = integrand_at(rows, Moved(nodes), each, wrt)
        value = logsumexp(values + log_weights, axis=0)
        partials = pullback(np.exp(values + log_weights - value)) if wrt else []
        return Density(value, partials, ~np.isfinite(value))

    def draw_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
    ) -> Array:
        drawn = []
        for at in self._chunks(len(points), copies * _CANDIDATES):
            rows = self._rows(points[at], take_rows(arguments, at))
            nodes, log_weights = rows.rule(2 * _NODES)
            chances = softmax(
                integrand_at(rows, Moved(nodes), rows.each(nodes))[0] + log_weights, axis=0
            )
            numbers = np.arange(nodes.shape[1]).repeat(copies)
            y = nodes[_choose(rng, chances.T[numbers]), numbers]
            repeated = points[at][numbers], take_rows(take_rows(arguments, at), numbers)
            drawn.append(self._draw_given_scale(rng, *repeated, y))
        return np.vstack(drawn)

    def _draw_given_scale(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, y: Array
    ) -> Array:
        rows = self._rows(points, arguments)
        (found,) = rows.each(y[None])
        noise = rng.logistic(size=(len(y), _CANDIDATES, self.dim))
        z, log_weights, *_ = draw_in_turn(rows.ends(y), *rows.factors(y), found, noise)
        x = rows.values(z[np.arange(len(y)), _choose(rng, softmax(log_weights, axis=1))], y)
        if isinstance(self.whole, Leaning):
            logits = self.whole.logits_at(x, *self.whole.split(arguments)[1])
        elif self._has_scale:
            logits = evaluate(student_logit_at, x, arguments[-1])
        else:
            logits = evaluate(normal_logit, x)
        return np.where(cells_of(points), logits.clip(*np.moveaxis(points, 2, 0)), points[..., 0])

    def _chunks(self, rows: int, draws: int) -> list[slice]:
        factors = len(self.whole.factor_columns) or self.dim
        return chunks(rows, max(_CHUNK / (self.dim * max(draws, _NODES * factors)), 16))


def _choose(rng: np.random.Generator, chances: Array) -> Indices:
    """A column for each row."""
    return choose_columns(rng.random((len(chances), 1)), chances)[:, 0]


@dataclass(frozen=True)
class _OverComponents(CellIntegral):
    """The weighted sum of `each` component's integral."""

    each: tuple[Any, ...]

    def integrates(self, points: Array) -> bool:
        return True

    def loosened(self, tolerance: float) -> Structure:
        return replace(self, each=tuple(own.loosened(tolerance) for own in self.each))

    def for_copies(self, copies: float) -> Structure:
        return replace(self, each=tuple(own.for_copies(copies) for own in self.each))

    def cost(self, points: Array) -> float:
        return sum(own.cost(points) for own in self.each)

    def _summed(self, density: Callable[..., Density], *inputs: Any) -> tuple[Density, Array]:
        """With each component's chance in each row."""
        values, partials, unresolved = zip(
            *(density(own, *inputs) for own in self.each), strict=True
        )
        heights = np.transpose(values) + np.log(WEIGHTS)
        chances = softmax(heights, axis=1)
        means = [np.einsum("rk,kr...->r...", chances, x) for x in zip(*partials, strict=True)]
        return Density(logsumexp(heights, axis=1), means, np.all(unresolved, axis=0)), chances

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._summed(density_of, logits, arguments, wrt)[0]

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        anchoring = Anchoring(accuracy)
        density = self._summed(anchoring, logits, arguments, wrt)[0]
        return density, replace(self, each=tuple(anchoring.rules))

    def draw_cells(
        self, rng: np.random.Generator, points: Array, arguments: Arguments, copies: int
    ) -> Array:
        rows = np.arange(len(points)).repeat(copies)
        chosen = _choose(rng, self._summed(density_of, points, arguments, ())[1][rows])
        logits = np.empty((len(rows), self.dim))
        for component in np.unique(chosen):
            own = rows[chosen == component]
            drawn = self.each[component].draw_cells(rng, points[own], take_rows(arguments, own), 1)
            logits[chosen == component] = drawn
        return logits


@cell_integral.register(Elliptical)
@cell_integral.register(SkewedT)
def _by_propagation(structure: Elliptical | Leaning, cells: int) -> _Propagated:
    draws = max(_DRAWS // 2 ** math.ceil(math.log2(cells)), _DRAWS_FOR_SLOPES)
    return _Propagated(structure, draws if cells > 1 else _FEW_DRAWS)  # One cell's site is exact.


@cell_integral.register
def _by_components(structure: ShockedT, cells: int) -> CellIntegral:
    of_one = _by_propagation(structure, cells)
    each = (replace(of_one, component=number) for number in range(len(WEIGHTS)))
    return _OverComponents(structure, tuple(each))
