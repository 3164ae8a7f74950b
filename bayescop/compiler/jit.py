"""The numba settings that all hand-written kernels share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from bayescop.compiler.codegen import can_cache, source_hash

F = TypeVar("F", bound=Callable[..., object])
#: The length of the arrays that `add_product` takes.
BLOCK = 16


def jit(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL so that threads can share rows."""
    # numba watches only a function's own file, and would keep stale copies of what it calls.
    folder = Path(function.__code__.co_filename).parent
    function.__qualname__ += f"_{source_hash()}{source_hash(folder)}"
    # The kernels allocate nothing, so they do without reference counting.
    # Inlining spares them passing a workspace's hundred fields at every call.
    options = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    return cast(F, numba.njit(cache=can_cache(function), nogil=True, **options)(function))


@intrinsic
def add_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """``total += first * second`` within a kernel. A loop so short would stay scalar."""

    def emit(context: Any, builder: Any, signature: Any, arrays: Any) -> None:
        pointer = ir.VectorType(ir.DoubleType(), BLOCK).as_pointer()
        pointers = [
            builder.bitcast(context.make_array(kind)(context, builder, array).data, pointer)
            for kind, array in zip(signature.args, arrays, strict=True)
        ]
        before, *factors = (builder.load(address, align=8) for address in pointers)
        builder.store(builder.fadd(before, builder.fmul(*factors)), pointers[0], align=8)

    return numba.void(total, first, second), emit
