"""Fit a model of the `arch` package, and verify what its optimiser reports."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from bayescop.arrays import Array

#: A variance stays within this factor of the range between the sample's and the recent one.
_LEEWAY = 16
_DECAY = 0.94
#: A stable filter never multiplies an error in its first variance by more than this.
_MOST_GAIN = 3
_NUDGE = 1e-3
_PROJECTIONS = 3


class ArchFilter:
    """A model of `arch`, set up for a series with a mean of 0 and shocks of about unit size.

    Its methods take a vector of the package's parameters, in the package's order.
    """

    def __init__(self, options: Mapping[str, Any], series: Array) -> None:
        from arch import arch_model  # Here, because it is slow to import.

        is_lagged = str(options["mean"]).lower() not in ("constant", "zero")
        lags = int(np.max(options.get("lags") or 0)) if is_lagged else 0
        self.series = series
        # The series is preceded by its mean, so that no row is lost to the lags.
        self.model, self._with_next_row = (
            arch_model(np.pad(series, (lags, extra)), rescale=False, **options) for extra in (0, 1)
        )
        self._process = self.model.volatility
        self._law = self.model.distribution
        self._ends = np.cumsum([self.model.num_params, self._process.num_params])
        with np.errstate(all="ignore"):
            starts = self._process.starting_values(series[:100]), self._law.starting_values(series)
            fixed = self._with_next_row.fix(np.r_[np.zeros(self._ends[0]), *starts])
        self.names = tuple(fixed.params.index)

    def forecasts(self, vector: Array, fitted: int | None = None, nudge: float = 0) -> Array:
        """The means and volatilities of the rows, and of one more. The `fitted` rows start them."""
        of_mean, of_process, _ = np.split(vector, self._ends)
        shocks = np.ascontiguousarray(self._with_next_row.resids(of_mean))
        # The package's own start and bounds of the variance would look at the new rows.
        start = self._process.backcast(shocks[:fitted] * (1 + nudge))
        recent = lfilter([0, 1 - _DECAY], [1, -_DECAY], shocks**2 - 1) + 1
        bounds = np.c_[np.minimum(recent, 1) / _LEEWAY, np.maximum(recent, 1) * _LEEWAY]
        variances = np.empty(len(shocks))
        with np.errstate(all="ignore"):
            self._process.compute_variance(of_process, shocks, variances, start, bounds)
        return np.array([np.r_[self.series, 0] - shocks, np.sqrt(variances)])

    def simulate(self, vector: Array, residuals: Array) -> tuple[Array, Array]:
        """The values and volatilities along paths of residuals that follow the series."""
        count, horizon = residuals.shape
        with np.errstate(all="ignore"):
            forecast = self.model.fix(vector).forecast(
                horizon=horizon,
                method="simulation",
                simulations=count,
                rng=lambda _: residuals,
            )
        paths = forecast.simulations
        return paths.values[-1], np.sqrt(paths.residual_variances[-1])

    def log_density(self, vector: Array, residuals: Array) -> Array:
        """That of the model's law of residuals."""
        of_law = vector[self._ends[1] :]
        return self._law.loglikelihood(of_law, residuals, np.ones(len(residuals)), individual=True)

    def cdf(self, vector: Array, residuals: Array) -> Array:
        """The distribution function of that law."""
        return self._law.cdf(residuals, vector[self._ends[1] :])

    def is_stable(self, vector: Array) -> bool:
        """Whether errors in the variance die out. In an EGARCH they may grow without end."""
        plain, nudged = (self.forecasts(vector, nudge=nudge)[1] for nudge in (0, _NUDGE))
        gains = abs(np.log(nudged / plain)) / _NUDGE
        return bool(gains.max() < _MOST_GAIN and gains[-1] <= 1)

    def within_range(self, vector: Array) -> Array:
        """Nearby parameters that are within the package's bounds, and are not explosive."""
        of_mean, of_process, of_law = np.split(vector, self._ends)
        normals, limits = self._process.constraints()
        bounds = np.transpose(self._process.bounds(self.series))
        for _ in range(_PROJECTIONS):
            for normal, limit in zip(normals[::-1], limits[::-1], strict=True):
                shortfall = max(limit - normal @ of_process, 0)
                of_process = of_process + shortfall * normal / (normal @ normal)
        if len(of_law):
            of_law = of_law.clip(*np.transpose(self._law.bounds(self.series)))
        return np.r_[of_mean, of_process.clip(*bounds), of_law]

    def estimate(self) -> Array:
        """The package's estimate if it is sound, or else the best one among the stable filters."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Trials may overflow; the result is checked.
            result = self.model.fit(disp="off", show_warning=False, options={"maxiter": 500})
            of_mean = self.model.starting_values()
            shocks = self.model.resids(of_mean)
            of_law = self._law.starting_values(shocks / shocks.std())
            start = np.r_[of_mean, self._process.starting_values(shocks), of_law]
            without_garch = self.log_density(start, shocks / shocks.std()) - np.log(shocks.std())
            least = max(without_garch.sum() - 1, self._loglik(start))

            vector = np.asarray(result.params)
            if result.convergence_flag or self._loglik(vector) < least:
                vector = self._search(start)
            if not self._loglik(vector) >= least:
                raise ValueError(
                    "has no sound GARCH fit: none that is stable does as well as a constant "
                    "variance. Check that it holds returns, or give it a simpler model."
                )
        return vector

    def _loglik(self, vector: Array) -> float:
        means, volatilities = self.forecasts(vector)[:, :-1]
        terms = self.log_density(vector, (self.series - means) / volatilities)
        total = float(np.sum(terms - np.log(volatilities)))
        return total if np.isfinite(total) and self.is_stable(vector) else -np.inf

    def _search(self, start: Array) -> Array:
        """A search without slopes, which can keep to the stable filters."""
        steps = np.maximum(0.05, 0.2 * abs(start) * (abs(start) > 1))
        simplex = start - steps * np.eye(len(start) + 1, len(start), -1)
        options = {"initial_simplex": simplex, "fatol": 0.01, "xatol": np.inf, "adaptive": True}
        found = minimize(
            lambda x: -self._loglik(self.within_range(x)),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return self.within_range(found.x)
