"""The one-factor Gumbel log-likelihood and gradient, against the customary PyTensor graph.

Both are compiled from a PyMC-style graph and run on one core, in turns. Run it as
``python -m benchmarks.likelihood_speed``.
"""

import re
import timeit

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayescop as bc
from bayescop.kernels import codegen
from bayescop.kernels.staging import compile_stages
from benchmarks.accuracy import dense_log_integral

ROWS, COLUMNS, NODES = 764, 30, 25


def plain_graph(u, theta):
    """Each row's log-density by Gauss-Legendre, with the link's density as books print it."""
    v, weights = np.polynomial.legendre.leggauss(NODES)
    x, y, theta = -np.log(u)[:, :, None], -np.log((v + 1) / 2), theta[:, None]
    total = x**theta + y**theta
    norm = total ** (1 / theta)
    links = x + y - norm + (theta - 1) * np.log(x * y) + (1 / theta - 2) * pt.log(total)
    links += pt.log(norm + theta - 1)
    return pt.logsumexp(links.sum(axis=1) + np.log(weights / 2), axis=1)


def tuned_graph(u, theta):
    """The same without powers, and with the terms of one variable hoisted out of the big array."""
    v, weights = np.polynomial.legendre.leggauss(NODES)
    x, y, theta = -np.log(u)[:, :, None], -np.log((v + 1) / 2), theta[:, None]
    log_sum = pt.log(pt.exp(theta * np.log(x)) + pt.exp(theta * np.log(y)))
    norm = pt.exp(log_sum / theta)
    margins = (x + (theta - 1) * np.log(x)).sum(axis=1) + (y + (theta - 1) * np.log(y)).sum(axis=0)
    joint = (1 / theta - 2) * log_sum - norm + pt.log(norm + theta - 1)
    return pt.logsumexp(margins + joint.sum(axis=1) + np.log(weights / 2), axis=1)


def bayescop(u, theta):
    return pm.logp(bc.Copula.dist(bc.FactorCopula(bc.Gumbel(theta))), u)


def arithmetic_in_hot_loop():
    """The numbers of packed and of scalar arithmetic instructions (on x86) in the hot loop."""
    loop = compile_stages(bc.Gumbel()._link.formulas.density_term, (3,)).gradient
    # A loop that came from the disk cache has no assembly to show.
    fresh = numba.cfunc(codegen._SIGNATURE)(loop.__wrapped__)
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m\w+?)([ps])d\b", fresh._library.get_asm_str())
    return kinds.count("p"), kinds.count("s")


def main():
    values = np.linspace(1.4, 2.2, COLUMNS)  # The range of large US stocks.
    u = bc.pseudo_obs(bc.FactorCopula(bc.Gumbel(values)).rvs(ROWS, random_state=1))
    exact = [dense_log_integral([bc.Gumbel(value) for value in values], row) for row in u]
    theta = pt.tensor("theta", shape=(COLUMNS,))
    functions = {}
    for rule in (bayescop, plain_graph, tuned_graph):
        rows = rule(u, theta)
        functions[rule] = pytensor.function([theta], [rows, pt.grad(rows.sum(), theta)])
    times = {rule: [] for rule in functions}
    for _ in range(30):
        for rule, function in functions.items():
            times[rule].append(timeit.timeit(lambda f=function: f(values), number=1))
    for rule, function in functions.items():
        error = abs(function(values)[0] - exact).max()
        ratio = np.median(np.divide(times[rule], times[bayescop]))
        milliseconds = 1000 * np.median(times[rule])
        print(f"{rule.__name__:12}{milliseconds:6.1f} ms, ratio {ratio:.1f}, worst row {error:.0e}")
    print("Hot loop: {} vector and {} scalar instructions".format(*arithmetic_in_hot_loop()))


if __name__ == "__main__":
    main()
