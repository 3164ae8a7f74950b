"""Spread chunks of rows over the cores. The kernels release the GIL, so threads will do."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numba

S = TypeVar("S")
T = TypeVar("T")
THREADS: int = numba.config.NUMBA_NUM_THREADS
#: Whether the cores are taken already, by chains or by outer chunks.
CROWDED: ContextVar[bool] = ContextVar("crowded", default=False)


def chunks(rows: int, size: float) -> list[slice]:
    """Slices of at most this size, and of at least one row, that cover the rows."""
    step = max(1, int(size))
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]


def in_threads(function: Callable[[S], T], parts: Sequence[S]) -> list[T]:
    """The function of each part, on up to ``NUMBA_NUM_THREADS`` threads.

    No thread outlives the call, so the process can still fork.
    """
    threads = 1 if CROWDED.get() else min(THREADS, len(parts))
    if threads < 2:
        return [function(part) for part in parts]
    context = copy_context()
    context.run(CROWDED.set, True)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda part: context.copy().run(function, part), parts))
