"""Score-driven loadings of Gaussian, t and skewed t factor copulas (Opschoor et al., 2021).

The state is added to the free loadings, which are the loadings over the root of the uniqueness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescop.arrays import Array, Indices, row_sums
from bayescop.base.points import ends_of, fill_gaps
from bayescop.base.structure import Arguments, Density
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.copulas.elliptical import recursion
from bayescop.copulas.elliptical.leaning import Leaning, margins_of, with_margins
from bayescop.copulas.elliptical.margins import (
    LOG_ROOT_TWO_PI,
)
from bayescop.copulas.elliptical.mixing import scale_constant
from bayescop.copulas.elliptical.shocked import ShockedT, laws_of


@dataclass(frozen=True)
class DynamicElliptical(ScoreDriven):
    """The static arguments are each factor's loadings, and then any nu and shock."""

    #: For each variable, which of its loadings move.
    moving: tuple[tuple[bool, ...], ...]

    @property
    def _factors(self) -> int:
        return len(self.moving[0])

    def cost(self, points: Array) -> float:
        of_shock = self.static.cost(points) if isinstance(self.static, ShockedT) else 0
        return len(points) * self.dim * (50 + 1.5 * self._factors**2) + of_shock

    @cached_property
    def _layout(self) -> tuple[Array, Indices, Array]:
        numbers = np.array(self.numbers)
        return np.array(self.moving, float), numbers, np.bincount(numbers).astype(float)

    @cached_property
    def _directions(self) -> Array:
        """The recursion runs on the variables turned to lean and to move alike."""
        return np.array(self.directions)

    def _free(self, static_arguments: Arguments) -> Array:
        loadings = (self._directions * np.vstack(static_arguments[: self._factors])).T.copy()
        return np.asarray(loadings / np.sqrt(1 - row_sums(loadings**2)))

    def _model(self, static_arguments: Arguments, *dynamics: Array) -> recursion.Model:
        shape = static_arguments[self._factors :]
        nu = shape[0].item() if shape else np.inf
        leans, skew, law = np.ones(self.dim), 0.0, np.empty((0, 0))
        if isinstance(self.static, Leaning):
            leans, skew = self._directions * self.static.leans(*shape)[0], shape[-1].item()
        if isinstance(self.static, ShockedT):
            law = laws_of(shape)[0]
        reaction, persistence = [float(argument.item()) for argument in dynamics] or (0.0, 0.0)
        free = self._free(static_arguments)
        return recursion.Model(
            free, *self._layout, float(nu), leans, float(skew), law, reaction, persistence
        )

    def _workspace(self) -> recursion.Workspace:
        return recursion.Workspace.of(self.dim, self._factors)

    def _margins(self, points: Array, static_arguments: Arguments) -> tuple[Array, Array]:
        """The variables with NaN for a gap; and they and their log-densities, with their slopes."""
        logits, present = fill_gaps(ends_of(points)[0])
        both = margins_of(self.static, logits, static_arguments[self._factors :])
        both[0] *= self._directions
        x = np.ascontiguousarray(np.where(present, both[0, 0], np.nan))
        return x, both if present.all() else both * present

    def _forwards(self, x: Array, model: recursion.Model) -> tuple[Array, Array]:
        states = np.zeros((len(x) + 1, self.dim, self._factors))
        values = np.empty(len(x))
        recursion.run_forwards(x, model, self._workspace(), states, values)
        return states, values

    def path(self, points: Array, arguments: Arguments) -> Array:
        x = self._margins(points, arguments[:-2])[0]
        return self._forwards(x, self._model(arguments[:-2], *arguments[-2:]))[0]

    def shifted(self, static_arguments: Arguments, states: Array) -> list[Array]:
        free = (self._free(static_arguments) + states) * self._directions[:, None]
        loadings = free / np.sqrt(1 + np.einsum("rjk,rjk->rj", free, free))[..., None]
        return [*np.moveaxis(loadings, -1, 0), *static_arguments[self._factors :]]

    def slopes(self, points: Array, static_arguments: Arguments, states: Array) -> Array:
        x = self._margins(points, static_arguments)[0]
        slopes = np.empty_like(states)
        recursion.row_slopes(x, states, self._model(static_arguments), self._workspace(), slopes)
        return slopes

    def loadings(self, shifted_arguments: Arguments) -> Array:
        loadings = np.stack(shifted_arguments[: self._factors], axis=-1)
        if not isinstance(self.static, ShockedT):
            return loadings
        leans = (shifted_arguments[-3] + np.zeros(loadings.shape[:2]))[..., None]
        return np.asarray(np.concatenate([leans, loadings], axis=2) / np.sqrt(1 + leans**2))

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        model = self._model(arguments[:-2], *arguments[-2:])
        x, ((_, *x_slopes), (log_margin, *margin_slopes)) = self._margins(logits, arguments[:-2])
        states, value = self._forwards(x, model)
        constant, its_slope = scale_constant(model.nu) if model.nu < np.inf else (0, 0)
        value += (
            constant - (~np.isnan(x)).sum(axis=1) * LOG_ROOT_TWO_PI - row_sums(log_margin)[:, 0]
        )
        unresolved = ~np.isfinite(value)
        if not wrt:
            return Density(value, [], unresolved)
        in_free = np.zeros_like(states[1:])
        in_x, in_leans = np.zeros((2, *x.shape))
        in_scalars = np.zeros((5, len(x)))
        weights = self.weights * np.ones(len(x))
        adjoints = in_free, in_x, in_leans, in_scalars
        recursion.run_backwards(x, model, self._workspace(), states, weights, *adjoints)
        in_scalars[0] += weights * its_slope
        in_logits, *through = (
            in_x * a - weights[:, None] * b for a, b in zip(x_slopes, margin_slopes, strict=True)
        )
        in_nu, in_skew, in_tail, *in_dynamics = in_scalars[..., None]
        direct = [in_nu][: len(through)]
        if isinstance(self.static, Leaning):
            direct += self.static.in_shock(in_leans * self._directions, in_skew, in_tail)
        free = model.loadings
        jacobians = np.eye(self._factors) + free[:, None] * free[..., None]
        jacobians *= np.sqrt(1 + row_sums(free**2))[..., None]
        in_loadings = (in_free.swapaxes(0, 1) @ jacobians).T * self._directions
        partials = [in_logits, *in_loadings, *with_margins(direct, through), *in_dynamics]
        return Density(value, [partials[number] for number in wrt], unresolved)
