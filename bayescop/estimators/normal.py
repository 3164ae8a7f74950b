"""An estimate with a normal sampling distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bayescop.arrays import Array, Mask, symmetric_power
from bayescop.base.specification import Specification, UnknownValues
from bayescop.estimators.coordinates import Coordinates, box_of
from bayescop.estimators.estimate import Statistics

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class NormalEstimate:
    """An `Estimate` that is asymptotically normal in coordinates confined to a box.

    Coordinates on the boundary are held fixed there, because the normal limit fails for them.
    """

    specification: Specification
    description: str
    x: Array
    covariance: Array
    log_weight_sd: float = 0.0
    #: The covariance to draw from, if draws of the whole one would not fit the data.
    narrowed: Array | None = None

    @cached_property
    def coordinates(self) -> Coordinates:
        """What `x` holds: the unknowns on their scales."""
        return Coordinates.on_scales(self.specification.unknowns)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest coordinates."""
        return box_of(self.coordinates)

    @property
    def point(self) -> UnknownValues:
        return self.coordinates.values_at(self.x)

    def moved_by(self, entries: Mask) -> dict[str, Mask]:
        """Which reported quantities depend, more than slightly, on some of the coordinates."""
        sizes = {name: abs(slopes[entries]) for name, slopes in self._jacobians().items()}
        return {n: (x > x.max(axis=1, keepdims=True) / 4).any(axis=0) for n, x in sizes.items()}

    def statistics(self, prob: float) -> Statistics:
        """By the delta method. Intervals are normal in the coordinates, and so stay in range.

        Where a quantity turns back within its interval, as a weak factor's loadings may, the
        interval is normal in the quantity itself.
        """
        statistics = {}
        for name, jacobian in self._jacobians().items():
            shifts = jacobian.T @ self.covariance
            stderr = np.sqrt(np.abs(np.einsum("ij,ji->i", shifts, jacobian)))
            z = ndtri(0.5 + prob / 2)
            reach = z * shifts / np.where(stderr > 0, stderr, 1)[:, None]
            path = [
                self._report(self.x + s * reach)[name].diagonal() for s in np.linspace(-1, 1, 5)
            ]
            rising = (np.diff(path, axis=0) > -1e-12).all(axis=0)
            low, high = (
                np.where(rising, path[2 + 2 * s], path[2] + s * z * stderr) for s in (-1, 1)
            )
            known = np.where((stderr == 0) & (jacobian != 0).any(axis=0), np.nan, 1)
            statistics[name] = {
                "estimate": self._report(self.x[None])[name][0],
                "stderr": stderr * known,
                "low": low * known,
                "high": high * known,
            }
        return statistics

    def sample(self, rng: np.random.Generator, count: int) -> UnknownValues:
        covariance = self.covariance if self.narrowed is None else self.narrowed
        noise = rng.standard_normal((count, len(self.x))) @ symmetric_power(covariance, 0.5)
        draws = self.coordinates.values_at(np.clip(self.x + noise, *self.box))
        return {u: u.region.confine(x) if u.region else x for u, x in draws.items()}

    def marginal(self, specification: Specification) -> "NormalEstimate":
        kept = slice(sum(len(unknown.positions) for unknown in specification.unknowns))
        return replace(
            self,
            specification=specification,
            x=self.x[kept],
            covariance=self.covariance[kept, kept],
            narrowed=None if self.narrowed is None else self.narrowed[kept, kept],
        )

    def _report(self, points: Array) -> dict[str, Array]:
        report = self.specification.report(self.coordinates.values_at(np.clip(points, *self.box)))
        return {
            name: np.broadcast_to(quantity.values, (len(points), len(quantity.estimated)))
            for name, quantity in report.items()
        }

    def _jacobians(self) -> dict[str, Array]:
        steps = _STEP * np.eye(len(self.x))
        above, below = (np.clip(self.x + s * steps, *self.box) for s in (1, -1))
        lower = self._report(below)
        spans = (above - below).diagonal()[:, None]
        return {n: np.nan_to_num((a - lower[n]) / spans) for n, a in self._report(above).items()}


def without_unknowns(specification: Specification, remark: str) -> NormalEstimate:
    """The estimate of a model that has no parameters, as the independence copula."""
    return NormalEstimate(specification, f"No parameters{remark}", np.zeros(0), np.zeros((0, 0)))
