"""Censored fits, clusters of rows and return periods.

Run it as ``python -m benchmarks.floods`` with the names of some studies, or none for all.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

import bayescop as bc
from tests.support import OUTSIDE

LAW = stats.genpareto(0.1)
LINK = bc.Gumbel(tau=0.6)
TRUTH = bc.FactorCopula(bc.Gumbel(tau=0.6, dim=5))
ROWS, PER_YEAR = 3000, 60


def series(rng, correlation, law=LAW):
    """Rows of the truth, whose factor and own terms have autoregressive normal scores."""
    noise = rng.standard_normal((ROWS + 50, 6)) * np.sqrt(1 - correlation**2)
    factor, *own = stats.norm.cdf(signal.lfilter([1], [1, -correlation], noise, axis=0)[50:]).T
    return law.ppf(np.column_stack([LINK.conditional_ppf(w, factor) for w in own]))


def coverage(replicates=100):
    """Of each tau, and of the return period of all five variables' joint 100-year level."""
    level = optimize.brentq(lambda u: 100 * PER_YEAR * TRUTH.sf([u] * 5) - 1, 0.9, 1 - 1e-7)
    unequal = stats.genpareto(np.linspace(-0.1, 0.3, 5))
    for correlation, clusters, law in (0, None, LAW), (0, None, unequal), (0.5, PER_YEAR, LAW):
        rng = np.random.default_rng(1)
        taus, periods = [], []
        for _ in range(replicates):
            options = {"threshold": 0.9, "clusters": clusters, "random_seed": rng}
            fit = bc.fit(
                bc.FactorCopula(bc.Gumbel()),
                series(rng, correlation, law),
                "laplace",
                "gpd",
                **options,
            )
            table = fit.summary().loc["tau"]
            taus.append((table["5%"] < 0.6) & (table["95%"] > 0.6))
            risk = bc.risk(fit, draws=200, random_seed=rng)
            on_levels = risk.return_period(level, PER_YEAR)
            on_data = risk.return_period(law.ppf(level), PER_YEAR, scale="data")
            periods.append([own["5%"] < 100 < own["95%"] for own in (on_levels, on_data)])
        of_levels, of_values = np.mean(periods, axis=0)
        print(
            f"shapes {law.args[0]}, correlation {correlation}: tau {np.mean(taus):.1%}; "
            "the period of quantiles "
            f"{of_levels:.1%}, and of values {of_values:.1%}",
            flush=True,
        )


def tables():
    wind = pd.read_csv(OUTSIDE / "irish-wind.csv", index_col=0, parse_dates=True)
    danube = pd.read_csv(OUTSIDE / "danube-floods.csv", index_col=0)
    return {
        "wind": (wind, wind.index.year, 0.9),
        "danube": (danube.reset_index(drop=True), danube.index, 0.8),
    }


