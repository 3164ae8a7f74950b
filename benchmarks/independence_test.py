"""Size and power of the conditional independence test (Uyttendaele and Mazo, 2016, section 7.3).

Three Clayton links, a Gaussian inner copula, and a level of 10%. Run it as
``python -m benchmarks.independence_test``.
"""

import warnings

import numpy as np

import bayescop as bc

LINKS, NULL = bc.Clayton(tau=[0.4, 0.5, 0.6]), bc.FactorCopula(bc.Clayton())
REPLICATES = 49  # Few, for speed: a bootstrap test has its exact level with any such number.


def rejections(rows, rho, samples, adjust=True):
    rng, truth = np.random.default_rng(1), bc.FactorCopula(LINKS, inner=bc.Gaussian(rho))
    options = {"replicates": REPLICATES, "adjust": adjust, "random_seed": rng}
    tests = (
        bc.conditional_independence_test(NULL, truth.rvs(rows, rng), **options)
        for _ in range(samples)
    )
    return np.mean([test.pvalue <= 0.1 for test in tests])


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.FitWarning)  # Small samples may end on a boundary.
    for rows in 50, 500:
        print(f"n = {rows}: size {rejections(rows, 0, 600):.3f}", flush=True)
        print(f"  without adjustment {rejections(rows, 0, 200, adjust=False):.3f}", flush=True)
        for rho in 0.1, 0.2, 0.3, 0.4, 0.5:
            print(f"  power at {rho}: {rejections(rows, rho, 100):.2f}", flush=True)
