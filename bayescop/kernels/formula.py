"""Evaluate a formula, and its derivatives, elementwise on NumPy arrays."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike, NDArray

from bayescop.kernels.codegen import Access, compile_loop
from bayescop.kernels.expression import Expr, derivative, symbol
from bayescop.kernels.lanes import LANES

Array = NDArray[np.float64]
Formula = Callable[..., Expr]

_CHUNK = 2048 * LANES


def evaluate(formula: Formula, *arguments: ArrayLike) -> Array:
    """The formula's value, with its arguments broadcast against each other."""
    value: Array = evaluate_with_partials(formula, arguments, ())[0]
    return value


def evaluate_with_partials(
    formula: Formula, arguments: Sequence[ArrayLike], wrt: tuple[int, ...]
) -> Array:
    """The formula's value, stacked on its derivatives in the arguments numbered in `wrt`."""
    loop = _compiled(formula, len(arguments), wrt).ctypes
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    shape = np.broadcast(*arrays).shape
    result = np.empty((1 + len(wrt), int(np.prod(shape))))
    pitch = min(_CHUNK, -(-result.shape[1] // LANES) * LANES)
    inputs, outputs = np.ones((len(arrays), pitch)), np.empty((len(result), pitch))
    done = 0
    flags: list[Any] = ["external_loop", "buffered", "zerosize_ok"]
    for chunk in np.nditer(arrays, flags, order="C", buffersize=_CHUNK):
        size = len(chunk[0] if len(arrays) > 1 else chunk)
        inputs[:, :size] = chunk
        loop(-(-size // LANES), pitch // LANES, inputs.ctypes.data, outputs.ctypes.data, 0, 0)
        result[:, done : done + size] = outputs[:, :size]
        done += size
    return result.reshape(len(result), *shape)


@cache
def _compiled(formula: Formula, arity: int, wrt: tuple[int, ...]) -> CFunc:
    inputs = [symbol(f"x{index}") for index in range(arity)]
    value = formula(*inputs)
    partials = [derivative(value, inputs[index]) for index in wrt]
    return compile_loop((Access.VECTORS, inputs), (Access.WRITE, [value, *partials]))
