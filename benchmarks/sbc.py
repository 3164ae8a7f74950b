"""Simulation-based calibration of NUTS with known margins (Talts et al., 2018).

With taus drawn from their prior, the truth's rank among the posterior's draws must be uniform. So
must that of the log-likelihood, which shows faults that single parameters hide (Modrak et al.,
2023). Run it as ``python -m benchmarks.sbc``.
"""

import warnings

import numpy as np
import pymc as pm
from scipy import stats

import bayescop as bc

REPLICATES, ROWS, WIDTH, DRAWS, BINS = 300, 60, 4, 49, 10
PRIOR = 4, 4


def ranks(rng):
    tau = rng.beta(*PRIOR, WIDTH)
    u = bc.FactorCopula(bc.Gumbel(tau=tau)).rvs(ROWS, rng)
    options = {"chains": 1, "tune": 150, "draws": 6 * DRAWS, "progressbar": False}
    priors, model = {"tau": pm.Beta.dist(*PRIOR)}, bc.FactorCopula(bc.Gumbel())
    fit = bc.fit(model, u, "nuts", "uniform", priors, random_seed=rng, **options)
    taus = np.vstack([tau, fit.idata.posterior["tau"][0, ::6]])
    loglik = bc.FactorCopula(bc.Gumbel(tau=taus[:, None])).logpdf(u).sum(axis=1)
    values = np.column_stack([taus, taus.mean(axis=1), loglik])
    return (values[1:] < values[0]).sum(axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)  # One short chain has a low effective size.
    generator = np.random.default_rng(1)
    found = np.array([ranks(generator) for _ in range(REPLICATES)])
    names = [*(f"tau[{column}]" for column in range(WIDTH)), "mean tau", "log-likelihood"]
    for name, own in zip(names, found.T, strict=True):
        counts = np.bincount(own * BINS // (DRAWS + 1), minlength=BINS)
        print(f"{name:15} {counts}  uniform: p = {stats.chisquare(counts).pvalue:.2f}")
