"""Simulation-based calibration of NUTS with known margins (Talts et al., 2018).

With parameters drawn from their prior, the truth's rank among the posterior's draws must be
uniform. So must that of the log-likelihood, which shows faults that single parameters hide (Modrak
et al., 2023). Run it as ``python -m benchmarks.sbc``, with the names of studies or none for all.
With ``--long`` the chains are long enough to take a response surface, as a default fit does.
"""

import sys
import warnings
from functools import partial

import joblib
import numpy as np
import pymc as pm
from scipy import stats

import bayescop as bc
from benchmarks.cases import mapped_clayton

DRAWS, BINS = 29, 5
#: The thinning and the warm-up.
SHORT, LONG = (3, 60), (30, 150)
GROUPS = [0, 0, 0, 1, 1, 1]
#: Priors, for drawing the truth and for fitting.
TAU = stats.beta(6, 6), partial(pm.Beta.dist, 6, 6)
LEVEL = stats.norm(-1, 0.4), partial(pm.Normal.dist, -1, 0.4)
SLOPE = stats.norm(0, 0.4), partial(pm.Normal.dist, 0, 0.4)
#: By name: the model as a function of its parameters; their names, shapes and priors; the
#: replicates and the rows.
STUDIES = {
    "one-factor": (
        lambda tau: bc.FactorCopula(bc.Gumbel(tau=tau)),
        {"tau": (6, TAU)}, 200, 200,
    ),
    "bi-factor": (
        lambda a, b: bc.BiFactorCopula(bc.Gumbel(tau=a), bc.Frank(tau=b), GROUPS),
        {"common_tau": (6, TAU), "specific_tau": (6, TAU)}, 60, 500,
    ),
    "nested": (
        lambda a, b: bc.NestedFactorCopula(bc.Gumbel(tau=a), bc.Gumbel(tau=b), [0, 0, 1, 1, 2, 2]),
        {"between_tau": (3, TAU), "within_tau": (6, TAU)}, 60, 500,
    ),
    "two-factor": (
        lambda a, b: bc.FactorCopula(bc.Gumbel(tau=a), bc.Frank(tau=b)),
        {"layer1_tau": (6, TAU), "layer2_tau": (6, TAU)}, 60, 500,
    ),
    "mapping": (
        mapped_clayton,
        {"tau": (6, TAU), "inner_intercept": ((), LEVEL), "inner_slope": ((), SLOPE)}, 60, 500,
    ),
}  # fmt: skip


def ranks(name, seed, thinning, tune):
    """The truth's rank by quantity, and the standard deviation of the fit's log-weights."""
    warnings.simplefilter("ignore", bc.FitWarning)  # One short chain has a low effective size.
    (build, parameters, _, rows), rng = STUDIES[name], np.random.default_rng(seed)
    truth = [prior[0].rvs(shape, rng) for shape, prior in parameters.values()]
    u = build(*truth).rvs(rows, rng)
    priors = {key: prior[1]() for key, (_, prior) in parameters.items()}
    options = {"chains": 1, "tune": tune, "draws": thinning * DRAWS, "progressbar": False}
    fit = bc.fit(build(*[None] * len(truth)), u, "nuts", "uniform", priors, False, rng, **options)
    draws = [fit.idata.posterior[key].values[0, ::thinning] for key in parameters]
    found = {}
    for key, true, drawn in zip(parameters, truth, draws, strict=True):
        below = (drawn < true).reshape(DRAWS, -1).sum(axis=0)
        found |= {f"{key}[{entry}]": rank for entry, rank in enumerate(below)}
    logliks = np.array([build(*own).logpdf(u).sum() for own in [truth, *zip(*draws, strict=True)]])
    return found | {"log-likelihood": (logliks[1:] < logliks[0]).sum()}, fit.log_weight_sd


def run(name, length):
    tasks = (joblib.delayed(ranks)(name, seed, *length) for seed in range(STUDIES[name][2]))
    found, spreads = zip(*joblib.Parallel(-1)(tasks), strict=True)
    p_values = {}
    for key in found[0]:
        counts = np.bincount([own[key] * BINS // (DRAWS + 1) for own in found], minlength=BINS)
        p_values[key] = stats.chisquare(counts).pvalue
    loglik = p_values.pop("log-likelihood")
    print(
        f"{name}, {len(found)} replicates: the least p of {len(p_values)} parameters is "
        f"{min(p_values.values()):.3f}, and the log-likelihood's {loglik:.2f}; "
        f"{np.mean(np.equal(spreads, 0)):.0%} ended on the exact density; the log-weights' sd "
        f"was at most {max(spreads):.3f}",
        flush=True,
    )


if __name__ == "__main__":
    for study in [name for name in sys.argv[1:] if name != "--long"] or STUDIES:
        run(study, LONG if "--long" in sys.argv else SHORT)
