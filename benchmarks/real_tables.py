"""Joint margins, the choice of families, and a survey of ordinal columns.

Run it as ``python -m benchmarks.real_tables`` with the names of some studies, or none for all.
"""

import sys
import time

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats
from statsmodels.datasets import anes96

import bayescop as bc


def joint():
    """t margins and Gumbel links on 500 x 5, inferred together."""
    for seed in 1, 2, 3:
        joint_fit(seed)


def joint_fit(seed):
    truth = {
        "tau": np.linspace(0.3, 0.7, 5),
        "mu": np.arange(5.0),
        "sigma": np.linspace(0.5, 2, 5),
        "nu": np.linspace(3, 7, 5),
    }
    u = bc.FactorCopula(bc.Gumbel(tau=truth["tau"])).rvs(500, seed)
    x = stats.t(truth["nu"], truth["mu"], truth["sigma"]).ppf(u)
    with pm.Model():
        margins = pm.StudentT.dist(
            nu=pm.Gamma("nu", 2, 0.1, shape=5),
            mu=pm.Normal("mu", 0, 5, shape=5),
            sigma=pm.HalfNormal("sigma", 3, shape=5),
        )
        copula = bc.FactorCopula(bc.Gumbel(tau=pm.Beta("tau", 2, 2, shape=5)))
        bc.Joint("x", copula, margins, observed=x)
        idata = pm.sample(500, tune=300, chains=2, nuts_sampler="nutpie", random_seed=1)
    print("Divergences:", int(idata.sample_stats["diverging"].sum()))
    for name, true in truth.items():
        draws, r_hat = az.extract(idata, var_names=name), az.rhat(idata)[name].max()
        z = (draws.mean("sample") - true) / draws.std("sample")
        print(f"{name}: errors in posterior sds {z.values.round(1)}, R-hat {float(r_hat):.3f}")


SIX = [bc.Gaussian, bc.StudentT, bc.Frank, bc.Gumbel, bc.Clayton, bc.BB1]


def select():
    """Twelve links of three families at a tau of 0.5, among all the default candidates."""
    families = [bc.Gumbel, bc.Clayton, bc.Frank] * 4
    samples = bc.FactorCopula([family(tau=0.5) for family in families]).rvs((10, 1000), 1)
    bc.select(samples[0, :100, :4])
    start, names = time.perf_counter(), [family.__name__ for family in families]
    right = [int((bc.select(u, families=SIX).evidence["family"] == names).sum()) for u in samples]
    print(f"Right of 12: {right}; {(time.perf_counter() - start) / len(samples):.1f} s each")


def election():
    """The American National Election Study of 1996."""
    data = anes96.load_pandas().data[["selfLR", "ClinLR", "DoleLR", "PID", "vote"]]
    copula = bc.select(data, margins="ordinal")
    fit = bc.fit(copula, data, "laplace", "ordinal", random_seed=1)
    print(copula.evidence.iloc[:, :2], fit, bc.tail_check(fit, random_seed=1).verdict, sep="\n")


if __name__ == "__main__":
    for study in sys.argv[1:] or ["joint", "select", "election"]:
        globals()[study]()
