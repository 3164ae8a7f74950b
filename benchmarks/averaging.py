"""Whether `discover`'s average over models has honest intervals, and what it costs.

Run it as ``python -m benchmarks.averaging``, with a study and its arguments:

- ``coverage rows replicates``: of 90% intervals for a joint 1-in-1,000 event.
- ``held-out [tables]``: what the average gains over the winner in the log score.
- ``together replicates``: how often pairs with a given probability do share a group.
- ``families replicates``: the same for the probabilities of `select`.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayescop as bc
from benchmarks.panel_cases import TABLES

TAUS = np.linspace(0.35, 0.6, 5)
LOADINGS = np.sin(np.pi * TAUS / 2)
TRUTHS = {
    "Gaussian": bc.FactorCopula(bc.Gaussian(tau=TAUS)),
    "t": bc.EllipticalFactorCopula(LOADINGS, nu=5),
    "skewed t": bc.Skewed(bc.EllipticalFactorCopula(LOADINGS, nu=8), -0.4),
    "Frank": bc.FactorCopula(bc.Frank(tau=TAUS)),
    "Gumbel": bc.FactorCopula(bc.Gumbel(tau=TAUS)),
    "Clayton": bc.FactorCopula(bc.Clayton(tau=TAUS)),
    "t links": bc.FactorCopula(bc.StudentT(LOADINGS, 4)),
    "Plackett, which is not tried": bc.FactorCopula(bc.Plackett(tau=TAUS)),
}


def coverage(rows=300, replicates=10):
    """The event is that all five columns are low, at the level that makes it so rare."""
    rng = np.random.default_rng(int(rows))
    found = []
    for _ in range(int(replicates)):
        for name, truth in TRUTHS.items():
            level = brentq(lambda q, x=truth: x.cdf([q] * 5) - 1e-3, 1e-3, 0.3)
            start = time.process_time()
            search = bc.discover(truth.rvs(int(rows), rng), random_seed=rng, progressbar=False)
            searched = time.process_time()
            row = {"truth": name, "models": len(search.fits), "search": searched - start}
            row["rivals"] = time.process_time() - searched
            for kind, result in {"average": search, "winner": search.best}.items():
                answer = bc.risk(result, draws=100, random_seed=rng).exceedance(below=level)
                row[kind] = answer["5%"] < 1e-3 < answer["95%"]
                row[f"{kind}'s width"] = np.log(answer["95%"] / answer["5%"])
            found.append(row)
        table = pd.DataFrame(found).groupby("truth", sort=False).mean()
        table.loc["Those that are tried"] = table.iloc[:-1].mean()
        print(f"{len(found)} tables of {rows} rows\n{table.round(2).to_string()}", flush=True)


def held_out(*names):
    """Small real tables, where no one model has all the weight: fitted on the even rows."""
    for name in names or ["year", "six", "penguins", "winter", "births", "tests"]:
        table = pd.DataFrame(TABLES[name]()).reset_index(drop=True)
        found = bc.discover(table[::2], random_seed=1, progressbar=False)
        average, winner = (
            x.predictive_logpdf(table[1::2], random_seed=1) for x in (found, found.best)
        )
        gains = average - winner
        print(
            f"{name}: {len(found.weights)} models gain {gains.mean():.3f} ({gains.sem():.3f})",
            flush=True,
        )


def _by_probability(probabilities, outcomes):
    table = pd.DataFrame({"given": probabilities, "true": outcomes}, dtype=float)
    bins = pd.cut(table["given"], [-0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1.01])
    found = table.groupby(bins, observed=True)
    print(found.mean().assign(count=found.size()).round(2), flush=True)


def together(replicates=40):
    """Nested t copulas of 12 columns in one to four groups, which are often barely seen."""
    rng = np.random.default_rng(1)
    pairs = np.triu_indices(12, 1)
    probabilities, outcomes = [], []
    for number in range(1, 1 + int(replicates)):
        count = rng.integers(1, 5)
        labels = rng.permutation(
            np.r_[np.repeat(range(count), 3), rng.integers(count, size=12)][:12]
        )
        within, between = rng.uniform(0.4, 0.8, (12, 1)), rng.uniform(0.65, 0.9)
        own = np.sqrt(1 - between**2) * np.eye(count)[labels]
        truth = bc.EllipticalFactorCopula(within * np.c_[np.full(12, between), own], nu=8)
        found = bc.discover(
            truth.rvs(rng.choice([150, 400]), rng), random_seed=1, progressbar=False
        )
        probabilities += [*found.together.to_numpy()[pairs]]
        outcomes += [*(labels[:, None] == labels)[pairs]]
        if not number % 10:
            _by_probability(probabilities, outcomes)


def families(replicates=40):
    """Eight links of 200 rows, each from one of four families."""
    rng = np.random.default_rng(1)
    candidates = [bc.Gaussian(), bc.Frank(), bc.Gumbel(), bc.Clayton()]
    probabilities, outcomes = [], []
    for _ in range(int(replicates)):
        kinds = [type(candidates[k]) for k in rng.integers(4, size=8)]
        truth = bc.FactorCopula([kind(tau=rng.uniform(0.25, 0.55)) for kind in kinds])
        evidence = bc.select(truth.rvs(200, rng), families=candidates, progressbar=False).evidence
        probabilities += [*evidence["probability"]]
        outcomes += [*(evidence["family"] == [kind.__name__ for kind in kinds])]
    _by_probability(probabilities, outcomes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
