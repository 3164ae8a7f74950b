"""What whole fits cost, and what their parts do.

Run it on Linux as ``python -m benchmarks.fitting``, with the name of a study and its arguments:

- ``peaks [folder]``: Laplace and MPL, beside the same fits on the exact density, or by the checkout
  of bayescop in a folder.
- ``nuts case [chains draws]``: NUTS on all cores, with what follows it and its peak memory.
- ``laplace case``: the same by Laplace.
- ``own``: `bc.sample` on the bi-factor model, written in PyMC with priors of one's own.
- ``long_tails``: the bi-factor fit's longest tails, beside marginals from the exact density.
- ``nodes``: the time of a node beside the vector units' limit, and how a gradient scales.
"""

import os
import resource
import subprocess
import sys
import time
import timeit
import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from scipy.interpolate import CubicSpline
from scipy.special import softmax
from scipy.stats import kurtosis

import bayescop as bc
from benchmarks.cases import case


def seconds(call):
    return timeit.timeit(call, number=1)


def least_seconds(call, repeat=30):
    return min(timeit.repeat(call, number=1, repeat=repeat))


def one_peak(name, method, exact=""):
    options = {"budget": bc.Budget(gradient_seconds=np.inf)} if exact else {}
    copula, data, _ = case(name)
    bc.fit(*case(name, small=True)[:2], method)  # Compiling happens once on a machine.
    print(seconds(lambda: bc.fit(copula, data, method, **options)))


def peaks(folder=None):
    def run(path, *arguments):
        command = [sys.executable, "-P", "-m", __spec__.name, "one_peak", *arguments]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))

    for name in "bi-factor", "two-factor", "nested":
        for method in "laplace", "mpl":
            ours = run(".", name, method)
            other = run(f"{folder}:.", name, method) if folder else run(".", name, method, "exact")
            print(f"{name}, {method}: {ours:.1f} s, ratio {other / ours:.1f}", flush=True)


def whole(method, name, chains=4, draws=1000):
    copula, data, _ = case(name)
    start = time.perf_counter()
    options = {"chains": int(chains), "draws": int(draws), "progressbar": False}
    fit = bc.fit(copula, data, method, random_seed=1, **options)
    taken, table = time.perf_counter() - start, fit.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}, {method}: {taken:.0f} s, {peak:.2f} GB, log-weights' sd {fit.log_weight_sd:.3f}"
    )
    if method == "nuts":
        print(f"    R-hat {table['r_hat'].max():.4f}, least ESS {table['ess_bulk'].min():.0f}")
    print(f"    notes: {set(table.get('note', []))}", flush=True)
    if not name.endswith("-452"):
        calls = {
            "compare": partial(bc.compare, [fit]),
            "predictive_logpdf": partial(fit.predictive_logpdf, data),
            "factor_scores": fit.factor_scores,
            "tail_check": partial(bc.tail_check, fit),
        }
        for label, call in calls.items():
            print(f"    {label}: {seconds(call) / taken:.2f} of the fit")


nuts, laplace = partial(whole, "nuts"), partial(whole, "laplace")


def own():
    _, data, groups = case("bi-factor")
    start = time.perf_counter()
    with pm.Model():
        common = bc.Gumbel(tau=pm.Beta("common", 2, 2, shape=len(groups)), rotation=180)
        specific = bc.Frank(tau=pm.Uniform("specific", -0.3, 1, shape=len(groups)))
        bc.Copula("u", bc.BiFactorCopula(common, specific, groups), observed=data)
        idata = bc.sample(chains=4, adjust=True, random_seed=1, progressbar=False)
    taken, table = time.perf_counter() - start, az.summary(idata, round_to=4)
    print(
        f"{taken:.0f} s, log-weights' sd {idata.posterior.attrs['log_weight_sd']:.3f}, R-hat "
        f"{table['r_hat'].max():.4f}, least ESS {table['ess_bulk'].min():.0f}, "
        f"{int(idata.sample_stats['diverging'].sum())} divergences"
    )


def log_marginal(peak, index, grid, held):
    """That of one tau of an MPL fit under flat priors, by Laplace's method in the others.

    The tau that is `held` stays at its estimate. The grid is walked outwards from the peak.
    """
    from bayescop.inference.mode import find_maximum

    exact, start = peak.record.objective(), peak.record.estimate.x
    low, high = peak.record.estimate.box
    low, high = low.copy(), np.minimum(high, grid[-1])
    low[held] = high[held] = start[held]
    free = np.setdiff1d(np.arange(len(start)), [index, held])
    heights = {}
    for side in grid[grid >= start[index]], grid[grid < start[index]][::-1]:
        x = start
        for tau in side:
            low[index] = high[index] = tau
            x, _, rule = find_maximum(exact, x.clip(low, high), (low, high), range(1, 3))
            curvature = rule.density.information(x, False).curvature[np.ix_(free, free)]
            heights[tau] = exact.rows(x).value.sum() - np.linalg.slogdet(curvature)[1] / 2
    return CubicSpline(grid, [heights[tau] for tau in grid])


