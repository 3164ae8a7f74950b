"""The size of the structure tests on the design of Foscolo (2011, Table 4.1), and their cost.

Run it as ``python -m benchmarks.structure_analysis`` with ``size``, ``wide`` or ``cost``, or none
for all. ``size`` draws its QQ plots in the manual's folder of figures.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayescop as bc

LOADINGS, ACCURACIES, REPLICATES = [[0.9, 0]] * 5 + [[0, 0.9]] * 3, (100, 250, 1000), 1000
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "structure-qq.png"
#: By name: the true degrees of freedom, and the options. Kendall's tau assumes no particular ones.
CASES = {
    "Kendall, t data": (3, {}),
    "Kendall, normal data": (np.inf, {}),
    "t MPL, t data": (3, {"estimator": "mpl", "nu": 3}),
    "t MPL, normal data": (np.inf, {"estimator": "mpl", "nu": 3}),
    "Normal MPL, t data": (3, {"estimator": "mpl"}),
    "Normal MPL, normal data": (np.inf, {"estimator": "mpl"}),
}


def study(label, truth, rows, replicates, **options):
    rng, factors = np.random.default_rng(1), truth.factors
    samples = (truth.rvs(rows, rng) for _ in range(replicates))
    results = (bc.structure_analysis(u, factors, **options) for u in samples)
    statistics, pvalues, heywood = np.array(
        [(result.statistic, result.pvalue, bool(result.heywood)) for result in results]
    ).T
    print(
        f"{label}, {rows} x {truth.dim}: rejects {np.mean(pvalues < 0.05):.1%} of {replicates}; "
        f"{heywood.sum():.0f} Heywood cases; mean statistic {statistics.mean():.1f}",
        flush=True,
    )
    return statistics


def size():
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 6), sharex=True, sharey=True, layout="constrained"
    )
    expected = stats.chi2(13).ppf((np.arange(REPLICATES) + 0.5) / REPLICATES)
    for ax, (name, (nu, options)) in zip(axes.T.flat, CASES.items(), strict=True):
        for rows in ACCURACIES:
            truth = bc.EllipticalFactorCopula(LOADINGS, nu=nu)
            statistics = study(name, truth, rows, REPLICATES, weights="optimal", **options)
            ax.plot(expected, np.sort(statistics), ".", ms=3, label=f"{rows} rows")
        ax.axline((0, 0), slope=1, color="0.5", lw=1)
        ax.set(title=name, xlim=(0, 45), ylim=(0, 45))
    axes[0, 0].legend(frameon=False, markerscale=3)
    figure.supxlabel("Quantiles of the chi-square with 13 degrees of freedom")
    figure.supylabel("Statistic")
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=80)


def two_factors(dim):
    loadings = np.c_[np.linspace(0.4, 0.8, dim), np.resize([0.4, -0.4, 0.1], dim)]
    return bc.EllipticalFactorCopula(loadings, nu=5)


def wide():
    """On either side of the number of rows from which weights are optimal."""
    for dim, rows in (12, 340), (12, 1200), (20, 200), (20, 1700), (20, 7500), (50, 500):
        study("Kendall", two_factors(dim), rows, 200)


def cost():
    u = two_factors(50).rvs(2000, random_state=1)
    bc.structure_analysis(u[:, :6], estimator="mpl", nu=None)
    for options in {}, {"estimator": "mpl", "nu": None}, {"estimator": "ml", "factors": 2}:
        start = time.perf_counter()
        factors = bc.structure_analysis(u, **options).factors
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{options}: {factors} factors, {time.perf_counter() - start:.1f} s, peak {peak:.0f} MB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)
    for name in sys.argv[1:] or ["cost", "size", "wide"]:
        globals()[name]()
