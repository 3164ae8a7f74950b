"""Peaks over a threshold: a generalised Pareto tail, below which values are censored."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, logit
from scipy.stats import genpareto

from bayescop.arrays import Array, Mask
from bayescop.base.points import OPEN_END
from bayescop.margins.base import without_gaps
from bayescop.margins.influence import row_effects
from bayescop.margins.parametric import MISFIT, REGULAR, SHAPES, Parametric, ShapeEvidence
from bayescop.margins.pareto_tail import (
    LEAST_EXCESSES,
    TailPosterior,
    excess_at,
    fit_excesses,
    fit_scale,
    log_densities,
)
from bayescop.margins.rounding import rounding_step

#: Rounding to less than this share of the mean excess moves the shape by less than 0.01.
_FINE = 0.03
DEFAULT_THRESHOLD = 0.95


class Gpd(Parametric):
    """Its parameters are the `threshold`, the `level` of probability there, `scale` and `shape`.

    A value at or below the threshold is the cell from 0 to that level. Quantiles down there are the
    sample's. It works with the vector of the level's logit, the log scale and the shape.
    """

    kind = "gpd"
    least_rows = 30

    @classmethod
    def above(cls, level: float, column: Array) -> Self:
        """The margin of a column, as from `fit`, with the threshold at a quantile."""
        values = without_gaps(column)
        threshold = float(np.quantile(values, level))
        peaks = values[values > threshold]
        step = rounding_step(values)
        if len(peaks) and step > _FINE * np.mean(peaks - threshold):
            threshold = float(values[values <= threshold].max() + step / 2)
        else:
            step = 0.0
        excesses = peaks - threshold
        if len(excesses) < LEAST_EXCESSES:
            raise ValueError(
                f"has {len(excesses)} values above its {level:g} quantile, and a generalised "
                f"Pareto tail needs at least {LEAST_EXCESSES}. Lower the threshold."
            )
        scale, shape = fit_excesses(excesses, step)
        level = 1 - len(excesses) / len(values)
        parameters = {"threshold": threshold, "level": level, "scale": scale, "shape": shape}
        margin = cls(values, parameters | ({"step": step} if step else {}))
        with np.errstate(all="ignore"):
            if SHAPES[0] + 1e-3 < shape < SHAPES[1] - 1e-3 and np.isfinite(margin._effects).all():
                return margin
        raise ValueError(
            f"has no generalised Pareto fit: the shape went to {shape:.2f}. Lower the threshold; "
            'or if the values have a cap, give it the margin "mixed".'
        )

    @property
    def has_cells(self) -> bool:
        return True

    @property
    def _excesses(self) -> Array:
        return np.asarray(self.sample[self._is_above(self.sample)] - self.parameters["threshold"])

    @property
    def _estimate(self) -> Array:
        own = self.parameters
        return np.array([logit(own["level"]), np.log(own["scale"]), own["shape"]])

    def _is_above(self, values: Array) -> Mask:
        return values > self.parameters["threshold"]

    def _law(self, x: Array) -> tuple[float, float, float]:
        """SciPy's arguments."""
        return x[2], self.parameters["threshold"], np.exp(x[1])

    def _logits(self, x: Array, values: Array) -> Array:
        """A censored value has the threshold's."""
        log_above = log_expit(-x[0]) + genpareto.logsf(values, *self._law(x))
        return np.asarray(np.log(-np.expm1(log_above)) - log_above)

    def scores(self) -> Array:
        own = expit(self.gap_law.in_column(self._logits(self._estimate, self.sample)))
        return np.where(self._is_above(self.sample), own, own / 2)

    def _points(self, x: Array, values: Array) -> Array:
        censored = np.array([-OPEN_END, x[0]])
        return np.where(self._is_above(values)[:, None], super()._points(x, values), censored)

    def log_density(self, values: Array) -> tuple[Array, Array]:
        tail = genpareto.logpdf(values, *self._law(self._estimate))
        is_continuous = self._is_above(values) & (not self._step)
        points = self.points(values)
        tail += np.log1p(-self.parameters["level"]) + self.gap_law.log_stretch(points[:, 0])
        return points, np.where(is_continuous, tail, 0)

    @cached_property
    def _body(self) -> tuple[Array, Array]:
        """The points that the distribution function joins, up to the threshold."""
        values = np.sort(self.sample[~self._is_above(self.sample)])
        levels = np.linspace(0, self.parameters["level"], len(values) + 2)[1:]
        top = values[-1] if self._step else self.parameters["threshold"]
        return np.r_[values, top], levels

    def quantile(self, logits: Array) -> Array:
        own = self.parameters
        logits = self.gap_law.in_sample(logits)
        hazard = np.maximum(np.log1p(-own["level"]) - log_expit(-logits), 0)
        excess = excess_at(hazard, own["scale"], own["shape"])
        body = np.interp(expit(logits), *self._body[::-1])
        return np.where(hazard > 0, own["threshold"] + excess, body)

    def logit(self, value: float) -> float:
        if value >= self.parameters["threshold"]:
            return super().logit(value)
        return self.gap_law.in_column(logit(np.interp([value], *self._body))).item()

    def reweighted(self, weights: Array) -> Self:
        """A draw from the posterior, as far out as a Newton step to the weighted estimate is.

        A pooled shape takes that very step, since `ShapePool` has chosen the weights for it.
        """
        step = (weights[:-1] - 1) @ self._effects
        shape_noise, scale_noise = np.linalg.solve(self._root, step[:0:-1])
        shape = self._estimate[2] + step[2] if self.is_pooled else self._posterior.at(shape_noise)
        scale = self._posterior.scale_at(shape, scale_noise)
        moved = {"level": float(expit(self._estimate[0] + step[0])), "scale": scale, "shape": shape}
        other = replace(
            self, parameters={**self.parameters, **self.gap_law.drawn(weights), **moved}
        )
        values, levels = self._body
        other.__dict__["_body"] = values, levels * moved["level"] / levels[-1]
        return other

    @cached_property
    def _root(self) -> Array:
        """The Cholesky factor of the covariance of the shape and the log scale."""
        effects = self._effects[:, :0:-1]
        return np.asarray(np.linalg.cholesky(effects.T @ effects))

    @cached_property
    def _posterior(self) -> TailPosterior:
        scale, shape = self.parameters["scale"], self.parameters["shape"]
        return TailPosterior.around(self._excesses, scale, shape, self._step, not self.is_pooled)

    def _at_shape(self, shape: float) -> dict[str, float]:
        return {"scale": fit_scale(self._excesses, shape, self._step), "shape": shape}

    @cached_property
    def shape_evidence(self) -> ShapeEvidence:
        """With few excesses the maximum is too low, and pooling would keep that bias."""
        excesses = self._excesses
        alone = fit_excesses(excesses, self._step)
        posterior = TailPosterior.around(excesses, *alone, self._step, has_prior=False)
        error = (posterior.at(1) - posterior.at(-1)) / 2
        return ShapeEvidence(posterior.at(0), error, len(excesses), self._effects[:, -1])

    @property
    def reach(self) -> tuple[float, float]:
        return self.sample.min(), np.inf

    def _effects_at_maximum(self) -> Array:
        is_above = self._is_above(self.sample)
        level = self.parameters["level"]
        effects = np.zeros((len(is_above), 3))
        effects[:, 0] = (1 - level - is_above) / (len(is_above) * level * (1 - level))
        effects[is_above, 1:] = row_effects(
            lambda x: log_densities(self._excesses, x[0], x[1], self._step),
            self._estimate[1:],
        )
        return effects

    def doubt(self) -> str | None:
        peaks = self.sample[self._is_above(self.sample)]
        if self._misfit(peaks, genpareto(*self._law(self._estimate)).cdf) > MISFIT:
            return (
                f"is far from a generalised Pareto tail above its {self.parameters['level']:.2g} "
                "quantile. Raise the threshold, which is a quantile's level; "
                "bayescop.plots.threshold helps to choose it."
            )
        if self.parameters["shape"] < REGULAR:
            return f"has a shape below {REGULAR}, where intervals do not hold. Lower the threshold."
        return None