def long_tails():
    """A short chain seldom reaches them. The flat link, which no normal curve fits, is held."""
    copula, data, _ = case("bi-factor")
    posterior = bc.fit(copula, data, adjust=False, random_seed=2, progressbar=False).idata.posterior
    draws = np.hstack([np.concatenate(posterior[name]) for name in ("common_tau", "specific_tau")])
    peak = bc.fit(copula, data, "mpl")
    taus = np.linspace(0.4, 1, 1000)
    grid = np.linspace(0.4, 0.97, 12)
    for index in np.argsort(-kurtosis(draws))[:2]:
        masses = softmax(log_marginal(peak, index, grid, draws.std(axis=0).argmax())(taus))
        mean = masses @ taus
        own = draws[:, index]
        print(
            f"tau {index}, drawn and exact: mean {own.mean():.3f} and {mean:.3f}, sd "
            f"{own.std():.4f} and {np.sqrt(masses @ (taus - mean) ** 2):.4f}, above 0.8 "
            f"{np.mean(own > 0.8):.2%} and {masses[taus > 0.8].sum():.2%}"
        )


def instructions(outputs, given):
    """How many vector instructions compute some nodes of a formula from others."""
    from llvmlite import ir

    from bayescop.compiler.expression import ancestors, operands
    from bayescop.compiler.lanes import LANES, OPERATIONS, SERIES, Lanes

    vector = ir.VectorType(ir.DoubleType(), LANES)
    function = ir.Function(ir.Module(), ir.FunctionType(vector, [vector]), "count")
    builder = ir.IRBuilder(function.append_basic_block())
    value = Lanes(builder, SERIES[11], function.args[0])
    for node in ancestors(outputs, given):
        if node.args:
            OPERATIONS[node.op](*[value] * len(operands(node)))
    return sum(step.opname != "bitcast" for step in builder.block.instructions)


def nodes():
    from scipy.special import logit

    from bayescop.base.anchored import Anchored
    from bayescop.compiler.codegen import Access, compile_loop
    from bayescop.compiler.formula import aligned, with_partials
    from bayescop.compiler.polynomials import polynomial
    from bayescop.quadrature import fixed_nodes
    from bayescop.quadrature.staging import symbols

    u, v, *inputs = symbols(3)
    horner, x = polynomial(u, list(1 / np.arange(1, 120))), aligned(2, 1600)
    loop, x[:] = compile_loop((Access.VECTORS, [u]), (Access.WRITE, [horner])).ctypes, 0.5
    fastest = least_seconds(lambda: loop(200, 200, x[0].ctypes.data, x[1].ctypes.data, 0, 0))
    fastest /= 1600 * instructions([horner], [u])
    rng = np.random.default_rng(1)
    for family in bc.Gumbel(2), bc.Frank(5):
        formula = family._link.formulas.log_density_tuple
        fixed, points = fixed_nodes.FixedNodes(rng.normal(size=(8, 800))), rng.normal(size=(800, 6))
        calls = [(formula, (1, 1), [np.full((1, 6), 2.0)], range(6))]
        each = least_seconds(partial(fixed.evaluate, calls, points, (3,))) / (8 * points.size)
        outputs = with_partials(formula(u, v, *inputs), [u, *inputs], (3,))
        others = frozenset().union(*(symbol.symbols for symbol in inputs))
        given = fixed_nodes._largest(outputs, others | u.symbols)
        given += fixed_nodes._largest(outputs, others - inputs[2].symbols | v.symbols)
        limit = fastest * instructions(outputs, given)
        print(f"{family}: {1e9 * each:.1f} ns a node, where the limit is {1e9 * limit:.1f}")

    def gradient(build, rows, columns):
        """A call of it, and the mean number of nodes of the outermost factor."""
        copula = build(np.arange(columns) % 5)
        structure, arguments = copula._frozen(columns)
        points, arguments = logit(copula.rvs(rows, 1)), [*map(np.atleast_2d, arguments)]
        wrt = tuple(range(1, 1 + len(arguments)))
        anchored = Anchored.at(structure, points, arguments, wrt, 0)
        call = partial(anchored.log_density, points, arguments, wrt)
        return call, sum(own.rule.offsets.size for own in anchored.rules) / rows

    models = {
        "one factor": lambda groups: bc.FactorCopula(bc.Gumbel(2, dim=len(groups))),
        "bi-factor": partial(bc.BiFactorCopula, bc.Gumbel(2), bc.Frank(3)),
        "nested": partial(bc.NestedFactorCopula, bc.Gumbel(2), bc.Gumbel(2)),
    }
    for name, build in models.items():
        each = [gradient(build, *shape) for shape in [(764, 30), (7640, 30), (764, 300)]]
        calls, orders = zip(*each, strict=True)
        # In turns, so that all sizes meet the machine's changes of speed.
        turns = [[least_seconds(call, 3) for call in calls] for _ in range(40)]
        base, *more = np.median(turns, axis=0)
        print(
            f"{name}: {1000 * base:.2f} ms; ten times the rows x {more[0] / base:.1f}, and the "
            f"columns x {more[1] / base:.1f}; nodes of the outermost factor {np.round(orders, 1)}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
