"""Lay a model's unknowns out as one vector."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy.linalg import block_diag

from bayescop.arrays import Array, Indices
from bayescop.base.specification import Unknown, UnknownValues

_STEP = 1e-6
_STEPS = np.array([0, _STEP, -_STEP])


def to_scales(unknown_values: UnknownValues) -> dict[Unknown, Array]:
    """The unknowns' values on their scales."""
    return {
        unknown: unknown.parameter.scale.forward(value) for unknown, value in unknown_values.items()
    }


class Coordinates:
    """A vector whose entries each map smoothly to one entry of an unknown.

    With `in_regions`, the entries of an unknown that has a region map into it together.
    """

    def __init__(
        self, maps: Mapping[Unknown, Callable[[Array], Array]], in_regions: bool = False
    ) -> None:
        self._maps = maps
        self.regions = {u: u.region for u in maps if u.region and in_regions}
        self._last: tuple[bytes, UnknownValues, Array] = b"", {}, np.empty(0)
        ends = np.cumsum([len(unknown.positions) for unknown in maps])
        self.slices = {
            unknown: slice(end - len(unknown.positions), end)
            for unknown, end in zip(maps, ends, strict=True)
        }

    @classmethod
    def on_scales(cls, unknowns: Iterable[Unknown]) -> "Coordinates":
        """The unknowns' values on their scales."""
        return cls({unknown: unknown.parameter.scale.backward for unknown in unknowns})

    def only(self, unknowns: Iterable[Unknown]) -> "Coordinates":
        """Those of some unknowns."""
        return Coordinates({unknown: self._maps[unknown] for unknown in unknowns})

    def places(self, unknowns: Iterable[Unknown]) -> Indices:
        """Where those are in the vector."""
        return np.r_[*(self.slices[unknown] for unknown in unknowns), :0]

    def values_at(self, x: Array) -> UnknownValues:
        """The unknowns' values at a vector, or at an array of them."""
        return self._linearised(x)[0] if x.ndim == 1 else self._mapped(x)

    def _mapped(self, x: Array) -> UnknownValues:
        return {unknown: self._maps[unknown](x[..., at]) for unknown, at in self.slices.items()}

    def _linearised(self, x: Array) -> tuple[UnknownValues, Array]:
        """The values and their slopes. One gradient asks for them often, so the last are kept."""
        key, values, slopes = self._last
        if key != x.tobytes():
            with np.errstate(all="ignore"):  # A step may pass the end of a range.
                stacks = self._mapped(np.add.outer(_STEPS, x))
                slopes = self.join({u: (s[1] - s[2]) / (2 * _STEP) for u, s in stacks.items()})
            values = {unknown: stack[0] for unknown, stack in stacks.items()}
            self._last = x.tobytes(), values, slopes
        return values, slopes

    def join(self, parts: UnknownValues) -> Array:
        """One vector from a part per unknown; a scalar part stands for all its positions."""
        each = [parts[u] + np.zeros(len(u.positions)) for u in self.slices]
        return np.concatenate(each or [np.zeros(0)], axis=-1)

    def pullback(self, x: Array, gradients: Array) -> Array:
        """Derivatives in the coordinates, from those in the unknowns along the last axis.

        The maps are differentiated by central differences, good to about ten digits.
        """
        pulled = gradients * self._linearised(x)[1]
        for unknown, region in self.regions.items():
            at = self.slices[unknown]
            pulled[..., at] = region.pullback(x[at], gradients[..., at])
        return np.asarray(pulled)


def box_of(coordinates: Coordinates, gaps: float = 1) -> tuple[Array, Array]:
    """The ends of the range in which coordinates on the unknowns' scales may move."""
    boxes = {unknown: unknown.parameter.scale.box(gaps) for unknown in coordinates.slices}
    low, high = (coordinates.join({u: box[end] for u, box in boxes.items()}) for end in (0, 1))
    return low, high


def faces_of(coordinates: Coordinates) -> Array:
    """The faces of the unknowns' regions, as rows over all those coordinates."""
    each = [
        u.region.faces if u.region else np.zeros((0, len(u.positions))) for u in coordinates.slices
    ]
    return np.asarray(block_diag(*each))


def inwards(coordinates: Coordinates, x: Array) -> Array:
    """The direction in which each such coordinate has more room."""
    low, high = box_of(coordinates)
    return np.where(x - low < high - x, 1.0, -1.0)
