"""Returns filtered by any model of the `arch` package."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logit
from scipy.stats import t as student

from bayescop.arrays import Array
from bayescop.margins.arch_fit import ArchFilter
from bayescop.margins.base import without_gaps
from bayescop.margins.filtered import Filtered, unit_of_shocks

_MOST_LAGS = 100
_OPTIONS = "mean", "lags", "vol", "o", "power", "dist"


class GARCH:
    """A model of returns from the `arch` package; by default a plain AR(1)-GARCH(1,1).

    Pass it as `margins`, for all columns or for some. Its filter skips a gap.

    Parameters
    ----------
    p, q
        The numbers of lagged shocks and of lagged variances.
    **options
        Those of `arch.arch_model`: `mean`, `lags`, `vol`, `o`, `power` and `dist`. The defaults are
        an AR(1) mean and t errors.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.GARCH(2, 1, vol="EGARCH", o=1, dist="skewt")
    GARCH(p=2, q=1, mean='AR', lags=1, dist='skewt', vol='EGARCH', o=1)
    """

    def __init__(self, p: int = 1, q: int = 1, **options: Any) -> None:
        if strange := [name for name in options if name not in _OPTIONS]:
            raise TypeError(f"GARCH has no option {strange[0]!r}, only {', '.join(_OPTIONS)}.")
        lagged = {} if "mean" in options else {"mean": "AR", "lags": 1}
        given = {"p": p, "q": q} | lagged | {"dist": "t"} | options
        self.options = {name: np.asarray(value).tolist() for name, value in given.items()}
        for name in "p", "o", "q", "lags":
            if (order := np.max(self.options.get(name) or 0)) > _MOST_LAGS:
                raise ValueError(f"{name} is {order:,}, but its limit is {_MOST_LAGS}.")
        # The package refuses what it does not know.
        ArchFilter(self.options, np.sin(np.arange(200.0)))

    def __repr__(self) -> str:
        return f"GARCH({', '.join(f'{name}={x!r}' for name, x in self.options.items())})"


@dataclass(frozen=True, eq=False)
class ArchModel(Filtered):
    """The package's parameters are those of the data less `centre`, over `unit`."""

    kind = "arch"
    options: Mapping[str, Any] = field(default_factory=dict)
    #: The package's names of its parameters, in its order.
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: GARCH, column: Array) -> Self:
        """The margin of a column, as from `fit`."""
        values = without_gaps(column)
        centre = 0.0 if str(model.options["mean"]).lower() == "zero" else float(values.mean())
        unit = unit_of_shocks(values)[1]
        fitted = ArchFilter(model.options, (values - centre) / unit)
        vector = fitted.estimate()
        estimates = dict(zip(fitted.names, vector.tolist(), strict=True))
        parameters = {"centre": centre, "unit": unit, **estimates}
        means, volatilities = fitted.forecasts(vector)[:, :-1]
        residuals = (fitted.series - means) / volatilities
        parameters["tail_df"] = float(np.clip(student.fit(residuals, floc=0)[0], 2.05, 500))
        settings = {"options": model.options, "names": fitted.names}
        unfiltered = cls.with_residuals(values, parameters, np.empty(0), **settings)
        return unfiltered._continued(values, np.nan, "first")

    @property
    def settings(self) -> dict[str, Any]:
        return {"options": dict(self.options), "names": list(self.names)}

    @property
    def _vector(self) -> Array:
        return np.array([self.parameters[name] for name in self.names])

    def _filter_of(self, values: Array) -> ArchFilter:
        standard = (values - self.parameters["centre"]) / self.parameters["unit"]
        return ArchFilter(self.options, standard)

    @cached_property
    def _fitted(self) -> ArchFilter:
        return self._filter_of(self.sample)

    def _with_vector(self, vector: Array) -> Self:
        moved = dict(zip(self.names, self._fitted.within_range(vector).tolist(), strict=True))
        other = replace(self, parameters={**self.parameters, **moved})
        other.__dict__["_fitted"] = self._fitted
        return other

    @property
    def _is_stable(self) -> bool:
        return self._fitted.is_stable(self._vector)

    def _forecasts(self, column: Array, market: Array | float, period: str) -> Array:
        """A gap has the forecast of the value after it."""
        past = self.sample if period == "next" else np.empty(0)
        values = np.r_[past, without_gaps(column)]
        model = self._fitted if np.array_equal(values, self.sample) else self._filter_of(values)
        states = self.parameters["unit"] * model.forecasts(self._vector, len(self.sample))
        states[0] += self.parameters["centre"]
        return states[:, len(past) + np.r_[0, np.cumsum(~np.isnan(column))]]

    def _error_logits(self, residuals: Array) -> Array:
        return np.asarray(logit(self._fitted.cdf(self._vector, residuals).clip(1e-300, 1 - 1e-16)))

    def _error_log_density(self, residuals: Array) -> Array:
        return self._fitted.log_density(self._vector, residuals)

    def paths(self, logits: Array) -> Array:
        """The volatility reacts to a residual at most as it did to the sample's extreme ones.

        An EGARCH reacts exponentially, so under t tails its sums would otherwise have no mean.
        """
        if logits.shape[1] == 1:
            return super().paths(logits)
        residuals = self.law.quantile(logits.ravel()).reshape(logits.shape)
        felt = residuals.clip(self.law.sample.min(), self.law.sample.max())
        values, volatilities = self._fitted.simulate(self._vector, felt)
        standard = values + volatilities * (residuals - felt)
        return np.asarray(self.parameters["centre"] + self.parameters["unit"] * standard)
