"""Draws of the unconstrained coordinates, by NUTS or from the normal approximation."""

import threading
from collections.abc import Callable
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

            def count() -> None:
                if stopped.is_set():
                    raise RuntimeError("The other chains have stopped.")
                bar.update()

            chain = _Chain(posterior, normal, settings, workers.count > 1)
            run = partial(chain.run, on_draw=count) if workers.threads else chain.run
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
        self, seed: int, on_draw: Callable[[], None] = lambda: None
    ) -> tuple[Array, xr.Dataset]:
        """Its whitened draws, and its statistics."""
        import nutpie  # Here, because it takes a second to import.
        from nutpie.compiled_pyfunc import from_pyfunc

        size = len(self.normal.mode)

        def keep(z: Array) -> dict[str, Array]:
            on_draw()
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
        trace = nutpie.sample(target, seed=seed, chains=1, progress_bar=False, **self.settings)
        z = group(trace, "posterior")["z"].to_numpy()[0]
        if len(z) < self.settings["draws"] or np.isnan(z).any():
            raise KeyboardInterrupt  # nutpie catches the user's, and returns an unfinished chain.
        return z, group(trace, "sample_stats")

    def _whitened(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        value, gradient = self.posterior(self.normal.mode + self.normal.root @ z)
        return value, self.normal.root @ gradient
