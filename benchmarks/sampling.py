"""Effective draws per CPU second, beside two NumPyro models of the same copula.

One of those samples the factors, and the other integrates them out on 25 nodes. The figure is the
least bulk effective sample size of any parameter, over all the time of the call on one core. Run it
as ``taskset -c 0 python -m benchmarks.sampling``, with the names of some cases or none for all.
"""

import sys
import threading
import time
import warnings
from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jax.scipy.special import ndtr
from numpyro import distributions, infer
from scipy import stats

import bayescop as bc
from benchmarks import baselines as b
from benchmarks.cases import case


class Stopwatch:
    """CPU time, in units of a fixed loop that is timed meanwhile.

    A shared machine's speed can change severalfold between one sampler's run and the next.
    """

    def __enter__(self):
        self._speeds, self._done = [], threading.Event()
        self._probe = threading.Thread(target=self._measure)
        self._probe.start()
        self._began = time.process_time()
        return self

    def __exit__(self, *_):
        self.seconds = time.process_time() - self._began
        self._done.set()
        self._probe.join()
        self.work = self.seconds * np.mean(self._speeds)

    def _measure(self):
        x = np.linspace(0, 1, 2000)
        while not self._done.wait(0.05):
            began = time.thread_time()
            for _ in range(10):
                np.log1p(np.exp(x))
            self._speeds.append(1 / (time.thread_time() - began))


def gumbel_theta(name, size):
    return 1 / (1 - numpyro.sample(name, distributions.Uniform(np.zeros(size), 1)))


def frank_theta(size):
    return numpyro.sample("theta", distributions.Normal(np.full(size, 2.0), 8))


def priors(name, width, groups):
    if name == "mapping":
        return frank_theta(width), numpyro.sample("line", distributions.Normal(np.zeros(2), 1.5))
    if name == "nested":
        return gumbel_theta("between", groups.max() + 1), gumbel_theta("tau", width)
    return gumbel_theta("tau", width), *([] if name == "one-factor" else [frank_theta(width)])


def factors(name, *shape):
    return ndtr(numpyro.sample(name, distributions.Normal(np.zeros(shape), 1)))


def latent(name, u, groups, *values):
    v = factors("z", len(u), 1)
    if name == "one-factor":
        return b.gumbel(jnp, u, v, *values)
    if name == "mapping":
        return b.mapped_terms(u, v[..., None], *values)
    w = factors("w", len(u), groups.max() + 1)
    if name == "nested":
        return (
            b.gumbel(jnp, w, v, values[0]).sum() + b.gumbel(jnp, u, w[:, groups], values[1]).sum()
        )
    given = b.gumbel_given(jnp, u, v, values[0])
    return b.gumbel(jnp, u, v, values[0]) + b.frank(jnp, given, w[:, groups], values[1])


def integrated(name, u, groups, *values):
    if name in ("one-factor", "mapping"):
        log_density = b.mapped if name == "mapping" else b.one_factor(b.gumbel)
        return log_density(jnp, b.USUAL, u, *values)
    return (b.nested if name == "nested" else b.bi_factor)(jnp, b.USUAL, u, *values, groups)


def in_numpyro(log_density, name, u, groups, draws=1000):
    def model():
        numpyro.factor("u", log_density(name, u, groups, *priors(name, u.shape[1], groups)).sum())

    z, width = stats.norm.ppf(bc.pseudo_obs(u @ np.ones((u.shape[1], 2)))[:, :1]), u.shape[1]
    start = {"tau": np.full(width, 0.4), "theta": np.full(width, 3.0), "line": np.array([-1.0, 0])}
    start |= {"between": np.full(groups.max() + 1, 0.6), "z": z}
    start["w"] = np.tile(z * (name == "nested"), groups.max() + 1)
    kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=start))
    # Without a progress bar, the whole chain is one call of JAX, which fills the memory.
    chain = infer.MCMC(kernel, num_warmup=int(0.4 * draws), num_samples=draws, progress_bar=True)
    with Stopwatch() as watch:
        chain.run(jax.random.key(1))
        draws = chain.get_samples(True)
        draws = {k: np.asarray(x) for k, x in draws.items() if k not in ("z", "w")}
    sizes = az.ess(xr.Dataset({k: (("chain", "draw", f"{k}_dim"), x) for k, x in draws.items()}))
    return min(float(x.min()) for x in sizes.values()), watch


def time_of_gradients(name, u, groups):
    values = numpyro.handlers.seed(partial(priors, name, u.shape[1], groups), 1)()
    gradient = jax.jit(jax.grad(lambda values: integrated(name, u, groups, *values).sum()))
    jax.block_until_ready(gradient(values))
    count, until = 0, time.perf_counter() + 2
    with Stopwatch() as watch:
        while time.perf_counter() < until:
            jax.block_until_ready(gradient(values))
            count += 1
    return count, watch


def run(name):
    copula, u, groups = case(name)
    options = {"cores": 1, "random_seed": 1, "progressbar": False}
    bc.fit(copula, u, chains=1, draws=4, tune=10, **options)  # Compiling happens once on a machine.
    with Stopwatch() as ours:
        fit = bc.fit(copula, u, **options)
    table = fit.summary()
    size, gradients = table["ess_bulk"].min(), float(fit.idata.sample_stats["n_steps"].sum())
    print(
        f"{name}: ESS {size:.0f} in {ours.seconds:.0f} s, R-hat {table['r_hat'].max():.3f}, "
        f"log-weights' sd {fit.log_weight_sd:.3f}",
        flush=True,
    )

    def report(who, their_size, theirs):
        raw = size / ours.seconds / (their_size / theirs.seconds)
        ratio = size / ours.work / (their_size / theirs.work)
        print(
            f"    {who}: ESS {their_size:.1f} in {theirs.seconds:.0f} s; ratio {ratio:.1f}, or "
            f"{raw:.1f} by the clock alone",
            flush=True,
        )
        return ratio

    u = u if name == "mapping" else 1 - u  # The baselines' Gumbel links are not reflected.
    groups = groups if name in ("nested", "bi-factor") else np.zeros(u.shape[1], int)
    ratio = report("latent", *in_numpyro(latent, name, u, groups))
    # The 25-node model is slow to run, so it is first credited with our own ESS per gradient.
    count, watch = time_of_gradients(name, u, groups)
    if report("25 nodes, at most", size * count / gradients, watch) < min(ratio, 10):
        report("25 nodes", *in_numpyro(integrated, name, u, groups, 500))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or ["one-factor", "bi-factor", "nested", "two-factor", "mapping"]:
        run(chosen)
