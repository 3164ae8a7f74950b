"""Draws of the unconstrained coordinates, by NUTS or from the normal approximation."""

import timeit
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from joblib import cpu_count

from bayescop.arrays import Array, keep_freed_memory
from bayescop.compat import group
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity, Objective
from bayescop.options import read_count, read_probability
from bayescop.threads import CROWDED
from bayescop.workers import SECONDS_BETWEEN_REPORTS, Report, Workers, seeds

_LONG_SECONDS = 10
#: About how many gradients NUTS takes for a draw.
STEPS = 8


class Chains(NamedTuple):
    """Coordinates as (chain, draw, entry).

    Draws of the normal curve come with the log-prior less that curve's log-density, and those of
    NUTS with its statistics.
    """

    draws: Array
    log_prior_over_proposal: Array | None
    statistics: xr.Dataset | None


class Sampler(NamedTuple):
    """What draws from a log-posterior with a known peak, and about how many gradients it takes."""

    draw: Callable[[Any, Mode, np.random.Generator], Chains]
    gradients: int


def laplace(*, draws: int = 1000, chains: int = 4) -> Sampler:
    """Independent draws from the normal approximation, laid out in chains for ArviZ."""
    shape = read_count(chains, "chains", 1), read_count(draws, "draws", 2)

    def sample(posterior: Objective, mode: Mode, rng: np.random.Generator) -> Chains:
        noise = rng.standard_normal((*shape, len(mode.x)))
        noise -= noise.mean(axis=(0, 1))
        y = mode.x + noise @ mode.root
        assert posterior.log_prior
        with np.errstate(all="ignore"):
            log_prior = posterior.log_prior(np.concatenate(y))[0].reshape(shape)
        return Chains(y, log_prior + (noise**2).sum(axis=2) / 2, None)

    return Sampler(sample, 0)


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
    for theirs, ours in ("seed", "random_seed"), ("progress_bar", "progressbar"):
        if theirs in options:
            raise TypeError(f"fit has no option {theirs}=. Use {ours}=.")
    settings = {
        "draws": read_count(draws, "draws", 4),
        "tune": read_count(tune, "tune", 10),
        "target_accept": read_probability(target_accept, "target_accept"),
        "save_warmup": False,
    } | options
    chains = read_count(chains, "chains", 1)
    given = Workers(n_jobs, progressbar)
    cores = cpu_count() if cores is None else read_count(cores, "cores", 1)
    total = chains * (draws + tune)

    def sample(posterior: LogDensity, mode: Mode, rng: np.random.Generator) -> Chains:
        workers = given
        # Threads would wait for each other in Python, and processes take seconds to start.
        if n_jobs is None and given.count == 1 and is_long(posterior, mode.x, STEPS * total):
            workers = Workers(min(cores, chains), progressbar, local=True)
        chain = _Chain(posterior, mode.x, mode.root, settings, workers.count > 1 or cores == 1)
        found = workers.map_counting(chain.run, seeds(rng, chains), "Draws", total)
        z, statistics = zip(*found, strict=True)
        joined = xr.concat(statistics, "chain").assign_coords(chain=range(chains))
        return Chains(mode.x + np.array(z) @ mode.root, None, joined)

    return Sampler(sample, STEPS * total)


def is_long(posterior: LogDensity, x: Array, gradients: int) -> bool:
    """Whether so many gradients take long enough to be worth starting processes for."""
    seconds = min(timeit.repeat(lambda: posterior.total(x), number=1, repeat=2))
    return seconds * gradients > _LONG_SECONDS


class _Chain(NamedTuple):
    """What every chain is run from; if `crowded`, each on one core."""

    posterior: LogDensity
    mode: Array
    root: Array
    settings: dict[str, Any]
    crowded: bool

    def run(self, seed: int, report: Report) -> tuple[Array, xr.Dataset]:
        """Its whitened draws, and its statistics. `report` is told of new draws as they come.

        That happens in this thread. In nutpie's, each line printed in a notebook leaks a socket.
        """
        import nutpie  # Here, because it takes a second to import.
        from nutpie.compiled_pyfunc import from_pyfunc

        keep_freed_memory()
        size = len(self.mode)
        drawn = 0
        reported = 0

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
        running = nutpie.sample(target, **options, **self.settings)
        trace = None
        try:
            while trace is None:
                with suppress(TimeoutError):
                    trace = running.wait(timeout=SECONDS_BETWEEN_REPORTS)
                new = drawn - reported
                report(new)
                reported += new
        except BaseException:
            running.cancel()
            raise
        return group(trace, "posterior")["z"].to_numpy()[0], group(trace, "sample_stats")

    def _whitened(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        value, gradient = self.posterior.total(self.mode + self.root @ z)
        return value, self.root @ gradient
