"""Draws of the unconstrained coordinates, by NUTS or from the normal approximation."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from joblib import cpu_count

from bayescop.bayes.posterior import Approximation, Posterior
from bayescop.compat import group
from bayescop.core.options import read_count, read_probability
from bayescop.core.parallel import Workers, progress, seeds
from bayescop.kernels.formula import Array
from bayescop.kernels.threads import CROWDED

_SECONDS_BETWEEN_REPORTS = 0.2


class Chains(NamedTuple):
    """Coordinates as (chain, draw, entry), and two attributes of `Draws`."""

    draws: Array
    log_base: Array | None
    statistics: xr.Dataset | None


Sampler = Callable[[Posterior, Approximation, np.random.Generator], Chains]


def laplace(*, draws: int = 1000, chains: int = 4) -> Sampler:
    """Independent draws from the normal approximation, laid out in chains for ArviZ."""
    shape = read_count(chains, "chains", 1), read_count(draws, "draws", 2)

    def sample(posterior: Posterior, normal: Approximation, rng: np.random.Generator) -> Chains:
        noise = rng.standard_normal((*shape, len(normal.mode)))
        noise -= noise.mean(axis=(0, 1))
        y = normal.mode + noise @ normal.root
        with np.errstate(all="ignore"):
            log_prior = posterior.log_prior(np.concatenate(y))[0].reshape(shape)
        return Chains(y, log_prior + (noise**2).sum(axis=2) / 2, None)

    return sample


def nuts(
    *,
    draws: int = 1000,
    tune: int = 150,
    chains: int = 4,
    cores: int | None = None,
    n_jobs: int | None = None,
    target_accept: float = 0.8,
    progressbar: bool = True,
    **options: Any,
) -> Sampler:
    """The No-U-Turn sampler of nutpie, in coordinates whitened by the normal approximation."""
    settings = {
        "draws": read_count(draws, "draws", 4),
        "tune": read_count(tune, "tune", 10),
        "target_accept": read_probability(target_accept, "target_accept"),
        "save_warmup": False,
    } | options
    chains, workers = read_count(chains, "chains", 1), Workers(n_jobs, progressbar)
    if workers.count == 1 and n_jobs is None:
        cores = cpu_count() if cores is None else read_count(cores, "cores", 1)
        workers = Workers(min(cores, chains), threads=True)

    def sample(posterior: Posterior, normal: Approximation, rng: np.random.Generator) -> Chains:
        total, stopped = chains * (draws + tune), threading.Event()
        with progress(total, "Draws", progressbar and workers.threads) as bar:

            def report(count: int) -> None:
                if stopped.is_set():
                    raise RuntimeError("The other chains have stopped.")
                bar.update(count)

            chain = _Chain(posterior, normal, settings, workers.count > 1)
            run = partial(chain.run, report=report) if workers.threads else chain.run
            try:
                z, statistics = zip(*workers.map(run, seeds(rng, chains), "Chains"), strict=True)
            finally:
                stopped.set()
        joined = xr.concat(statistics, "chain").assign_coords(chain=range(chains))
        return Chains(normal.mode + np.array(z) @ normal.root, None, joined)

    return sample


class _Chain(NamedTuple):
    """What every chain is run from; if `crowded`, beside others."""

    posterior: Posterior
    normal: Approximation
    settings: dict[str, Any]
    crowded: bool

    def run(
        self, seed: int, report: Callable[[int], None] = lambda _: None
    ) -> tuple[Array, xr.Dataset]:
        """Its whitened draws, and its statistics. `report` is told of new draws as they come.

        That happens in this thread. In nutpie's, each line printed in a notebook leaks a socket.
        """
        import nutpie  # Here, because it takes a second to import.
        from nutpie.compiled_pyfunc import from_pyfunc

        size, drawn, reported = len(self.normal.mode), 0, 0

        def keep(z: Array) -> dict[str, Array]:
            nonlocal drawn
            drawn += 1
            return {"z": z.copy()}

        target = from_pyfunc(
            size,
            make_logp_fn=lambda: self._whitened,
            make_expand_fn=lambda *_: keep,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["z"],
            # Starts are wider than the posterior, so that R-hat can show chains that do not mix.
            make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-2.5, 2.5, size),
        )
        options = {"seed": seed, "chains": 1, "progress_bar": False, "blocking": False}
        running, trace = nutpie.sample(target, **options, **self.settings), None
        try:
            while trace is None:
                with suppress(TimeoutError):
                    trace = running.wait(timeout=_SECONDS_BETWEEN_REPORTS)
                report(new := drawn - reported)
                reported += new
        except BaseException:
            running.cancel()
            raise
        return group(trace, "posterior")["z"].to_numpy()[0], group(trace, "sample_stats")

    def _whitened(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        value, gradient = self.posterior(self.normal.mode + self.normal.root @ z)
        return value, self.normal.root @ gradient
