"""Whether the answers are right when no option is given.

Run it as ``python -m benchmarks.defaults`` with the names of some studies, or none for all.
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, stats
from skfolio.datasets import load_sp500_dataset

import bayescop as bc
from bayescop.margins.reading import to_scores

MODEL = bc.FactorCopula(bc.Gaussian())
LOADING, COLUMNS = 0.7, 5
GARCHES = {"GARCH": "garch", "GJR": bc.GARCH(o=1), "EGARCH": bc.GARCH(vol="EGARCH", o=1)}


def autoregressive(rng, rows, correlation):
    """Dated normal rows with one factor, all of whose terms have this autocorrelation."""
    noise = rng.standard_normal((rows + 200, COLUMNS + 1)) * np.sqrt(1 - correlation**2)
    terms = signal.lfilter([1], [1, -correlation], noise, axis=0)[200:]
    values = LOADING * terms[:, :1] + np.sqrt(1 - LOADING**2) * terms[:, 1:]
    return pd.DataFrame(values, pd.date_range("2000", periods=rows))


def serial(replicates=200):
    """Coverage of 90% intervals, with no option and with the rows taken as independent."""
    tau = 2 / np.pi * np.arcsin(LOADING)
    var = stats.norm.ppf(0.05) * np.sqrt(LOADING**2 + (1 - LOADING**2) / COLUMNS)
    for rows, correlation in (1000, 0), (1000, 0.3), (1000, 0.8), (300, 0.6), (3000, 0.9):
        rng = np.random.default_rng(1)
        found = []
        for _ in range(replicates):
            data = autoregressive(rng, rows, correlation)
            for clusters in None, 1:
                fit = bc.fit(MODEL, data, "laplace", clusters=clusters, random_seed=1, chains=1)
                taus = fit.draws(1000, random_seed=1)["tau"].values
                ends = np.quantile(np.c_[taus, taus.mean(axis=1)], [0.05, 0.95], axis=0)
                covers = (ends[0] < tau) & (tau < ends[1])
                risk = bc.risk(fit, draws=100, random_seed=rng)
                low, high = risk.portfolio(levels=0.05, simulations=1000).iloc[0, 1:3]
                width = np.mean(ends[1] - ends[0])
                found.append([covers[:-1].mean(), covers[-1], low < var < high, width])
        default, independent = np.reshape(found, (replicates, 2, -1)).mean(axis=0)
        print(
            f"{rows} rows, autocorrelation {correlation}: each tau, their mean and the VaR are "
            f"covered in {default[:3].round(3)}; as if independent, {independent[:3].round(3)}; "
            f"the intervals are {default[3] / independent[3]:.3f} times as wide",
            flush=True,
        )


def own_model(replicates=200):
    """Coverage of `bc.sample`'s 90% interval for a common tau, adjusted unasked and plain."""
    tau = 2 / np.pi * np.arcsin(LOADING**2)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    options |= {"compile_kwargs": {"mode": "FAST_COMPILE"}, "tune": 50}
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for rows, correlation in (500, 0), (1000, 0.7):
        rng = np.random.default_rng(1)
        found = []
        for _ in range(replicates):
            with pm.Model():
                u = bc.pseudo_obs(autoregressive(rng, rows, correlation))
                bc.Copula("u", bc.Gaussian(tau=pm.Uniform("tau")), observed=u)
                idata = bc.sample(300, random_seed=rng, **options)
            for draws in idata.posterior, idata.unadjusted_posterior:
                low, high = np.quantile(draws["tau"], [0.05, 0.95])
                found.append(low < tau < high)
        adjusted, plain = np.reshape(found, (replicates, 2)).mean(axis=0)
        print(f"{rows} rows, autocorrelation {correlation}: {adjusted}; plain {plain}", flush=True)


def alarms(replicates=500):
    """How often rows that are independent, or merely sorted, are taken for a series."""
    rng = np.random.default_rng(1)

    def normal():
        return autoregressive(rng, 500, 0).reset_index(drop=True)

    tables = {
        "normal": normal,
        "dated": lambda: autoregressive(rng, 500, 0),
        "rare events": lambda: normal() > 2,
        "sorted by a column": lambda: normal().sort_values(0),
        "sorted by a column that was dropped": lambda: normal().sort_values(0).drop(columns=0),
        "sorted by group": lambda: normal().add(np.arange(500) // 170 * 2, axis=0),
    }
    for name, table in tables.items():
        count = sum(to_scores(table()).clusters is not None for _ in range(replicates))
        print(f"{name}: {count} of {replicates}", flush=True)


def garch_windows():
    """Every stock of skfolio in every window of one and of two years, five stocks at a time.

    Each stock's 1% VaR is set against the standard deviation of its last 60 days, and a book's
    VaR over ten days against that of one day.
    """
    returns = load_sp500_dataset().pct_change().dropna()
    years = range(1990, 2023)
    windows = [(y, y + n) for n in (0, 1) for y in years if y + n in years]
    for name in GARCHES:
        ratios, growth, refusals, outside = [], [], [], 0
        for first, last in windows:
            for start in range(0, 20, 5):
                data = returns.loc[str(first) : str(last)].iloc[:, start : start + 5]
                try:
                    fit = bc.fit(bc.EllipticalFactorCopula(), data, "mpl", GARCHES[name])
                except ValueError as error:
                    refusals.append(f"{first}-{last}: {error}")
                    continue
                day, days = (bc.risk(fit, h, draws=40, random_seed=1) for h in (1, 10))
                single = day.exceedance(below=0.01)["estimate"]
                assert 0 <= single <= 0.01
                each = fit.simulate(2000, random_seed=1).quantile(0.01)
                ratios += (-each / data[-60:].std()).tolist()
                books = [x.portfolio(levels=0.01, simulations=1000) for x in (day, days)]
                growth.append(books[1]["estimate"] / books[0]["estimate"])
                outside += sum(not x["estimate"].between(x["5%"], x["95%"]).all() for x in books)
        quantiles = [0, 0.01, 0.5, 0.99, 1]
        print(
            f"{name}: {len(growth)} books, {len(refusals)} refused, {outside} estimates outside "
            f"their intervals. At the quantiles {quantiles}: VaR over the recent deviation "
            f"{np.quantile(ratios, quantiles).round(1)}; ten days' VaR and CTE over one day's "
            f"{np.quantile(growth, quantiles).round(1)}",
            *refusals,
            sep="\n  ",
            flush=True,
        )


def backtest_against_risk():
    """The 1% VaR of eight stocks through 2007-09, on every 20th day, by both routes."""
    returns = load_sp500_dataset().pct_change().iloc[:, :8]
    later = returns["2007-07":"2009"]
    fit = bc.fit(MODEL, returns["2003":"2007-06"], "laplace", "garch", random_seed=1)
    forecasts = bc.backtest(fit, later, levels=0.01, random_seed=1).forecasts["VaR", 0.01]
    ratios = []
    for day in range(20, len(later), 20):
        risk = bc.risk(fit.update(later[:day]), draws=200, random_seed=day)
        ratios.append(forecasts.iloc[day] / risk.portfolio(levels=0.01)["estimate"].iloc[0])
    print(f"backtest over risk: mean {np.mean(ratios):.3f}, {min(ratios):.3f} to {max(ratios):.3f}")


if __name__ == "__main__":
    np.set_printoptions(suppress=True)
    warnings.simplefilter("ignore", bc.FitWarning)
    studies = serial, own_model, alarms, garch_windows, backtest_against_risk
    for study in studies:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
