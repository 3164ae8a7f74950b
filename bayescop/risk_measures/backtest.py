"""Forecasts of a portfolio's risk, against what happened."""

from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from bayescop.base.copula import Seed
from bayescop.fitting.fit import fit as fit_one
from bayescop.fitting.many import fit_many
from bayescop.fitting.new_rows import read_later_rows
from bayescop.fitting.record import Record
from bayescop.fitting.result import Fit, require_fit
from bayescop.inference.chains import Sampling
from bayescop.margins.words import margin_options
from bayescop.notices import listing
from bayescop.options import read_choice, read_count, read_probability, require_room
from bayescop.plots.series import backtest as plot_backtest
from bayescop.risk_measures.coverage_tests import count_test, coverage_tests, tail_expectation_test
from bayescop.risk_measures.forecasts import DRAWS, SHARED, forecast_rows, forecast_totals
from bayescop.risk_measures.outcomes import RETURNS
from bayescop.risk_measures.summaries import least_rows
from bayescop.tables.columns import read_weights
from bayescop.tables.html import as_html
from bayescop.tables.read import Table

#: The options that the refits know by name.
_FOR_REFITS = {
    name for call in (fit_one, fit_many, Sampling.read) for name in signature(call).parameters
}


class Backtest:
    """Forecasts beside their outcomes. `bayescop.backtest` makes it.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each new row. It has the portfolio's `outcome`, and the forecast's
        `probability_below` it; by level, the `VaR` and `CTE`, the `mc_error` that simulation leaves
        in that VaR, whether most columns were beyond their own quantiles (`joint`), and the
        forecast's `joint_chance` of that; and the copula's `log_score`. Totals over a horizon have
        none of the last three.
    log_score : float
        The mean of that last column, which is NaN unless the full likelihood was fitted.
    """

    def __init__(self, forecasts: pd.DataFrame) -> None:
        self.forecasts = forecasts
        self.log_score = float(np.mean(forecasts.get("log_score", np.nan)))

    def summary(self) -> pd.DataFrame:
        """The tests. A small p-value speaks against the forecasts.

        A *hit* is an outcome beyond its VaR. `kupiec_p` tests the number of `hits` against the
        `expected` one, `independence_p` whether they come in runs, and `christoffersen_p` both.
        `tail_mean` is the hits' mean outcome and `cte` their mean forecast of it, which `cte_p`
        tests. `joint` counts the rows in which most columns were beyond their own quantiles.
        `mc_error` is the mean standard error that simulation leaves in a VaR.

        Returns
        -------
        pandas.DataFrame
            A row per level.
        """
        known = self.forecasts[self.forecasts["outcome"].notna()]
        outcomes = known["outcome"].to_numpy()
        rows = {}
        for level in known["VaR"].columns:
            share = min(level, 1 - level)
            side = -1 if level > 0.5 else 1
            hits = side * outcomes < side * known["VaR", level].to_numpy()
            below = known["probability_below"].to_numpy()
            rows[level] = {
                "hits": int(hits.sum()),
                "expected": share * len(hits),
                **coverage_tests(hits, share),
                "tail_mean": known["outcome"][hits].mean(),
                "cte": known["CTE", level][hits].mean(),
                "cte_p": tail_expectation_test(below if side > 0 else 1 - below, share),
                "mc_error": known["mc_error", level].mean(),
            } | self._of_single_rows(level)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")

    def _of_single_rows(self, level: float) -> dict[str, float]:
        if "joint" not in self.forecasts:
            return {}
        joint = self.forecasts["joint", level]
        count, expected = (
            int(joint.sum()),
            self.forecasts["joint_chance", level][joint.notna()].sum(),
        )
        tests = {"joint": count, "joint_expected": expected, "joint_p": count_test(count, expected)}
        return tests | {"log_score": self.log_score}

    def plot(self, ax: Any = None) -> Any:
        """Draw the outcomes through time, with each level's VaR and its hits.

        Parameters
        ----------
        ax
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot_backtest(self.forecasts, ax)

    def __repr__(self) -> str:
        return f"Backtest of {len(self.forecasts)} rows\n{self.summary().T.round(3).to_string()}"

    def _repr_html_(self) -> str:
        return as_html(f"Backtest of {len(self.forecasts)} rows", [], self.summary())


def backtest(
    fit: Fit,
    new_rows: Any,
    weights: Any = None,
    levels: float | Sequence[float] = (0.01, 0.05),
    *,
    covariates: Any = None,
    horizon: int = 1,
    returns: str | None = None,
    refit: int | None = None,
    window: int | None = None,
    simulations: int = 4000,
    random_seed: Seed = None,
    **options: Any,
) -> Backtest:
    """Forecast each new row from those before it, and test the forecasts against what happened.

    A row's forecast is what `risk` reports once `Fit.update` has taken in the rows before it, up
    to the error of simulation. No row enters its own forecast, or an earlier one.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`.
    new_rows
        A table of the rows that follow the fitted ones.
    weights, levels
        The portfolio and the levels of its VaR, as in `Risk.portfolio`.
    covariates
        Those of the new rows, for a fit that has any; unless the rows hold them or their dates.
    horizon, returns
        As in `risk`. The new rows are cut into stretches that do not overlap, each with a forecast.
    refit
        After how many new rows the model is fitted again each time; by default never.
    window
        How many of the latest rows each refit takes; by default all.
    simulations
        The least number of rows simulated for each forecast.
    random_seed
        The same seed gives the same result.
    **options
        For the refits, those of `fit_many`, such as `method`, `priors` and `n_jobs`. The method and
        the margins are by default the fit's.

    Returns
    -------
    Backtest
        The forecasts, with their tests and a figure.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(3000, random_state=1)
    >>> wrong = bc.fit(bc.FactorCopula(bc.Gumbel()), u[:1000], "mpl")
    >>> bool(bc.backtest(wrong, u[1000:], random_seed=1).summary().loc[0.01, "kupiec_p"] < 0.01)
    True
    """
    require_fit(fit, "backtest")
    unknown = [name for name in options if name not in _FOR_REFITS]
    if unknown and (refit is None or options.get("method", fit.method) != "nuts"):
        raise TypeError(f"backtest() got an unexpected keyword argument {unknown[0]!r}.")
    record = fit.record
    table = read_later_rows(
        new_rows, covariates, record.scores, record.specification.structure.traits.is_serial
    )
    fit.record.scores.coding.require_order("A backtest")
    weights = read_weights(weights, fit.u.columns)
    at = np.unique([read_probability(x, "A level") for x in np.ravel(levels).tolist()])
    if not len(at):
        raise ValueError("levels is empty; give at least one, such as 0.01.")
    simulations = read_count(simulations, "simulations", 1)
    require_room(
        simulations=max(SHARED * simulations, DRAWS * least_rows(at)), columns=len(weights)
    )
    if refit is None and (window is not None or options):
        given = listing(["window"] if window is not None else options)
        raise TypeError(f"{given} is for refits. Say how often with refit=.")
    step = len(table.rows) if refit is None else read_count(refit, "refit", 1)
    if read_count(horizon, "horizon", 1) > len(table.rows) or (refit and step % horizon):
        raise ValueError("horizon must be at most the number of new rows, and divide any refit.")
    forecast: Any = forecast_rows
    read_choice(returns, "returns", RETURNS)
    if returns or horizon > 1:
        forecast = partial(forecast_totals, horizon, returns)
    starts = range(0, 1 + len(table.rows) - horizon, step)
    for_fits, for_forecasts = np.random.default_rng(random_seed).spawn(2)
    records = [record, *_refits(record, table, starts[1:], window, for_fits, options)]
    parts = [
        forecast(refitted, table.take(slice(start, start + step)), weights, at, simulations, rng)
        for refitted, start, rng in zip(
            records, starts, for_forecasts.spawn(len(starts)), strict=True
        )
    ]
    forecasts = pd.concat(parts)
    if forecasts["outcome"].isna().all():
        raise ValueError("No new row has values in all the columns that have a weight.")
    return Backtest(forecasts)


def _refits(
    record: Record,
    table: Table,
    starts: range,
    window: int | None,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> list[Record]:
    if not starts:
        return []
    if record.own_priors and "priors" not in options:
        raise ValueError("The fit has priors of yours. Pass them again for the refits, as priors=.")
    scores = record.scores
    labels = pd.RangeIndex(len(scores.u) + len(table.rows))
    rows = scores.frame(np.vstack([scores.table.values, table.values]), labels)
    length = len(rows) if window is None else read_count(window, "window", 10)
    tables = {start: rows[: len(scores.u) + start].iloc[-length:] for start in starts}
    usual = {"method": record.method, **margin_options(scores)}
    if scores.covariates:
        usual["covariates"] = scores.covariates.extended(table.covariates, labels).frame
        usual["formula"] = dict(zip(rows.columns, scores.covariates.formulas, strict=True))
        usual["dependence"] = scores.covariates.dependence
    fits = fit_many(record.copula, tables, random_seed=rng, **usual | options)
    for start, error in fits.failures.items():
        raise ValueError(f"The refit before row {table.rows[start]} failed. {error}") from error
    return [fit.record for fit in fits.values()]
