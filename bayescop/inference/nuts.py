"""Nutpie's No-U-Turn sampler (Hoffman and Gelman, 2014), on any log-density in a frame."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescop.arrays import Array, keep_freed_memory
from bayescop.compat import group
from bayescop.inference.chains import Chains, Sampling
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity
from bayescop.progress import tick
from bayescop.threads import CROWDED
from bayescop.workers import SECONDS_BETWEEN_REPORTS, Report, Workers, seeds

#: Threads would wait for each other in Python, and processes take seconds to start.
_SECONDS_FOR_PROCESSES = 10


@dataclass
class Chain:
    """What every chain is run from: one of the `starts`, and nutpie's `settings`.

    If `crowded`, each keeps to one core.
    """

    density: LogDensity
    frame: Frame
    starts: Array
    settings: Mapping[str, Any]
    crowded: bool
    is_interrupted: bool = False

    def run_until_interrupted(self, seed: int, report: Report) -> Chains | None:
        """One chain, or as much of it as there was time for; None if that is next to nothing."""
        with suppress(KeyboardInterrupt):
            return None if self.is_interrupted else self.run(seed, report, keeps_draws=True)
        self.is_interrupted = True
        return None

    def run(
        self, seed: int, report: Report = lambda _: tick(), keeps_draws: bool = False
    ) -> Chains:
        """One chain. If it `keeps_draws`, an interrupt ends it early without an error.

        `report` is told of new draws as they come, and in this thread. In nutpie's, each line
        printed in a notebook leaks a socket.
        """
        import nutpie  # Here, because it takes a second to import.
        from nutpie.compiled_pyfunc import from_pyfunc

        keep_freed_memory()
        size = len(self.frame.centre)
        drawn = 0
        reported = 0

        def keep(z: Array) -> dict[str, Array]:
            nonlocal drawn
            drawn += 1
            return {"z": z.copy()}

        target = from_pyfunc(
            size,
            make_logp_fn=lambda: self._total,
            make_expand_fn=lambda *_: keep,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["z"],
            make_initial_point_fn=self._start,
        )
        options = {"seed": seed, "chains": 1, "progress_bar": False, "blocking": False}
        try:
            running = nutpie.sample(target, **options | dict(self.settings))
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
                reported += new
                report(new)
        except BaseException as error:
            has_draws = drawn > self.settings["tune"] + 10
            if not (keeps_draws and has_draws and isinstance(error, KeyboardInterrupt)):
                if trace is None:
                    running.cancel()
                raise
            self.is_interrupted = True
            trace = running.abort() if trace is None else trace

        def coordinates(name: str) -> Array:
            return self.frame.coordinates(group(trace, name)["z"].to_numpy())

        has_warmup = self.settings["save_warmup"] and self.settings["tune"]
        warmup = coordinates("warmup_posterior") if has_warmup else None
        return Chains(coordinates("posterior"), group(trace, "sample_stats"), warmup)

    def _start(self, seed: int) -> Array:
        """Moved a little, since nutpie refuses a slope of zero."""
        rng = np.random.default_rng(seed)
        z = self.frame.positions(self.starts[rng.integers(len(self.starts))])
        return z + 1e-3 * rng.standard_normal(len(z))

    def _total(self, z: Array) -> tuple[float, Array]:
        CROWDED.set(self.crowded)  # In the sampler's own thread.
        return self.frame.total(self.density.total, z)


def run_nuts(
    density: LogDensity,
    frame: Frame,
    starts: Array,
    sampling: Sampling,
    tune: int,
    rng: np.random.Generator,
) -> Chains:
    """All chains.

    An interrupt leaves fewer or shorter chains, unless there are no draws yet.
    """
    settings: dict[str, Any] = {"draws": sampling.draws, "tune": tune}
    settings |= {"target_accept": sampling.target_accept, **sampling.options}
    workers = sampling.workers
    is_long = density.seconds * sampling.gradients > _SECONDS_FOR_PROCESSES
    if is_long and workers.n_jobs is None and workers.count == 1:
        workers = Workers(min(sampling.cores, sampling.chains), local=True)
    chain = Chain(density, frame, starts, settings, workers.count > 1 or sampling.cores == 1)
    each = workers.map_counting(chain.run_until_interrupted, seeds(rng, sampling.chains))
    if not any(each):
        raise KeyboardInterrupt
    return Chains.side_by_side(list(filter(None, each)))