def held_out():
    """Fitted to the even years. In the odd ones, rows with many gauges above a fitted quantile."""
    models = {
        "BB1 links": bc.FactorCopula(bc.BB1()),
        "Gumbel links": bc.FactorCopula(bc.Gumbel()),
        "Gaussian": bc.FactorCopula(bc.Gaussian()),
    }
    rng = np.random.default_rng(1)
    for name, (table, years, threshold) in tables().items():
        is_fitted = np.asarray(years % 2 == 0)
        fitted, new = table[is_fitted], table[~is_fitted]
        clusters = (
            fitted.index.year * 4 + fitted.index.quarter if name == "wind" else years[is_fitted]
        )
        dim = table.shape[1]
        for label, copula in models.items():
            fit = bc.fit(
                copula,
                fitted,
                "laplace",
                "gpd",
                threshold=threshold,
                clusters=clusters,
                random_seed=1,
            )
            risk = bc.risk(fit, draws=100, random_seed=1)
            cells = []
            for level, count in (
                (0.95, dim // 2),
                (0.95, dim - 2),
                (0.98, dim // 2),
                (0.98, dim - 2),
            ):
                limits = fitted.quantile(level)
                chance = risk.exceedance(above=limits, scale="data", at_least=count)
                # A gamma distribution with that interval, and the clustering of the fitted events.
                spread = np.log(chance["95%"] / chance["5%"]) / 3.29
                means = len(new) * chance["estimate"] * rng.gamma(spread**-2, spread**2, 10_000)
                events = (
                    pd.Series(((fitted > limits).sum(axis=1) >= count).to_numpy())
                    .groupby(np.asarray(clusters))
                    .sum()
                )
                excess = max(events.var() / max(events.mean(), 1e-9) - 1, 1e-3)
                low, high = np.quantile(
                    rng.poisson(rng.gamma(means / excess, excess)), [0.05, 0.95]
                )
                observed = ((new > limits).sum(axis=1) >= count).sum()
                cells.append(f"{count} above {level}: {observed} in {low:.0f}-{high:.0f}")
            print(f"{name}, {label}: {'; '.join(cells)}", flush=True)


def kinds(replicates=20):
    """What the check says of the limit, on 4,000 x 6 with a Kendall's tau of 1/3."""
    truths = {
        "Gumbel, dependent": bc.Gumbel(1.5, dim=6),
        "t, dependent": bc.StudentT(0.5, 4, dim=6),
        "Gaussian, independent": bc.Gaussian(0.5, dim=6),
        "reflected Gumbel, independent": bc.Gumbel(1.5, dim=6, rotation=180),
    }
    for name, truth in truths.items():
        fits = (bc.fit(bc.Gaussian(), u, "mpl") for u in truth.rvs((replicates, 4000), 1))
        found = [bc.extremes_check(fit, replicates=20, random_seed=1).dependence for fit in fits]
        print(name, pd.Series(found).value_counts().to_dict(), flush=True)


def speed():
    wind = tables()["wind"][0]
    models = {
        "Gumbel links": (bc.FactorCopula(bc.Gumbel()), None),
        "linear": (bc.LinearFactorCopula(), "pairwise"),
        "extreme-value": (bc.ExtremeFactorCopula(), "pairwise"),
    }
    for name, (copula, likelihood) in models.items():
        seconds = []
        for options in {}, {"margins": "gpd", "threshold": 0.9}:
            bc.fit(copula, wind.iloc[:1000, :3], "laplace", likelihood=likelihood, **options)
            start = time.process_time()
            bc.fit(copula, wind, "laplace", likelihood=likelihood, random_seed=1, **options)
            seconds.append(time.process_time() - start)
        print(
            f"{name}: {seconds[1]:.1f} s censored, {seconds[1] / seconds[0]:.2f} of the uncensored",
            flush=True,
        )


def swiss():
    """Every tenth station is left out, and predicted from the others."""
    rain = pd.read_csv(OUTSIDE / "swiss-rain-maxima.csv")
    sites = pd.read_csv(OUTSIDE / "swiss-rain-sites.csv", index_col=0)[["east_km", "north_km"]]
    start = time.process_time()
    fit = bc.fit(
        bc.SpatialFactorCopula(bc.Matern(sites, nugget=None)), rain, "laplace", "gev", random_seed=1
    )
    print(
        f"{time.process_time() - start:.0f} s",
        fit.summary().round(2),
        bc.extremes_check(fit).verdict,
        sep="\n",
    )
    left_out = rain.columns[::10]
    fit = bc.fit(
        bc.SpatialFactorCopula(bc.Matern(sites, nugget=None)),
        rain.drop(columns=left_out),
        "laplace",
        "gev",
    )
    found = fit.predict_sites(sites.loc[left_out], random_seed=1).swaplevel(axis=1)
    covered = (found["5%"] < rain[left_out]) & (rain[left_out] < found["95%"])
    print(f"90% intervals cover {covered.to_numpy().mean():.0%} of the left-out maxima")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    for study in sys.argv[1:] or ["coverage", "held_out", "kinds", "speed", "swiss"]:
        globals()[study]()
