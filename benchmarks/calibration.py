"""How often 90% intervals cover the true Kendall's taus, and their mean.

Run it as ``python -m benchmarks.calibration`` with the names of some studies, or none for all.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import bayescop as bc
from benchmarks.cases import mapped_clayton

GROUPS, CHAIN = [0, 0, 0, 1, 1, 1, 2, 2, 2], [(0, 1), (1, 2), (2, 3), (3, 4)]
RISING = np.linspace(0.3, 0.6, 9)
METHODS = {
    "mpl": {"method": "mpl"},
    "laplace": {"method": "laplace"},
    "unadjusted": {"method": "laplace", "adjust": False},
    "nuts": {"chains": 1, "tune": 100, "draws": 400},
}


def one_factor(family):
    return lambda tau: bc.FactorCopula(family(tau=tau(0.5), dim=10))


def garch_returns(u):
    shocks, returns, variance = stats.t.ppf(u, 6) / np.sqrt(1.5), np.zeros_like(u), 1.0
    for row, shock in enumerate(shocks):
        returns[row] = 0.1 * returns[row - 1] + np.sqrt(variance) * shock
        variance = 0.05 + (0.1 * shock**2 + 0.85) * variance
    return returns


#: By name: the model as a function of its taus, the replicates, the methods and the margins.
BOTH = ["mpl", "laplace"]
STUDIES = {
    "gumbel": (one_factor(bc.Gumbel), 400, [*BOTH, "unadjusted"], "ranks"),
    "frank": (one_factor(bc.Frank), 400, [*BOTH, "unadjusted"], "ranks"),
    "gumbel-nuts": (one_factor(bc.Gumbel), 100, ["nuts"], "ranks"),
    "frank-nuts": (one_factor(bc.Frank), 100, ["nuts"], "ranks"),
    "garch": (one_factor(bc.Gumbel), 100, ["laplace"], "garch"),
    "gev": (one_factor(bc.Gumbel), 100, ["laplace"], "gev"),
    "gaps": (one_factor(bc.Gumbel), 100, ["laplace"], "gaps"),
    "ordinal": (one_factor(bc.Gumbel), 100, ["laplace"], "ordinal"),
    "zeros": (one_factor(bc.Gumbel), 100, ["laplace"], "mixed"),
    "zeros-t": (
        lambda given: bc.EllipticalFactorCopula(given(np.full(6, 0.7)), nu=5),
        100, ["laplace"], "mixed",
    ),
    "clayton": (lambda tau: bc.Clayton(tau=tau(0.4), dim=5), 200, ["laplace"], "ranks"),
    "tree": (lambda tau: bc.TreeCopula(bc.Gumbel(tau=tau(0.5)), CHAIN), 200, ["laplace"], "ranks"),
    "nested-archimedean": (
        lambda tau: bc.NestedArchimedeanCopula(
            bc.Gumbel(tau=tau(0.3)), bc.Gumbel(tau=tau(0.5)), GROUPS
        ),
        100, ["laplace"], "ranks",
    ),
    "nested": (
        lambda tau: bc.NestedFactorCopula(bc.Gumbel(tau=tau(0.5)), bc.Gumbel(tau=tau(0.6)), GROUPS),
        100, ["laplace"], "ranks",
    ),
    "bi-factor": (
        lambda tau: bc.BiFactorCopula(bc.Gumbel(tau=tau(0.5)), bc.Frank(tau=tau(0.4)), GROUPS),
        100, ["laplace"], "ranks",
    ),
    "two-factor": (
        lambda tau: bc.FactorCopula(
            bc.Gumbel(tau=tau(RISING)), bc.Frank(tau=tau(RISING[::-1]))
        ),
        100, ["laplace"], "ranks",
    ),
    "mapping": (
        lambda given: mapped_clayton(given(np.full(6, 0.5)), given(-1), given(0.7)),
        100, ["laplace"], "ranks",
    ),
    "inner": (
        lambda tau: bc.FactorCopula(bc.Frank(tau=tau(0.5), dim=6), inner=bc.Clayton(tau=tau(0.3))),
        100, ["laplace"], "ranks",
    ),
}  # fmt: skip
DATA = {
    "ranks": lambda u: u,
    "garch": garch_returns,
    "gev": stats.genextreme(-0.1).ppf,
    "gaps": lambda u: np.where(np.random.default_rng(2).random(u.shape) < 0.15, np.nan, u),
    "mixed": lambda u: np.maximum(u - 0.6, 0),
    "ordinal": lambda u: np.digitize(u, [0.1, 0.35, 0.7, 0.9]),
}


def covered(fit, truth):
    """For each set of taus, whether each interval holds the truth, and then that of their mean."""
    found, table, draws = {}, fit.summary(), fit.draws(random_seed=0)
    for name, true in truth.items():
        low, high = table.loc[name, ["5%", "95%"]].to_numpy().T
        ends = np.quantile(draws[name].values.reshape(4000, -1).mean(axis=1), [0.05, 0.95])
        found[name] = np.r_[(low < true) & (true < high), ends[0] < true.mean() < ends[1]]
    return found


def true_taus(copula):
    report = copula._specify(copula.dim).report({})
    names = [name for name in report if name.endswith("tau")] or ["loadings"]
    return {name: report[name].values for name in names}


def run(name):
    build, replicates, methods, margins = STUDIES[name]
    truth, model, rng = build(lambda tau: tau), build(lambda tau: None), np.random.default_rng(1)
    samples = [DATA[margins](truth.rvs(500, rng)) for _ in range(replicates)]
    for method in methods:
        options = METHODS[method] | {"margins": margins.replace("gaps", "ranks")}
        fits = bc.fit_many(model, samples, random_seed=rng, n_jobs=-1, progressbar=False, **options)
        results = [covered(fit, true_taus(truth)) for fit in fits.values()]
        for taus in results[0]:
            *each, mean = 100 * np.mean([result[taus] for result in results], axis=0)
            print(
                f"{name}, {method}, {len(fits)} replicates: each {taus} {min(each):.1f} to "
                f"{max(each):.1f}% (on average {np.mean(each):.1f}%), their mean {mean:.1f}%",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)  # One short chain has a low effective size.
    for study in sys.argv[1:] or STUDIES:
        run(study)
