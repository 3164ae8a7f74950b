"""Independent tasks, run through joblib so that any of its backends can spread them.

Each task brings its own seed, so a result never depends on where it was computed.
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np

from bayescop.notices import Notice, holding_warnings, warn
from bayescop.options import read_count
from bayescop.progress import progress_bar, tick

T = TypeVar("T")
SECONDS_BETWEEN_REPORTS = 0.2
#: Is told the number of steps taken since it was last called.
Report = Callable[[int], Any]


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    """One for each task."""
    return [int(seed) for seed in rng.integers(1, 2**63, count)]


@dataclass(frozen=True)
class Workers:
    """Users' `n_jobs`, as joblib takes it, and `progressbar`."""

    n_jobs: int | None = None
    progressbar: bool = False
    #: Whether they are processes of this machine, whatever joblib's backend.
    local: bool = False

    def __post_init__(self) -> None:
        count = self.n_jobs
        if not isinstance(count, numbers.Integral | None) or isinstance(count, bool) or count == 0:
            raise ValueError(f"n_jobs must be a number of jobs, or -1 for all, not {count!r}.")
        if count and count > 0:
            read_count(count, "n_jobs", 1)

    @property
    def count(self) -> int:
        """How many tasks run at once, which `joblib.parallel_config` may have set."""
        return int(joblib.effective_n_jobs(self.n_jobs))

    def map(self, function: Callable[[Any], T], tasks: Sequence[Any], label: str) -> list[T]:
        """The function of each task, in order. Its warnings are given here, each once."""
        results = []
        notices = dict[Notice, None]()
        with progress_bar(len(tasks), label, self.progressbar) as bar:
            for result, held in self._run(partial(_quietly, function), tasks):
                results.append(result)
                notices |= dict.fromkeys(held)
                bar.update()
        for notice in notices:
            warn(*notice)
        return results

    def map_counting(self, function: Callable[[Any, Report], T], tasks: Sequence[Any]) -> list[T]:
        """`map` for long tasks, which report their steps to the progress bar as they go.

        Local processes do so in a file, whose loss passes an interrupt on. Others cannot report.
        """
        if self.count == 1:
            return self.map(lambda task: function(task, tick), tasks, "")
        if not self.local:
            return self.map(lambda task: function(task, lambda _: tick()), tasks, "")
        with ThreadPoolExecutor(1) as thread, TemporaryDirectory() as folder:
            tally = Path(folder, "steps")
            tally.touch()
            report = partial(_append, tally)
            work = partial(self.map, lambda task: function(task, report), tasks, "")
            running = thread.submit(copy_context().run, work)
            counted = 0
            done = False
            with suppress(KeyboardInterrupt):
                while not done:
                    done = bool(wait([running], SECONDS_BETWEEN_REPORTS).done)
                    new = tally.stat().st_size - counted
                    counted += new
                    tick(new)
        return running.result()

    def _run(self, function: Callable[[Any], T], tasks: Sequence[Any]) -> Iterator[T]:
        if self.count == 1:
            return map(function, tasks)
        backend = "loky" if self.local else None
        chosen = joblib.parallel.get_active_backend()[0]
        return_as = "generator" if self.local or chosen.supports_return_generator else "list"
        parallel = joblib.Parallel(self.n_jobs, backend, return_as=return_as)
        # Models hold closures, which not every backend can pickle.
        packed = cloudpickle.dumps(function)
        calls = (joblib.delayed(_unpacked)(packed, cloudpickle.dumps(task)) for task in tasks)
        return map(cloudpickle.loads, parallel(calls))


def _append(path: Path, count: int) -> None:
    try:
        with path.open("ab") as file:
            file.write(bytes(count))
    except FileNotFoundError:
        raise KeyboardInterrupt from None


def _quietly(function: Callable[[Any], T], task: Any) -> tuple[T, list[Notice]]:
    with holding_warnings() as held:
        return function(task), held


def _unpacked(function: bytes, task: bytes) -> bytes:
    return bytes(cloudpickle.dumps(cloudpickle.loads(function)(cloudpickle.loads(task))))
