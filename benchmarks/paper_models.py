"""How often 90% intervals cover the truth, for the papers' less usual models; and a test's size.

Run it as ``python -m benchmarks.paper_models`` with the names of some studies, or none for all.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import bayescop as bc
from bayescop.mappings import Linear, Uniform
from tests.copulas import test_archimedean_extensions as archimedean
from tests.copulas import test_correlation_models as matrices
from tests.copulas import test_grouped_elliptical as grouped
from tests.copulas.test_linear_sums import TWO

ROWS = 500
PAIRS = np.triu_indices(3, 1)
LAGS = abs(np.subtract.outer(range(6), range(6)))
THREE = np.array(
    [[2.0] * 7, [1, 0.3, 1.7, 1.6, 1.8, 1.0, 0.4], [1, 0.4, 0.3, 1.7, 1.0, 1.8, 1.2]]
).T


def grouped_t(structure):
    truth = grouped.TRUTHS[structure]
    copula = bc.StudentT(corr=grouped.correlation(structure, *truth.values()), nu=5)
    return copula, grouped.model(structure), truth | {"nu": 5}, 200


def linear(alpha, replicates, **options):
    copulas = (bc.LinearFactorCopula(own, **options) for own in (alpha, None))
    return *copulas, {"alpha": alpha}, replicates


def spatial(length=None, rate=None):
    return bc.SpatialFactorCopula(bc.Matern(matrices.SITES, length), rate, terms="pareto", shape=3)


def mapped(*ends):
    return bc.FactorCopula(bc.Frank(4), inner=bc.Gaussian(corr=Uniform(*ends)))


#: By name: the true copula, the model, the true parameters, and the replicates.
STUDIES = {
    **{f"t-{structure}": grouped_t(structure) for structure in grouped.TRUTHS},
    "own-structure": (
        bc.Gaussian(corr=0.6**LAGS),
        bc.Gaussian(corr=bc.CorrelationFunction(lambda phi: phi**LAGS, {"phi": 0.1})),
        {"phi": 0.6}, 400,
    ),
    "linear-two": linear(TWO, 60, factors=2),
    "linear-pareto": linear(TWO[:4, 0], 60, terms="pareto", shape=4),
    "linear-weibull": linear(TWO[:4, 0], 60, terms="weibull", shape=2),
    "linear-moments": linear(TWO[:4, 0], 100, terms="weibull", shape=0.7),
    "spatial-pareto": (spatial(30, 0.8), spatial(), {"length": 30, "rate": 0.8}, 100),
    "frailty": (bc.Clayton(2, dim=4), archimedean.GammaFrailty(), {"theta": 2}, 59),
    "nested-frank": (
        archimedean.three_levels(bc.Frank), archimedean.three_levels(bc.Frank, [None] * 5),
        {"outer_tau": archimedean.TAUS[0], "within_tau": archimedean.TAUS[1:]}, 60,
    ),
    "mapped-matrix": (
        mapped(matrices.LOW, matrices.HIGH), mapped(),
        {"inner_low_corr": matrices.LOW[PAIRS], "inner_high_corr": matrices.HIGH[PAIRS]}, 60,
    ),
    "extreme-three": (
        bc.ExtremeFactorCopula(THREE), bc.ExtremeFactorCopula(factors=3),
        {"leading": THREE[:, 0]}, 20,
    ),
}  # fmt: skip


def is_swapped(fit):
    """Factors have no order of their own, and the truth's first is the one that hits variable 0."""
    return fit.copula.alpha[0].argmax() == 1


def coverage(name):
    truth, model, values, replicates = STUDIES[name]
    rng = np.random.default_rng(1)
    start = time.perf_counter()
    hits = {key: [] for key in values}
    for _ in range(replicates):
        fit = bc.fit(model, truth.rvs(ROWS, rng), "laplace", random_seed=rng)
        draws = fit.draws(1000, rng)
        if name == "extreme-three":
            table = fit.tail_dependence(size=200, random_seed=rng)
            true = truth.tail_dependence().upper[np.triu_indices(truth.dim, 1)]
            hits.setdefault("tail coefficients", []).append(
                (table["5%"] < true) & (true < table["95%"])
            )
        if name == "linear-two" and is_swapped(fit):
            draws["alpha"] = draws["alpha"].copy(data=draws["alpha"].to_numpy()[..., ::-1])
        for key, true in values.items():
            low, high = np.quantile(draws[key], [0.05, 0.95], axis=0)
            hits[key].append((low < true) & (true < high))
    shares = ", ".join(f"{key} {np.mean(own):.1%}" for key, own in hits.items())
    each = (time.perf_counter() - start) / replicates
    print(f"{name}, {replicates} replicates of {each:.1f} s: {shares}", flush=True)


def invariance(replicates=60):
    """The test's rejections at 5%, and its Bayes factors above 3."""
    model = bc.FactorCopula(bc.Frank(4), inner=bc.Clayton(tau=Linear()))
    for slope in 0, 0.4:
        truth = bc.FactorCopula(bc.Frank(4, dim=5), inner=bc.Clayton(tau=Linear(-1, slope)))
        fits = (
            bc.fit(model, u, "laplace", random_seed=1) for u in truth.rvs((replicates, ROWS), 1)
        )
        tests = [bc.conditional_invariance_test(fit) for fit in fits]
        p = np.array([test.pvalue for test in tests])
        print(
            f"slope {slope}, {replicates} replicates: {np.mean(p < 0.05):.0%} rejected (p-values "
            f"uniform: {stats.kstest(p, 'uniform').pvalue:.2f}), "
            f"{np.mean([test.bayes_factor > 3 for test in tests]):.0%} with a factor above 3",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    for study in sys.argv[1:] or [*STUDIES, "invariance"]:
        invariance() if study == "invariance" else coverage(study)
