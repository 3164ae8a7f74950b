"""Returns filtered by an AR(1)-GARCH(1,1) model with t errors."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit, stdtr, stdtrit

from bayescop.arrays import Array
from bayescop.margins.base import Margin
from bayescop.margins.ranks import Empirical

#: Omega, alpha, beta and nu, to start from if the starting values of `arch` fail.
_STARTS = (0.1, 0.1, 0.8, 6), (0.8, 0.05, 0.15, 6)
_UNIT_ROOT = 0.9
_LONG_RUN = 10


@dataclass(frozen=True, eq=False)
class Garch(Empirical):
    """The sample is the standardised residuals, and the distribution that of the next period.

    Beyond the extreme residuals, it continues with the tails of the fitted t distribution.
    """

    kind = "garch"
    least_rows = 100
    #: The most rows on end that had one value.
    longest_run: int = 1

    @classmethod
    def fit(cls, values: Array) -> Self:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Trials may overflow; the result is checked below.
            from arch import arch_model  # Here, because it is slow to import.

            # The optimiser does best with shocks of about unit size.
            centre = values.mean()
            slope = np.corrcoef(values[1:], values[:-1])[0, 1]
            unit = np.std(values[1:] - slope * values[:-1])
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
        return cls(np.asarray(result.std_resid), found, longest_run=run)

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
        """Each is judged by the forecast from those before it."""
        state = (self.parameters["next_mean"], self.parameters["next_volatility"])
        moved = []
        for value in values:
            moved.append((value - state[0]) / state[1])
            state = self._after(value, *state)
        next_period = self.parameters["next_mean"] + self.parameters["next_volatility"] * np.array(
            moved
        )
        return Margin.points(self, next_period)

    def history(self) -> tuple[Array, Array, Array]:
        states = [(self.parameters["first_mean"], self.parameters["first_volatility"])]
        values = []
        for residual in self.sample:
            values.append(states[-1][0] + states[-1][1] * residual)
            states.append(self._after(values[-1], *states[-1]))
        means, volatilities = np.array(states).T
        factors = volatilities / self.parameters["next_volatility"]
        return np.array(values), means - factors * self.parameters["next_mean"], factors

    def _after(self, value: float, mean: float, volatility: float) -> tuple[float, float]:
        """The next period's mean and volatility."""
        own = self.parameters
        variance = own["omega"] + own["alpha"] * (value - mean) ** 2 + own["beta"] * volatility**2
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
        if self.parameters["ar"] < _UNIT_ROOT:
            return None
        return (
            'hardly changes from row to row, like a price. margins="garch" is for returns, as from '
            "prices.pct_change().dropna()."
        )

    def _extend(self, side: int, edge: float, logits: Array) -> Array:
        return np.asarray(
            self._tail_scale(side, edge) * stdtrit(self.parameters["nu"], expit(logits))
        )

    def _tail_scale(self, side: int, edge: float) -> float:
        """What makes the t tail meet the extreme residual."""
        return float(self._knots[0][::side][0] / stdtrit(self.parameters["nu"], edge))
