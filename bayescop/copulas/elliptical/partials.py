"""Loadings as partial correlations with the factors, which keep every uniqueness positive.

The likelihood cannot see a rotation, so each factor gets a *pivot*: a variable whose loading on it
is positive, and zero on later factors. Results are turned back to a convention.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from bayescop.arrays import Array, Mask
from bayescop.base.axes import FACTOR, Axis
from bayescop.base.ops import numerically
from bayescop.base.parameters import Interval, Parameter, Scale, Value, namespace
from bayescop.base.specification import Derived, Quantity, Unknown, UnknownValues
from bayescop.copulas.building_blocks.loadings import Loadings
from bayescop.copulas.elliptical import rotation
from bayescop.families.multivariate.correlation import PARTIAL, remaining_sd

CANONICAL = "canonical"
VARIMAX = "varimax"
PROMAX = "promax"
ROTATIONS = CANONICAL, VARIMAX, PROMAX

_LOADING = replace(
    PARTIAL, name="partial_loading", scale=replace(PARTIAL.scale, name="loading_share", gap=2.5e-4)
)
_PIVOT = Parameter(
    "pivot",
    Interval(0, 1),
    Scale("pivot_share", Interval(0, 1), lambda x: x**2, lambda share: share**0.5, gap=1e-3),
)


@dataclass(frozen=True, eq=False)
class _Orientation:
    """Turns loadings to a convention, with the signs and order of a reference that follows it."""

    convention: str | None
    reference: Array

    def __call__(self, loadings: Array) -> Array:
        if self.convention in (VARIMAX, PROMAX):
            simple = rotation.varimax(rotation.turned_to(loadings, self.reference))
            return rotation.promax(simple) if self.convention == PROMAX else simple
        turned = rotation.canonical(loadings) if self.convention else loadings
        return rotation.signed_like(turned, self.reference)

    def __repr__(self) -> str:
        return f"Orientation({self.convention})"


class ReportedLoadings(Loadings):
    """Loadings that are reported with their uniquenesses."""

    prefix: str

    def _named(self, matrix: Value, orthogonal: Value, estimated: Mask) -> dict[str, Quantity]:
        flat = matrix.reshape((*matrix.shape[:-2], estimated.size))
        return {
            self.prefix + "loadings": Quantity(
                flat, Axis.of_loadings(self.dim, self.arity), estimated.ravel()
            ),
            self.prefix + "uniquenesses": Quantity(
                rotation.uniquenesses(orthogonal),
                Axis.of_variables(range(self.dim)),
                np.asarray(estimated.any(axis=1)),
            ),
        }


class FixedCorrelations(ReportedLoadings):
    """Loadings that are not estimated."""

    def __init__(self, matrix: Value, dim: int, factors: int, prefix: str) -> None:
        super().__init__(dim, factors)
        self._matrix = matrix
        self.prefix = prefix

    def matrix(self, unknown_values: UnknownValues) -> Value:
        return self._matrix

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        return self._named(self._matrix, self._matrix, np.zeros((self.dim, self.arity), bool))


class PartialCorrelations(ReportedLoadings):
    """The `reference` is rough loadings, which choose strong pivots and the factors' signs."""

    def __init__(
        self, reference: Array, pattern: Mask | None, convention: str, prefix: str
    ) -> None:
        super().__init__(*reference.shape)
        self.prefix = prefix
        self._pattern = pattern
        factors = np.arange(self.arity)
        if pattern is None:
            self._pivots = qr(reference.T, pivoting=True)[2][: self.arity]
            free = np.ones(reference.shape, bool)
            free[self._pivots] = np.tri(self.arity, dtype=bool)
        else:
            self._pivots = np.where(pattern, abs(reference), -1).argmax(axis=0)
            free = pattern.copy()
        free[self._pivots, factors] = False
        self._places = [np.flatnonzero(free), self._pivots * self.arity + factors]
        axis = Axis.of_loadings(*reference.shape)
        self.unknowns = [
            Unknown(_LOADING, axis, tuple(self._places[0].tolist()), prefix),
            Unknown(_PIVOT, Axis(FACTOR, axis.sides[1].entries), tuple(factors.tolist()), prefix),
        ]
        if convention != CANONICAL:
            reference = rotation.upright(rotation.ordered(rotation.varimax(reference)))
        self._orient = _Orientation(convention if pattern is None else None, reference)

    def matrix(self, unknown_values: UnknownValues) -> Value:
        partials = self._partials(unknown_values)
        return partials * remaining_sd(partials)

    def frozen(self, unknown_values: UnknownValues) -> Array:
        """Correlated factors are written as independent ones: each given those before it."""
        matrix = self.matrix(unknown_values)
        turned = self._orient(matrix)
        if self._orient.convention != PROMAX:
            return turned
        return np.asarray(turned @ np.linalg.cholesky(rotation.factor_correlations(turned, matrix)))

    @property
    def strengths(self) -> dict[Unknown, Parameter]:
        """A pivot is positive on average, but need not be so in every row."""
        return dict.fromkeys(self.unknowns, _LOADING)

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        in_loadings = [partials[k] for k in range(self.arity)]
        return self._slopes(unknown_values, in_loadings)[
            :, self._places[self.unknowns.index(unknown)]
        ]

    def slopes(self, unknown_values: UnknownValues, in_loadings: Array) -> Array:
        """Derivatives in all its unknowns, from those in the matrix, for each of some values."""
        slopes = self._slopes(unknown_values, list(np.moveaxis(in_loadings, 2, 0)))
        return slopes[:, np.concatenate(self._places)]

    def _slopes(self, unknown_values: UnknownValues, in_loadings: list[Array]) -> Array:
        """A partial correlation moves its own loading, and shrinks the variable's later ones."""
        partials = self._partials(unknown_values)
        remaining = remaining_sd(partials)
        shrinkage = partials / (1 - partials**2)
        later = np.zeros(())
        slopes = np.empty((len(in_loadings[0]), self.dim, self.arity))
        for k in reversed(range(self.arity)):
            direct = in_loadings[k] * remaining[..., k]
            slopes[..., k] = direct - later * shrinkage[..., k]
            later = later + direct * partials[..., k]
        return slopes.reshape(len(slopes), -1)

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        partials = self._partials(unknown_values)
        loading, pivot = self.unknowns
        free = np.ones((self.dim, self.arity), bool) if self._pattern is None else self._pattern
        flat = partials.reshape((*partials.shape[:-2], free.size))
        matrix = self.matrix(unknown_values)
        turned = numerically(self._orient, matrix)
        report = self._named(turned, matrix, free)
        if self._orient.convention == PROMAX and self.arity > 1:
            first, second = np.triu_indices(self.arity, 1)
            pairs = tuple(f"{a + 1}-{b + 1}" for a, b in zip(first, second, strict=True))
            report[self.prefix + "factor_corr"] = Quantity(
                rotation.factor_correlations(turned, matrix)[..., first, second],
                Axis(self.prefix + "factor_pair", pairs),
                np.ones(len(pairs), bool),
            )
        return report | {
            loading.name: Quantity(flat, loading.axis, np.zeros(free.size, bool)),
            pivot.name: Quantity(unknown_values[pivot], pivot.axis, np.zeros(self.arity, bool)),
        }

    def start(self, loadings: Array) -> dict[Unknown, Array]:
        """The unknowns on their scales, from loadings in any rotation."""
        if self._pattern is None:
            loadings = loadings @ np.linalg.qr(loadings[self._pivots].T)[0]
        loadings = loadings * np.where(loadings[self._pivots].diagonal() < 0, -1, 1)
        return {u: u.parameter.scale.forward(x) for u, x in self._unknowns_at(loadings).items()}

    def _unknowns_at(self, loadings: Array) -> dict[Unknown, Array]:
        """The inverse of `matrix`."""
        left = 1 - np.cumsum(loadings**2, axis=-1) + loadings**2
        partials = (loadings / np.sqrt(left)).reshape(*loadings.shape[:-2], -1)
        pairs = zip(self.unknowns, self._places, strict=True)
        return {unknown: partials[..., at] for unknown, at in pairs}

    @property
    def derived(self) -> dict[str, Derived]:
        """The loadings, unless they are known only up to a rotation."""
        if self._pattern is None and self.arity > 1:
            return {}
        free = np.ones((self.dim, 1), bool) if self._pattern is None else self._pattern
        pivots = self._pivots, np.arange(self.arity)
        signs = np.where(self._orient.reference[pivots] < 0, -1, 1)
        is_pivot = np.zeros(free.shape, bool)
        is_pivot[pivots] = True

        def forward(unknown_values: UnknownValues) -> tuple[Value, Value]:
            remaining = remaining_sd(self._partials(unknown_values))
            log_jacobian = (namespace(remaining).log(remaining) * free).sum(axis=(-2, -1))
            return self.matrix(unknown_values) * signs, log_jacobian

        def backward(loadings: Array) -> dict[Unknown, Array]:
            return self._unknowns_at(loadings * free * signs)

        def is_valid(loadings: Array) -> Mask:
            has_sign = (~is_pivot | (loadings * signs > 0)).all(axis=-1)
            return np.asarray(has_sign & (rotation.uniquenesses(loadings * free) > 0))[..., None]

        def ranges(ends: Array) -> dict[Unknown, Array]:
            """A variable's first loading is its partial correlation. The others have its sign."""
            ends = np.sort(ends.clip(-1, 1) * signs, axis=0)
            if (ends[:, free & (free.cumsum(axis=1) > 1)] % 1).any():
                raise ValueError("A prior may limit only the sign of a variable's second loading.")
            pairs = zip(self.unknowns, self._places, strict=True)
            return {unknown: ends.reshape(2, -1)[:, at] for unknown, at in pairs}

        quantity = Derived(self.unknowns, free, forward, backward, is_valid, ranges)
        return {self.prefix + "loadings": quantity}

    def _partials(self, unknown_values: UnknownValues) -> Value:
        """As a matrix, with zeros where there is no unknown."""
        parts = [unknown_values[unknown] for unknown in self.unknowns]
        xp = namespace(*parts)
        source = np.full(self.dim * self.arity, -1)
        source[np.concatenate(self._places)] = np.arange(sum(map(len, self._places)))
        places = source.reshape(self.dim, self.arity)
        return xp.concatenate(parts, axis=-1)[..., np.maximum(places, 0)] * (places >= 0)
