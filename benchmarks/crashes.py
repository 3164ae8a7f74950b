"""VaR and joint crashes of skfolio's 20 stocks in four periods, beside three simple rivals.

Run it as ``python -m benchmarks.crashes``, perhaps with the numbers of some periods, from 0.
No method is refitted: each filters the new days with the parameters of the fitted years.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import optimize, special, stats
from skfolio.datasets import load_sp500_dataset

import bayescop as bc

#: The first and the last fitted day, and the last that is scored.
PERIODS = [
    ("1994", "1997", "2001"),
    ("2003", "2007-06", "2009"),
    ("2009", "2012", "2016"),
    ("2013", "2018", "2022"),
]
LEVELS = np.array([0.01, 0.025])
BOOKS = {"long": np.full(20, 1 / 20), "long-short": np.resize([1, -1], 20) / 10}


def garch_filter(returns, fitted):
    """Each day's mean and volatility under arch's AR(1)-GARCH(1,1), from the second day on."""
    means, volatilities = [], []
    for column in 100 * returns.T:
        model = arch_model(column, mean="AR", lags=1, dist="t")
        result = model.fix(model.fit(last_obs=fitted, disp="off", show_warning=False).params)
        means.append(column - result.resid)
        volatilities.append(result.conditional_volatility)
    return np.transpose(means) / 100, np.transpose(volatilities) / 100


def dcc(residuals, fitted):
    """Each day's correlations under Engle's (2002) model with t errors, and their nu."""
    target = np.cov(residuals[1:fitted].T)

    def matrices(a, b, days):
        found = np.empty((days, *target.shape))
        found[:2] = target
        for day in range(2, days):
            news = np.outer(residuals[day - 1], residuals[day - 1])
            found[day] = (1 - a - b) * target + a * news + b * found[day - 1]
        scales = np.sqrt(np.einsum("dii->di", found))
        return found / scales[:, None] / scales[..., None]

    def cost(x):
        reaction, persistence, nu = x
        r = matrices(reaction, persistence - reaction, fitted)[1:]
        z, dim = residuals[1:fitted], len(target)
        forms = np.vecdot(z, np.linalg.solve(r, z[..., None])[..., 0])
        constant = (
            special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) - dim / 2 * np.log(nu - 2)
        )
        terms = np.linalg.slogdet(r)[1] + (nu + dim) * np.log1p(forms / (nu - 2))
        return terms.mean() / 2 - constant

    bounds = (1e-4, 0.1), (0.5, 0.9999), (2.5, 50)
    reaction, persistence, nu = optimize.minimize(cost, [0.005, 0.97, 8], bounds=bounds).x
    return matrices(reaction, persistence - reaction, len(residuals)), nu


def rivals(returns, fitted):
    """By book and rival, the VaR as (new days, levels)."""
    means, volatilities = garch_filter(returns, fitted)
    residuals = (returns - means) / volatilities
    correlations, nu = dcc(residuals, fitted)
    of_t = stats.t.ppf(LEVELS, nu) * np.sqrt(1 - 2 / nu)
    days = range(fitted, len(returns))
    found = {}
    for book, weights in BOOKS.items():
        centres, held = means @ weights, volatilities * weights
        history = [centres[k] + np.quantile(residuals[1:k] @ held[k], LEVELS) for k in days]
        variances = pd.Series((returns @ weights) ** 2).ewm(alpha=0.06).mean().shift().to_numpy()
        sds = np.sqrt(np.einsum("di,dij,dj->d", held, correlations, held))
        found[book] = {
            "history": np.array(history),
            "EWMA": np.sqrt(variances[fitted:, None]) * stats.norm.ppf(LEVELS),
            "DCC": (centres[:, None] + sds[:, None] * of_t)[fitted:],
        }
    return found


def quantile_losses(outcomes, limits):
    """Each day's at each level, in basis points."""
    gaps = outcomes[:, None] - limits
    return 1e4 * gaps * (LEVELS - (gaps < 0))


def crashes(found, new):
    """The days on which most stocks were in their own worst 5%."""
    fitted = len(found.best.u) * found.check.exceedances().loc["lower", "most", 0.05]
    print(f"    Crashes: {fitted['observed']:.0f} for {fitted['predicted']:.1f} expected")
    test = bc.backtest(found.best, new, levels=0.05, random_seed=1).summary().loc[0.05]
    interval = stats.poisson(test["joint_expected"]).interval(0.9)
    print(f"    Later: {test['joint']:.0f} for {test['joint_expected']:.1f} expected, {interval}")


def main(*numbers):
    table = load_sp500_dataset().pct_change()
    losses = {}
    for first, last, end in (PERIODS[int(k)] for k in numbers or range(len(PERIODS))):
        past, whole = table.loc[first:last], table.loc[first:end]
        new = whole[len(past) :]
        start = time.process_time()
        found = bc.discover(past, "garch", random_seed=1, progressbar=False)
        seconds = time.process_time() - start
        print(f"{first}: {found.name}, in {seconds:.0f} s. {found.check.verdict}")
        crashes(found, new)
        for book, limits in rivals(whole.to_numpy(), len(past)).items():
            test = bc.backtest(found.best, new, BOOKS[book], LEVELS, random_seed=1)
            limits = {"ours": test.forecasts["VaR"].to_numpy(), **limits}
            outcomes = new.to_numpy() @ BOOKS[book]
            each = {name: quantile_losses(outcomes, x) for name, x in limits.items()}
            for at, level in enumerate(LEVELS):
                row = {name: x[:, at].mean() for name, x in each.items()}
                gaps = (each["ours"] - each[min([*row][1:], key=row.get)])[:, at]
                row["z"] = gaps.mean() / stats.sem(gaps)
                row["hits"], row["expected"] = test.summary().loc[level, ["hits", "expected"]]
                losses[book, level, first] = row
        print(pd.DataFrame(losses).T.sort_index().round(2), flush=True)
    print(pd.DataFrame(losses).T.iloc[:, :4].groupby(level=[0, 1]).mean().round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    main(*sys.argv[1:])
