"""What a sampler of the unconstrained coordinates returns, and NUTS."""

import timeit
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from joblib import cpu_count

from bayescop.arrays import Array, keep_freed_memory
from bayescop.bayes.surrogates import (
    MOST_SD_BEFORE_SAMPLING,
    Check,
    resampling_indices,
    sample_checked,
)
from bayescop.compat import group
from bayescop.estimators.estimate import Problem
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity, Objective
from bayescop.options import read_count, read_probability
from bayescop.threads import CROWDED
from bayescop.workers import SECONDS_BETWEEN_REPORTS, Report, Workers, seeds

_LONG_SECONDS = 10
#: About how many gradients NUTS takes for a draw.
STEPS = 8
_OUR_SETTINGS = "blocking", "return_raw_trace", "zarr_store"


class Chains(NamedTuple):
    """Coordinates as (chain, draw, entry).

    Draws of the normal curve come with the log-prior less that curve's log-density, and those of
    NUTS with its statistics. A `remark` is added to the name of the method.
    """

    draws: Array
    log_prior_over_proposal: Array | None = None
    statistics: xr.Dataset | None = None
    warmup: Array | None = None
    remark: str = ""


class Sampled(NamedTuple):
    """Draws, the check of the surrogate that they are from, and what else speaks against them."""

    chains: Chains
    check: Check
    problems: list[Problem]


class Sampler(NamedTuple):
    """What draws from a log-posterior with a known mode; and the limit for `find_mode`."""

    sample: Callable[[Objective, Mode, np.random.Generator], Sampled]
    most_sd: float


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
    if options.get("sampler", "nuts") != "nuts":
        raise ValueError(f"fit runs nutpie's NUTS, not sampler={options['sampler']!r}.")
    if taken := [name for name in _OUR_SETTINGS if name in options]:
        raise TypeError(f"fit collects the chains itself, so it has no option {taken[0]}=.")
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

    def run(mode: Mode, rng: np.random.Generator, posterior: LogDensity) -> tuple[Chains, Array]:
        workers = given
        # Threads would wait for each other in Python, and processes take seconds to start.
        if n_jobs is None and given.count == 1 and is_long(posterior, mode.x, STEPS * total):
            workers = Workers(min(cores, chains), progressbar, local=True)
        chain = _Chain(posterior, mode.x, mode.root, settings, workers.count > 1 or cores == 1)
        found = workers.map_counting(chain.run, seeds(rng, chains), "Draws", total)
        z, statistics = zip(*found, strict=True)
        joined = xr.concat(statistics, "chain").assign_coords(chain=range(chains))
        warmup, kept = np.split(mode.x + np.array(z) @ mode.root, [-draws], axis=1)
        return Chains(kept, None, joined, warmup if warmup.size else None), np.concatenate(kept)

    def sample(exact: Objective, mode: Mode, rng: np.random.Generator) -> Sampled:
        found, check = sample_checked(
            exact, mode, partial(run, mode, rng), STEPS * total, _resample
        )
        return Sampled(found, check, [])

    return Sampler(sample, MOST_SD_BEFORE_SAMPLING)


def _resample(chains: Chains, weights: Array) -> tuple[Chains, Array]:
    chosen = resampling_indices(weights.reshape(chains.draws.shape[:2]))
    draws = np.take_along_axis(chains.draws, chosen[..., None], axis=1)
    return chains._replace(draws=draws), np.concatenate(draws)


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
        """Its whitened draws, after any warm-up that is kept, and its statistics.

        `report` is told of new draws as they come, and in this thread. In nutpie's, each line
        printed in a notebook leaks a socket.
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
        try:
            running = nutpie.sample(target, **options, **self.settings)
        except AttributeError as error:
            raise TypeError(
                f"fit takes nutpie's options, such as maxdepth=, and not PyMC's. {error}"
            ) from None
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
        stages = ["warmup_posterior"] if self.settings["save_warmup"] else []
        z = [group(trace, stage)["z"].to_numpy()[0] for stage in [*stages, "posterior"]]
        return np.vstack(z), group(trace, "sample_stats")

    def _whitened(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        value, gradient = self.posterior.total(self.mode + self.root @ z)
        return value, self.root @ gradient
