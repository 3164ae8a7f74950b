"""Table 6 of Uyttendaele and Mazo (2016): four layers and an inner Frank copula, on 750 x 6.

Prints the error of its log-density against a tensor Gauss-Legendre rule, then fits it. Run it as
``python -m benchmarks.deep_model``, perhaps with a method and the name of one setting.
"""

import sys
import time

import numpy as np
from scipy.special import logsumexp

import bayescop as bc

SETS = [[2, 3], [0, 1], [4, 5], [0, 1, 2, 3]]
#: The taus of the layers and of the inner copula.
SETTINGS = {"table-7": [0.4, 0.4, 0.2, 0.1, 0.75], "section-7.2": [0.35, 0.25, 0.38, 0.07, 0.18]}


def table_6(*taus):
    layers = (bc.Layer(bc.Frank(tau=t), on, shared=True) for t, on in zip(taus, SETS, strict=False))
    return bc.FactorCopula(*layers, inner=bc.Frank(tau=taus[-1]))


def tensor_rule(copula, u, size=20):
    nodes, weights = np.polynomial.legendre.leggauss(size)
    index = np.indices([size] * len(SETS)).reshape(len(SETS), -1)
    total, w = np.log(weights[index] / 2).sum(axis=0), np.tile(u, (index.shape[1], 1))
    for layer, t in zip(copula.layers, (nodes[index] + 1) / 2, strict=True):
        for column in layer.on:
            total += layer.family.logpdf(np.c_[w[:, column], t])
            w[:, column] = layer.family.conditional_cdf(w[:, column], t)
    return logsumexp(total + copula.inner.logpdf(w))


if __name__ == "__main__":
    for name in sys.argv[2:] or SETTINGS:
        taus = SETTINGS[name]
        truth = table_6(*taus)
        u = truth.rvs(750, random_state=1)
        errors = truth.logpdf(u[:20]) - [tensor_rule(truth, row) for row in u[:20]]
        print(f"{name}: error {np.mean(errors**2) ** 0.5:.0e} a row, worst {abs(errors).max():.0e}")
        start, method = time.perf_counter(), [*sys.argv, "nuts"][1]
        fit = bc.fit(table_6(*[None] * 5), u, method, random_seed=1, progressbar=False)
        taken = time.perf_counter() - start
        print(f"{method} in {taken:.0f} s; log-weights' sd {fit.log_weight_sd:.3f}; truth {taus}")
        print(fit.summary().filter(like="tau", axis=0).round(3).to_string(), flush=True)
