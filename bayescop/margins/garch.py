"""Returns filtered by an AR(1)-GARCH(1,1) model with t errors."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit, stdtr, stdtrit

from bayescop.arrays import Array, Mask
from bayescop.margins.base import History, Margin, is_heavily_tied, without_gaps
from bayescop.margins.ranks import Empirical

#: Omega, alpha, beta and nu, to start from if the starting values of `arch` fail.
_STARTS = (0.1, 0.1, 0.8, 6), (0.8, 0.05, 0.15, 6)
_UNIT_ROOT = 0.9
_LONG_RUN = 10
#: The optimiser's bound is 2.05. The errors' variance then rests on their far tails alone.
_LEAST_NU = 2.1


@dataclass(frozen=True, eq=False)
class Garch(Empirical):
    """The sample is the standardised residuals, and the distribution that of the next period.

    Beyond the extreme residuals, it continues with the tails of the fitted t distribution.
    """

    kind = "garch"
    least_rows = 100
    #: The most rows on end that had one value.
    longest_run: int = 1
    heavily_tied: bool = False
    #: How many rows at the end were missing.
    last_gaps: int = 0
    #: Whether the residuals are those of forecasts that ran on through the gaps. In some saved
    #: files they are not: the rows on either side were taken as neighbours.
    gaps_take_time: bool = True

    @classmethod
    def fit(cls, column: Array) -> Self:
        """The parameters are estimated without the gaps, and the filter then runs through them."""
        values = without_gaps(column)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Trials may overflow; the result is checked below.
            from arch import arch_model  # Here, because it is slow to import.

            # The optimiser does best with shocks of about unit size.
            centre = values.mean()
            slope = np.corrcoef(values[1:], values[:-1])[0, 1]
            unit = np.std(values[1:] - slope * values[:-1])
            if not unit > 1e-9 * values.std():
                raise ValueError(
                    "has no shocks: each value follows from the one before, as in a counter or a "
                    "trend. Drop it, or make it the index with set_index."
                )
            y = (values - centre) / unit
            # The first row follows the mean, so that no row is lost to the lag.
            model = arch_model(y, np.r_[0, y[:-1]][:, None], "LS", dist="t", rescale=False)
            trials = (
                model.fit(starting_values=start, disp="off", show_warning=False)
                for start in (None, *(np.array([0, slope, *own]) for own in _STARTS))
            )
            result = next((trial for trial in trials if trial.convergence_flag == 0), None)
        if result is None:
            raise ValueError(
                "has no GARCH fit: the optimiser did not converge. Check that it holds returns, "
                'without long runs of one value, or give it the margin "ranks".'
            )
        constant, ar, omega, alpha, beta, nu = result.params
        shock = result.resid[-1]
        volatility = result.conditional_volatility[-1]
        parameters = {
            "constant": centre * (1 - ar) + unit * constant,
            "ar": ar,
            "omega": unit**2 * omega,
            "alpha": alpha,
            "beta": beta,
            "nu": nu,
            "first_volatility": unit * result.conditional_volatility[0],
            "first_mean": centre + unit * constant,
            "next_mean": centre + unit * (constant + ar * y[-1]),
            "next_volatility": unit * np.sqrt(omega + alpha * shock**2 + beta * volatility**2),
        }
        run = np.diff(np.flatnonzero(np.r_[1, np.diff(values), 1])).max()
        found = {name: float(value) for name, value in parameters.items()}
        margin = cls(
            np.asarray(result.std_resid),
            found,
            longest_run=run,
            heavily_tied=is_heavily_tied(values),
        )
        from_first = column[np.isnan(column).argmin() :]
        return margin._through_gaps(from_first) if len(from_first) > len(values) else margin

    def _through_gaps(self, column: Array) -> Self:
        means, volatilities = self._forecasts(column, "first")
        residuals = without_gaps((column - means[:-1]) / volatilities[:-1])
        last = {"next_mean": float(means[-1]), "next_volatility": float(volatilities[-1])}
        last_gaps = int(np.isnan(column[::-1]).argmin())
        parameters = {**self.parameters, **last}
        return replace(self, sample=residuals, parameters=parameters, last_gaps=last_gaps)

    def quantile(self, logits: Array) -> Array:
        residuals = super().quantile(logits)
        return self.parameters["next_mean"] + self.parameters["next_volatility"] * residuals

    def logit(self, value: float) -> float:
        residual = (value - self.parameters["next_mean"]) / self.parameters["next_volatility"]
        for side, edge in self._edges:
            share = stdtr(self.parameters["nu"], residual / self._tail_scale(side, edge))
            if share < edge:
                return float(side * logit(share))
        return super().logit(residual)

    def points(self, values: Array) -> Array:
        return Margin.points(self, values)

    def as_next_row(self, column: Array) -> Array:
        """Each is judged by the forecast from those before it."""
        means, volatilities = self._forecasts(column, "next")
        return np.asarray(means[0] + volatilities[0] * (column - means[:-1]) / volatilities[:-1])

    def history(self, present: Mask) -> History:
        values = super().history(present).values  # At first the residuals.
        means, volatilities = np.empty((2, len(values)))
        state = self._state("first")
        first = present.argmax()
        for row, residual in enumerate(values.tolist()):
            means[row], volatilities[row] = state
            values[row] = value = state[0] + state[1] * residual
            if present[row] or (self.gaps_take_time and row > first):
                state = self._after(value, *state)
        next_mean, next_volatility = self._state("next")
        factors = volatilities / next_volatility
        return History(values, means - factors * next_mean, factors)

    def _state(self, period: str) -> tuple[float, float]:
        """The mean and volatility of the "first" period, or of the "next"."""
        return self.parameters[f"{period}_mean"], self.parameters[f"{period}_volatility"]

    def _forecasts(self, column: Array, period: str) -> Array:
        """The means and volatilities of rows from a period on, and of the row after them."""
        states = [self._state(period)]
        for value in column.tolist():
            states.append(self._after(value, *states[-1]))
        return np.array(states).T

    def _after(self, value: float, mean: float, volatility: float) -> tuple[float, float]:
        """The next period's mean and volatility. After a gap, they are what is expected."""
        own = self.parameters
        if math.isnan(value):
            value = mean
            squared_shock = volatility**2
        else:
            squared_shock = (value - mean) ** 2
        variance = own["omega"] + own["alpha"] * squared_shock + own["beta"] * volatility**2
        return own["constant"] + own["ar"] * value, variance**0.5

    @property
    def reach(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def doubt(self) -> str | None:
        if self.longest_run >= _LONG_RUN:
            return (
                f"keeps one value for {_LONG_RUN} rows or more, as in a halt of trading. GARCH "
                "takes that for a collapse of volatility, which spoils the risk. Drop those rows."
            )
        if self.parameters["ar"] >= _UNIT_ROOT:
            return (
                'hardly changes from row to row, like a price. margins="garch" is for returns, as '
                "from prices.pct_change().dropna()."
            )
        if self.parameters["nu"] < _LEAST_NU:
            cause = "Many of its values are the same" if self.heavily_tied else "Look for outliers"
            return (
                "has a GARCH fit that ended on a bound: its errors have about 2 degrees of "
                f"freedom (nu), so its volatility cannot be trusted. {cause}. Make stale or false "
                'values NaN, or give it the margin "mixed" or "ranks".'
            )
        if self.last_gaps >= _LONG_RUN:
            return (
                f"is missing in its last {_LONG_RUN} rows or more, so the forecast of its "
                "volatility has faded towards the long-run level. Drop it if it has ceased trading."
            )
        return None

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        return np.asarray(
            self._tail_scale(side, edge) * stdtrit(self.parameters["nu"], expit(logits))
        )

    def _tail_scale(self, side: int, edge: float) -> float:
        """What makes the t tail meet the extreme residual."""
        return float(self._knots[0][::side][0] / stdtrit(self.parameters["nu"], edge))
