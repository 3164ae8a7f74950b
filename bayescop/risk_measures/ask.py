"""Ask a fit, a PyMC model or a copula with numbers for its risk."""

from typing import Any

import numpy as np
import pymc as pm

from bayescop.base.copula import BaseCopula, Seed
from bayescop.bayes.observed_copula import ObservedCopula, is_own_model
from bayescop.compat import InferenceData
from bayescop.fitting.prospects import OfFit, OfModel, OfNumbers, Prospects
from bayescop.fitting.result import Fit, require_fit
from bayescop.options import read_choice, read_count, require_room
from bayescop.risk_measures.outcomes import RETURNS, Outcomes
from bayescop.risk_measures.risk import Risk
from bayescop.risk_measures.summaries import BATCHES
from bayescop.tables.covariates import require_rows_for


def risk(
    fit: Fit | pm.Model | BaseCopula,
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
        The result of `bayescop.fit`, a PyMC model with an observed `Copula` or `Joint`, or a copula
        with numbers for its parameters.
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
        How many to take from the posterior, or from the estimator's sampling distribution.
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
    rng = np.random.default_rng(random_seed)
    read_choice(returns, "returns", RETURNS)
    if margins is not None and not isinstance(fit, BaseCopula):
        raise TypeError("margins= is for a copula with numbers. A fit or a model has its own.")
    if covariates is not None and not isinstance(fit, Fit):
        raise TypeError("covariates= is for a fit. A PyMC model takes them through pm.set_data.")
    prospects: Prospects
    if is_own_model(fit, idata, "risk"):
        observed = ObservedCopula(fit, idata, var_name)
        require_room(draws=draws, parameters=observed.size)
        prospects = OfModel(observed, draws, rng)
    elif isinstance(fit, BaseCopula):
        prospects = OfNumbers(fit, margins, 2 * BATCHES)
    else:
        require_fit(fit, "risk")
        require_room(draws=draws, parameters=sum(x.size for x in fit.params.values()))
        prospects = OfFit(fit.record, draws, fit.record.scores.scenario(covariates), rng)
    if horizon > 1:
        require_rows_for(prospects.terms, horizon, "period")
    return Risk(Outcomes(prospects, horizon, returns, rng))
