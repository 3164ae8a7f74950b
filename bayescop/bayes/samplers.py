"""What a sampler of the unconstrained coordinates returns, and NUTS."""

import math
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from joblib import cpu_count

from bayescop.arrays import Array
from bayescop.bayes.chain import Chain
from bayescop.bayes.diagnostics import mixing
from bayescop.bayes.reweighting import resampling_indices
from bayescop.bayes.surrogates import sample_checked
from bayescop.estimators.estimate import Problem
from bayescop.estimators.log_weights import MOST_SD_BEFORE_SAMPLING, Check
from bayescop.estimators.mode import Mode
from bayescop.estimators.objective import LogDensity, Objective
from bayescop.estimators.surface import ResponseSurface
from bayescop.options import read_chains, read_count, read_probability
from bayescop.workers import Workers, seeds

_LONG_SECONDS = 10
#: About how many gradients NUTS takes for a draw.
STEPS = 8
#: On a response surface, chains are thinned until the draws are worth this share of their number.
_WANTED_SHARE = 0.4
_MOST_THINNING = 8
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
    """What takes so many `draws` from a log-posterior with a known mode.

    `most_sd` is the limit for `find_mode`.
    """

    sample: Callable[[Objective, Mode, np.random.Generator], Sampled]
    most_sd: float
    draws: int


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
    chains, draws = read_chains(chains, draws, 4)
    settings = {
        "draws": draws,
        "tune": read_count(tune, "tune", 10),
        "target_accept": read_probability(target_accept, "target_accept"),
        "save_warmup": False,
    } | options
    given = Workers(n_jobs, progressbar)
    cores = cpu_count() if cores is None else read_count(cores, "cores", 1)

    def run_chains(
        mode: Mode, rng: np.random.Generator, posterior: LogDensity, thinning: int
    ) -> Chains:
        total = chains * (thinning * draws + tune)
        workers = given
        # Threads would wait for each other in Python, and processes take seconds to start.
        if n_jobs is None and given.count == 1 and is_long(posterior, mode.x, STEPS * total):
            workers = Workers(min(cores, chains), progressbar, local=True)
        crowded = workers.count > 1 or cores == 1
        chain = Chain.around(mode, posterior, settings, crowded, thinning)
        found = workers.map_counting(chain.run, seeds(rng, chains), "Draws", total)
        each, statistics = zip(*found, strict=True)
        joined = xr.concat(statistics, "chain").assign_coords(chain=range(chains))
        warmup, kept = np.split(np.array(each), [-draws], axis=1)
        return Chains(kept, None, joined, warmup if warmup.size else None)

    def run(mode: Mode, rng: np.random.Generator, posterior: LogDensity) -> tuple[Chains, Array]:
        thinning = 1
        found = run_chains(mode, rng, posterior, thinning)
        # Chains that missed a long tail look better than they are, so each run is judged anew.
        while isinstance(posterior, ResponseSurface) and thinning < _MOST_THINNING:
            if (more := thinning_for(found.draws)) == 1:
                break
            thinning = min(more * thinning, _MOST_THINNING)
            found = run_chains(mode, rng, posterior, thinning)
        return found, np.concatenate(found.draws)

    def sample(exact: Objective, mode: Mode, rng: np.random.Generator) -> Sampled:
        gradients = STEPS * chains * (draws + tune)
        found, check = sample_checked(exact, mode, partial(run, mode, rng), gradients, _resample)
        return Sampled(found, check, [])

    return Sampler(sample, MOST_SD_BEFORE_SAMPLING, chains * draws)


def thinning_for(draws: Array) -> int:
    """How many times as long chains should be for their slowest coordinate to mix well."""
    least = mixing(draws, np.ones(draws.shape[2], bool))["ess_bulk"].min()
    share = np.nan_to_num(least / draws[..., 0].size)
    return math.ceil(_WANTED_SHARE / max(share, _WANTED_SHARE / _MOST_THINNING))


def _resample(chains: Chains, weights: Array) -> tuple[Chains, Array]:
    chosen = resampling_indices(weights.reshape(chains.draws.shape[:2]))
    draws = np.take_along_axis(chains.draws, chosen[..., None], axis=1)
    return chains._replace(draws=draws), np.concatenate(draws)


def is_long(posterior: LogDensity, x: Array, gradients: int) -> bool:
    """Whether so many gradients take long enough to be worth starting processes for."""
    seconds = min(timeit.repeat(lambda: posterior.total(x), number=1, repeat=2))
    return seconds * gradients > _LONG_SECONDS
