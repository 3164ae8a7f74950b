"""The recovery of a rising, a flat and a U-shaped inner mapping by one spline model.

Run it as ``python -m benchmarks.mapping_recovery nuts`` for one data set of each shape, or with
``laplace`` for the bands' coverage over twenty. A second word is the spline's `penalty`, and
further ones choose shapes.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayescop as bc

LINKS = bc.Frank(tau=[0.4, 0.45, 0.5, 0.5, 0.55, 0.6])
SHAPES = {
    "rising": lambda t: 0.1 + 0.4 * t,
    "flat": lambda t: 0.3 + 0 * t,
    "U-shaped": lambda t: 0.15 + 1.4 * (t - 0.5) ** 2,
}
SPLINE = bc.mappings.Spline(penalty=[*sys.argv, "fixed"][2])
MODEL = bc.FactorCopula(bc.Frank(), inner=bc.Clayton(tau=SPLINE))
T = np.linspace(0.05, 0.95, 19)


def recover(shape, seed, **options):
    data = bc.FactorCopula(LINKS, inner=bc.Clayton(tau=shape)).rvs(1500, random_state=seed)
    fit = bc.fit(MODEL, data, random_seed=1, progressbar=False, **options)
    curve = bc.inner_dependence(fit, links=[])
    mean, low, high = curve.summary(T, prob=0.95).to_numpy().T
    figures = {
        "inside 95% band": np.mean((low < shape(T)) & (shape(T) < high)),
        "band width": np.mean(high - low),
        "worst error": abs(mean - shape(T)).max(),
        "P(rising)": curve.prob_rising,
    }
    if fit.method == "nuts":
        figures["R-hat"] = fit.summary()["r_hat"].max()
        figures["divergences"] = int(fit.idata.sample_stats["diverging"].sum())
    return pd.Series(figures)


def study(name, method):
    if method == "laplace":
        figures = sum(recover(SHAPES[name], seed, method=method) for seed in range(1, 21)) / 20
    else:
        figures = recover(SHAPES[name], 1, draws=500, tune=60, target_accept=0.75, cores=1)
    print(name, figures.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    Parallel(-1)(delayed(study)(name, sys.argv[1]) for name in sys.argv[3:] or SHAPES)
