"""Our speed beside that of `benchmarks.baselines`, as ratios within one run.

Run it on Linux as ``python -m benchmarks.speed``, with the names of some studies or none for all.
Each runs in a process of its own, on the cores that it is meant for. The data are 764 x 30: those
of the Dow Jones if `BAYESCOP_TEST_DATA` names their folder, and otherwise simulated.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayescop as bc
from tests.support import OUTSIDE

TAU, GROUPS = np.linspace(0.32, 0.55, 30), np.repeat([0, 1, 2], 10)
THETA, GUMBEL = 1 / (1 - TAU), bc.FactorCopula(bc.Gumbel())
#: By name, the cores of each study.
STUDIES = {"gradients": 1, "mpl": 1, "scaling": 1, "large": 2, "start_up": 2}


def simulated(rows, columns):
    return bc.FactorCopula(bc.Gumbel(np.resize(THETA, columns))).rvs(rows, random_state=1)


def data():
    if (path := OUTSIDE / "dow-jones-2014-2016.csv").exists():
        return pd.read_csv(path).select_dtypes("number").to_numpy()
    return bc.pseudo_obs(simulated(764, 30))


def ours(build, u, values):
    from benchmarks.baselines import in_pytensor

    return in_pytensor(lambda *x: pm.logp(bc.Copula.dist(build(*x)), u), values)


def in_turns(calls, rounds):
    """Each call's median seconds."""
    for call in calls:
        call()
    return np.median([[timeit.timeit(c, number=1) for c in calls] for _ in range(rounds)], axis=0)


def megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def gradients():
    from benchmarks import baselines as b

    def one(family, link, *values):
        return lambda *x: bc.FactorCopula(family(*x)), b.one_factor(link), values

    cases = {
        "Gumbel": one(bc.Gumbel, b.gumbel, THETA),
        "Frank": one(bc.Frank, b.frank, np.array(bc.Frank(tau=TAU).theta)),
        "t": one(partial(bc.StudentT, nu=b.NU), b.student, np.sin(np.pi / 2 * TAU)),
        "BB1": one(bc.BB1, b.bb1, np.full(30, 0.5), 0.8 * THETA),
        "Nested": (
            lambda x, y: bc.NestedFactorCopula(bc.Gumbel(x), bc.Gumbel(y), GROUPS),
            partial(b.nested, groups=GROUPS),
            (np.full(3, 3.0), THETA),
        ),
        "Bi-factor": (
            lambda x, y: bc.BiFactorCopula(bc.Gumbel(x), bc.Frank(y), GROUPS),
            partial(b.bi_factor, groups=GROUPS),
            (THETA, np.full(30, 2.0)),
        ),
    }
    u = data()
    checked = np.argsort(u.mean(axis=1))[np.r_[:20, 20:-20:20, -20:0]]
    for name, (build, log_density, values) in cases.items():
        functions = {"ours": ours(build, u, values), "JAX": b.in_jax(log_density, u)}
        if name not in ("Nested", "Bi-factor"):
            functions["PyTensor"] = b.in_pytensor(partial(log_density, pt, b.USUAL, u), values)
        calls = [partial(function, *values) for function in functions.values()]
        seconds = in_turns(calls, 5 if name == "Bi-factor" else 30)
        exact = b.exact(log_density, u[checked], values)
        print(f"{name}, in {megabytes(calls[0]):.0f} MB:")
        for who, call, own in zip(functions, calls, seconds, strict=True):
            error = abs(np.asarray(call()[0])[checked] - exact).max()
            print(
                f"    {who:9}{1000 * own:6.1f} ms, ratio {own / seconds[0]:4.1f}, error {error:.0e}"
            )


def gumbel_gradient(u):
    theta = np.resize(THETA, u.shape[1])
    return partial(ours(lambda x: bc.FactorCopula(bc.Gumbel(x)), u, [theta]), theta)


def mpl():
    u = data()
    fit, gradient = in_turns([partial(bc.fit, GUMBEL, u, "mpl"), gumbel_gradient(u)], 15)
    print(f"MPL with standard errors: {1000 * fit:.0f} ms, or {fit / gradient:.0f} gradients")


def scaling():
    shapes = (764, 30), (7640, 30), (764, 300)
    tables = [simulated(*shape) for shape in shapes]
    fits = [partial(bc.fit, GUMBEL, u, "mpl") for u in tables]
    for name, calls in ("Gradient", [*map(gumbel_gradient, tables)]), ("MPL", fits):
        seconds, memory = in_turns(calls, 7), np.array([megabytes(call) for call in calls])
        for shape, own, used in zip(shapes, seconds / seconds[0], memory / memory[0], strict=True):
            print(f"{name}, {shape}: time x {own:.1f}, memory x {used:.1f}")


def large():
    u = np.vstack([bc.FactorCopula(bc.Gumbel(2, dim=100)).rvs(10_000, seed) for seed in range(10)])
    bc.fit(GUMBEL, u[:200, :12], "laplace")
    start, busy = time.perf_counter(), time.process_time()
    tau = bc.fit(GUMBEL, u, "laplace").params["tau"]
    taken = time.perf_counter() - start
    print(
        f"100,000 x 100 by Laplace: {taken:.0f} s on {(time.process_time() - busy) / taken:.1f} "
        f"cores, peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB, "
        f"worst error in tau {float(abs(tau - 0.5).max()):.4f}"
    )


FIRST_DRAW = """
import os, bayescop as bc, tqdm
tqdm.tqdm.update = lambda _, count: count and os._exit(0)
bc.fit(bc.FactorCopula(bc.Gumbel()), bc.FactorCopula(bc.Gumbel(2, dim=30)).rvs(764, 1))
"""


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        jobs = {
            "empty cache": FIRST_DRAW,
            "warm": FIRST_DRAW,
            "imports alone": "import pymc, nutpie",
        }
        for name, code in jobs.items():
            run = partial(subprocess.run, [sys.executable, "-c", code], env=env, check=True)
            print(f"To the first draw, {name}: {timeit.timeit(run, number=1):.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if study := os.environ.get("STUDY"):
        globals()[study]()
    else:
        for study in sys.argv[1:] or STUDIES:
            cores = sorted(os.sched_getaffinity(0))[: STUDIES[study]]
            command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, "-u", "-m"]
            subprocess.run([*command, __spec__.name], env=os.environ | {"STUDY": study}, check=True)
