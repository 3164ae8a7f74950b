"""Spread chunks of rows over the cores. The kernels release the GIL, so threads will do."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

from bayescop.progress import tick

S = TypeVar("S")
T = TypeVar("T")
THREADS: int = numba.config.NUMBA_NUM_THREADS
#: Whether the cores are taken already, by chains or by outer chunks.
CROWDED: ContextVar[bool] = ContextVar("crowded", default=False)
_OURS = "bayescop"
_limiting_blas = threading.Lock()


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
        return _collected(map(function, parts))
    context = copy_context()
    context.run(CROWDED.set, True)
    with _one_blas_thread(), ThreadPoolExecutor(threads, _OURS) as pool:
        results = pool.map(lambda part: context.copy().run(function, part), parts)
        try:
            return _collected(results)
        finally:
            pool.shutdown(cancel_futures=True)


def is_one_of_several() -> bool:
    """Whether this thread is one of `in_threads`, which others work beside."""
    return threading.current_thread().name.startswith(_OURS)


def _collected(results: Iterator[T]) -> list[T]:
    collected = []
    for result in results:
        tick()
        collected.append(result)
    return collected


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Its own threads would fight ours for the cores. Only the first of two callers sets it."""
    if not _limiting_blas.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting_blas.release()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
