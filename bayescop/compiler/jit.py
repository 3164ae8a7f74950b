"""The numba settings that all hand-written kernels share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba

from bayescop.compiler.codegen import can_cache, source_hash

F = TypeVar("F", bound=Callable[..., object])


def jit(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL so that threads can share rows."""
    # numba watches only a function's own file, and would keep stale copies of what it calls.
    folder = Path(function.__code__.co_filename).parent
    function.__qualname__ += f"_{source_hash()}{source_hash(folder)}"
    # The kernels allocate nothing, so they do without reference counting.
    # Inlining spares them passing a workspace's hundred fields at every call.
    options = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    return cast(F, numba.njit(cache=can_cache(function), nogil=True, **options)(function))
