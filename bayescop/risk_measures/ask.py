"""Ask a fit, a PyMC model or a copula with numbers for its risk."""

from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from bayescop.base.copula import BaseCopula, Seed
from bayescop.bayes.observed_copula import ObservedCopula, is_own_model
from bayescop.compat import InferenceData
from bayescop.fitting.average import prospects_of
from bayescop.fitting.prospects import OfModel, OfNumbers, Prospects
from bayescop.fitting.result import require_fit
from bayescop.fitting.scenarios import Scenarios
from bayescop.options import read_choice, read_count, require_room
from bayescop.risk_measures.outcomes import RETURNS, Outcomes
from bayescop.risk_measures.risk import Risk
from bayescop.risk_measures.summaries import BATCHES
from bayescop.tables.covariates import require_rows_for


def risk(
    fit: Scenarios | pm.Model | BaseCopula,
    horizon: int = 1,
    *,
    idata: InferenceData = None,
    var_name: str | None = None,
    margins: Any = None,
    returns: str | None = None,
    covariates: Any = None,
    draws: int = 400,
    random_seed: Seed = None,
) -> Risk:
    """Ask a fit for a portfolio's VaR and CTE, for joint exceedances, and for return periods.

    The intervals hold the uncertainty of the copula's parameters and, on the data's scale, that of
    the margins. Under GARCH margins or a `Dynamic` copula, the answers are for what follows the
    data's last row.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`; that of `bayescop.discover`, whose models are then averaged
        over; a PyMC model with an observed `Copula` or `Joint`; or a copula with numbers.
    margins
        For such a copula: frozen distributions of SciPy, as one for all, a list, or a dict that
        names the columns. By default they are uniform.
    returns
        Whether the columns are ``"simple"`` or ``"log"`` returns. If so, the answers are for the
        simple returns that they compound to, so a portfolio is bought and held.
    idata, var_name
        For a PyMC model: its posterior draws, and that variable's name if it has several. The rows
        of its current `pm.Data` stand in for `covariates`.
    horizon
        The answers are for the sums of so many rows, along which volatility and dependence move.
    covariates
        For a fit that has any: the rows to answer for, by default the fitted ones. The answers are
        for one of them, picked at random, so the days of a year add up its seasons. With a
        `horizon`, they are its periods'.
    draws
        How many to take from the posterior, or from the estimator's sampling distribution. VaR
        and CTE are simulated for 200 of them, or for half if that is more.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    Risk
        Draws of the fit, whose methods give the answers.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(1000, random_state=1)
    >>> risk = bc.risk(bc.fit(bc.FactorCopula(bc.Clayton()), u, "laplace"), random_seed=1)
    >>> print(risk.exceedance(below=0.01)["estimate"].round(3))
    0.004
    >>> print(risk.exceedance(below={0: 0.01}, given_below={1: 0.01})["estimate"].round(1))
    0.6
    >>> print(risk.portfolio(levels=0.05, simulations=1000).loc[("VaR", 0.05), "estimate"].round(2))
    0.08
    """
    draws = read_count(draws, "draws", 2 * BATCHES)
    horizon = read_count(horizon, "horizon", 1)
    read_choice(returns, "returns", RETURNS)
    if margins is not None and not isinstance(fit, BaseCopula):
        raise TypeError("margins= is for a copula with numbers. A fit or a model has its own.")
    if covariates is not None and not isinstance(fit, Scenarios):
        raise TypeError("covariates= is for a fit. A PyMC model takes them through pm.set_data.")
    rng = np.random.default_rng(random_seed)
    if isinstance(random_seed, np.random.Generator):  # It must move on, as a copy would not.
        rng = np.random.default_rng(rng.integers(2**63))
    inputs = fit, horizon, idata, var_name, margins, returns, covariates, draws, rng
    return Risk(partial(_outcomes, *inputs))


def _outcomes(
    fit: Any,
    horizon: int,
    idata: InferenceData,
    var_name: str | None,
    margins: Any,
    returns: str | None,
    covariates: Any,
    draws: int,
    rng: np.random.Generator,
) -> Outcomes:
    """The same ones in every call."""
    rng = deepcopy(rng)
    prospects: Prospects
    if is_own_model(fit, idata, "risk"):
        observed = ObservedCopula(fit, idata, var_name)
        require_room(draws=draws, parameters=observed.size)
        prospects = OfModel(observed, draws, rng)
    elif isinstance(fit, BaseCopula):
        prospects = OfNumbers(fit, margins, 2 * BATCHES)
    else:
        if not isinstance(fit, Scenarios):
            require_fit(fit, "risk")
        leading = fit.records[0][0]
        require_room(draws=draws, parameters=sum(map(np.size, leading.estimate.point.values())))
        prospects = prospects_of(fit.records, draws, leading.scores.scenario(covariates), rng)
    if horizon > 1:
        require_rows_for(prospects.terms, horizon, "period")
    return Outcomes(prospects, horizon, returns, rng)
