"""Dynamic copulas and backtests.

Run it as ``python -m benchmarks.dynamics`` with the names of some studies, or none for all.
"""

import sys
import time
import timeit
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from skfolio.datasets import load_sp500_dataset

import bayescop as bc
from benchmarks.calibration import garch_returns


def desk():
    """For ten stocks, the seconds of VaR and CTE, and of an update with new scenarios."""
    returns = load_sp500_dataset().pct_change().iloc[:, :10]
    model = bc.EllipticalFactorCopula(factors=2, nu=None)
    fit = bc.fit(model, returns.loc["2013":"2018"], "laplace", "garch", random_seed=1)
    print(bc.risk(fit, random_seed=1).portfolio())
    print("Risk:", timeit.timeit(lambda: bc.risk(fit).portfolio(), number=5) / 5)
    start = time.perf_counter()
    for _, day in returns.loc["2019"][:20].iterrows():
        fit = fit.update(day)
        fit.simulate(10_000)
    print("A day:", (time.perf_counter() - start) / 20)


def recovery(replicates=100):
    truth = bc.Dynamic(bc.EllipticalFactorCopula(0.7, nu=8, dim=8), 0.05, 0.95)
    model = bc.Dynamic(bc.EllipticalFactorCopula(nu=None))
    rng = np.random.default_rng(1)
    fits = (
        bc.fit(model, truth.rvs(1500, rng), "laplace", random_seed=rng) for _ in range(replicates)
    )
    table = pd.concat([fit.summary() for fit in fits])
    for name, true in {"reaction": 0.05, "persistence": 0.95, "loadings": 0.7}.items():
        own = table.loc[name]
        covered = ((own["5%"] < true) & (true < own["95%"])).mean()
        print(f"{name}: mean {own['estimate'].mean():.4f}, covered {covered:.0%}", flush=True)


def size(replicates=200):
    """How often a backtest of 1,000 rows rejects a true model, which was fitted to 20,000."""
    truth = bc.EllipticalFactorCopula(0.7, nu=6, dim=5)
    rng = np.random.default_rng(1)
    fit = bc.fit(bc.EllipticalFactorCopula(nu=None), truth.rvs(20_000, rng), "mpl", "uniform")
    forecasts = bc.backtest(
        fit, truth.rvs(1000 * replicates, rng), simulations=1000, random_seed=1
    ).forecasts
    tables = [bc.Backtest(forecasts[k::replicates]).summary() for k in range(replicates)]
    print((pd.concat(tables).filter(like="_p") < 0.05).groupby("level").mean(), flush=True)


def speed():
    def gradient(copula, rows):
        u = bc.EllipticalFactorCopula(
            np.random.default_rng(1).uniform(0.2, 0.4, (20, 5)), nu=8
        ).rvs(rows, 1)
        fit = bc.fit(copula, u[:300], "mpl").update(u[300:])
        objective, x = fit.record.objective(), fit.record.estimate.x
        return min(timeit.repeat(lambda: objective.total(x), number=1, repeat=15))

    for factors, nu in (1, None), (5, None), (1, np.inf), (5, np.inf):
        static = bc.EllipticalFactorCopula(factors=factors, nu=nu)
        moving = bc.Dynamic(static, persistence=0.9)
        base, own, longer = gradient(static, 1500), gradient(moving, 1500), gradient(moving, 15_000)
        print(
            f"{static}: {own / base:.1f} times the static gradient; "
            f"ten times the rows x {longer / own:.1f}"
        )


def garch_risk(replicates=150):
    """How often 90% intervals cover tomorrow's VaR and CTE, on 1,000 x 4."""
    truth = bc.FactorCopula(bc.Gumbel(tau=0.5, rotation=180, dim=4))
    rng = np.random.default_rng(1)
    shocks = stats.t.ppf(truth.rvs(400_000, rng), 6) / np.sqrt(1.5)
    hits = []
    for _ in range(replicates):
        u = truth.rvs(1000, rng)
        returns = garch_returns(u)
        # Two more rows, with the shocks 0 and 1, show tomorrow's mean and volatility.
        mean, moved = (
            garch_returns(np.vstack([u, np.full(4, stats.t.cdf(z * 1.5**0.5, 6))]))[-1]
            for z in (0, 1)
        )
        sums = np.sort((mean + (moved - mean) * shocks).mean(axis=1))
        true = [sums[4000], sums[20_000], sums[:4000].mean(), sums[:20_000].mean()]
        fit = bc.fit(
            bc.FactorCopula(bc.Gumbel(rotation=180)), returns, "laplace", "garch", random_seed=rng
        )
        table = bc.risk(fit, draws=100, random_seed=rng).portfolio(
            levels=[0.01, 0.05], simulations=3000
        )
        hits.append((table["5%"] < true) & (true < table["95%"]))
    print(pd.concat(hits, axis=1).mean(axis=1).round(3), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    for study in sys.argv[1:] or ["desk", "recovery", "size", "speed", "garch_risk"]:
        globals()[study]()
