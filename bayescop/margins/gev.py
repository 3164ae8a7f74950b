"""The generalised extreme-value distribution of block maxima, fitted by maximum likelihood."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, exprel, log_expit
from scipy.stats import genextreme

from bayescop.arrays import Array
from bayescop.margins.base import is_heavily_tied, without_gaps
from bayescop.margins.influence import row_effects
from bayescop.margins.parametric import (
    MISFIT,
    OWN_SHAPE,
    REGULAR,
    SHAPES,
    Parametric,
    ShapeEvidence,
)
from bayescop.margins.pareto_tail import hazard_at
from bayescop.margins.rounding import rounding_step


def _scipy_arguments(x: Array) -> tuple[float, float, float]:
    """SciPy's shape, which has the opposite sign, and its location and scale."""
    return -x[2], x[0], np.exp(x[1])


def _on_data(x: Array, centre: float, unit: float) -> dict[str, float]:
    """The parameters on the data's scale, from a vector for values standardised by these."""
    values = centre + unit * x[0], unit * np.exp(x[1]), x[2]
    return dict(zip(("location", "scale", "shape"), map(float, values), strict=True))


def gev_log_density(values: Array, location: Any, log_scale: Any, shape: Any) -> Array:
    """Coles (2001), equation 3.7; -inf beyond an end."""
    with np.errstate(all="ignore"):
        gumbel = hazard_at((values - location) * np.exp(-log_scale), shape)
        log_density = -log_scale - (1 + shape) * gumbel - np.exp(-gumbel)
    return np.where(np.isfinite(gumbel), log_density, -np.inf)


def _log_density(x: Array, values: Array, step: float = 0) -> Array:
    """For values that are rounded to a step, the log-probabilities of their intervals."""
    if not step:
        return gev_log_density(values, *x)
    low, high = genextreme.sf([values - step / 2, values + step / 2], *_scipy_arguments(x))
    return np.asarray(np.log(low - high))


def _maximum(log_densities: Callable[[Array], Array], start: Array) -> Any:
    """Over the location, the log scale and perhaps the shape."""
    simplex = start + 0.2 * np.eye(len(start) + 1, len(start))
    with np.errstate(all="ignore"):
        return minimize(
            lambda x: -log_densities(x).sum(),
            start,
            method="Nelder-Mead",
            bounds=[(None, None), (-15, None), SHAPES][: len(start)],
            options={"initial_simplex": simplex, "xatol": 1e-6, "maxfev": 2000},
        )


class Gev(Parametric):
    """Its scores are the fitted distribution function. A positive shape is a heavy tail.

    It works with the standardised values, and the vector of location, log scale and shape.
    """

    kind = "gev"
    least_rows = 20

    @classmethod
    def fit(cls, column: Array) -> Self:
        values = without_gaps(column)
        step = rounding_step(values) if is_heavily_tied(values) else 0.0
        low, centre, high = np.quantile(values, [0.25, 0.37, 0.75])
        unit = (high - low) / 1.57 or values.std()  # Those of a Gumbel distribution.
        z = (values - centre) / unit
        start = np.array([0, np.log(max(1, -z.min() / 10)), 0])
        result = _maximum(lambda x: _log_density(x, z, step / unit), start)
        with np.errstate(all="ignore"):
            rounding = {"step": step} if step else {}
            margin = cls(values, _on_data(result.x, centre, unit) | rounding)
            shape = result.x[2]
            inside = result.success and SHAPES[0] + 1e-3 < shape < SHAPES[1] - 1e-3
            if inside and np.isfinite(margin._effects).all() and np.ptp(margin.scores()) < 1:
                return margin
        raise ValueError(
            f"has no GEV fit: the shape went to {shape:.2f}. Check that it holds block maxima "
            '(minima must be negated), or give it the margin "auto".'
        )

    @property
    def has_cells(self) -> bool:
        return bool(self._step)

    def scores(self) -> Array:
        return np.asarray(expit(self.gap_law.in_column(self._logits(self._estimate, self.sample))))

    def quantile(self, logits: Array) -> Array:
        gumbel = -np.log(-log_expit(self.gap_law.in_sample(logits)))
        z = gumbel * exprel(self.parameters["shape"] * gumbel)
        return np.asarray(self.parameters["location"] + self.parameters["scale"] * z)

    def log_density(self, values: Array) -> tuple[Array, Array]:
        if self._step:
            return self.points(values), np.zeros(len(values))
        standard = _log_density(self._estimate, self._standard(values))
        points = self.points(values)
        return points, standard - np.log(self.parameters["scale"]) + self.gap_law.log_stretch(
            points[:, 0]
        )

    def reweighted(self, weights: Array) -> Self:
        """One Newton step from the estimate towards the weighted one."""
        x = self._estimate + (weights[:-1] - 1) @ self._effects
        moved = _on_data(x, self.parameters["location"], self.parameters["scale"])
        return type(self)(self.sample, {**self.parameters, **self.gap_law.drawn(weights), **moved})

    def doubt(self) -> str | None:
        if is_heavily_tied(self.sample) and not self._step:
            return (
                "is heavily tied at one value, which a GEV does not allow. If that is zero or a "
                'limit, use longer blocks, or give it the margin "auto".'
            )
        if self._misfit(self.sample, lambda x: expit(self._logits(self._estimate, x))) > MISFIT:
            return 'is far from its fitted GEV distribution. Use longer blocks, or "auto".'
        if self.parameters["shape"] < REGULAR:
            return f'has a GEV shape below {REGULAR}, where intervals do not hold. Use "auto".'
        return None

    def _standard(self, values: Array) -> Array:
        return (values - self.parameters["location"]) / self.parameters["scale"]

    def _logits(self, x: Array, values: Array) -> Array:
        log_below = genextreme.logcdf(self._standard(values), *_scipy_arguments(x))
        with np.errstate(divide="ignore"):
            return np.asarray(log_below - np.log(-np.expm1(log_below)))

    @property
    def _estimate(self) -> Array:
        return np.array([0, 0, self.parameters["shape"]])

    def _log_densities(self, x: Array) -> Array:
        return _log_density(x, self._standard(self.sample), self._step / self.parameters["scale"])

    def _effects_at_maximum(self) -> Array:
        return row_effects(self._log_densities, self._estimate)

    def _at_shape(self, shape: float) -> dict[str, float]:
        least_scale = np.max(-shape * self._standard(self.sample))  # It keeps all values in range.
        start = np.array([0, np.log(max(1.2 * least_scale, 1))])
        x = _maximum(lambda x: self._log_densities(np.r_[x, shape]), start).x
        return _on_data(np.r_[x, shape], self.parameters["location"], self.parameters["scale"])

    @property
    def shape_evidence(self) -> ShapeEvidence:
        shape = self.parameters.get(OWN_SHAPE, self.parameters["shape"])
        effects = self._effects[:, -1]
        return ShapeEvidence(shape, float(np.linalg.norm(effects)), len(self.sample), effects)
