"""Evaluate a formula, and its derivatives, elementwise on NumPy arrays."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike

from bayescop.arrays import Array
from bayescop.compiler.codegen import Access, compile_loop
from bayescop.compiler.expression import Expr, derivative, symbol
from bayescop.compiler.lanes import LANES

Formula = Callable[..., Expr]
#: A formula with several results, which share their work.
MultiFormula = Callable[..., Sequence[Expr]]

_CHUNK = 500 * LANES  # No power of two, lest all terms compete for the same lines of the cache.


def aligned(*shape: int) -> Array:
    """An empty array in which no vector straddles two cache lines."""
    size = math.prod(shape)
    raw = np.empty(size + LANES)
    start = -(raw.ctypes.data // raw.itemsize) % LANES
    return raw[start : start + size].reshape(shape)


def evaluate(formula: Formula, *arguments: ArrayLike) -> Array:
    """The formula's value, with its arguments broadcast against each other."""
    value: Array = evaluate_with_partials(formula, arguments, ())[0]
    return value


def evaluate_with_partials(
    formula: Formula, arguments: Sequence[ArrayLike], wrt: tuple[int, ...]
) -> Array:
    """The formula's value, stacked on its derivatives in the arguments numbered in `wrt`."""
    stack: Array = evaluate_several(formula, arguments, wrt)[0]
    return stack


def evaluate_several(
    formula: Formula | MultiFormula, arguments: Sequence[ArrayLike], wrt: tuple[int, ...]
) -> Array:
    """`evaluate_with_partials` for each of a formula's results, along a new first axis."""
    compiled, count = _compiled(formula, len(arguments), wrt)
    result = _run(compiled, count * (1 + len(wrt)), arguments)
    return result.reshape(count, 1 + len(wrt), *result.shape[1:])


def evaluate_expressions(
    nodes: Sequence[Expr], inputs: Sequence[Expr], arguments: Sequence[ArrayLike]
) -> Array:
    """Nodes of a graph, along a new first axis, from the values of its inputs."""
    compiled = compile_loop((Access.VECTORS, inputs), (Access.WRITE, nodes))
    return _run(compiled, len(nodes), arguments)


def _run(compiled: CFunc, count: int, arguments: Sequence[ArrayLike]) -> Array:
    loop = compiled.ctypes
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    shape = np.broadcast(*arrays).shape
    if len(shape) == 2 and shape[1] < min(shape[0], 64):  # NumPy is slow along a short last axis.
        transposed = [np.atleast_2d(array).T for array in arrays]
        return _run(compiled, count, transposed).swapaxes(1, 2)
    result = np.empty((count, math.prod(shape)))
    pitch = min(_CHUNK, -(-result.shape[1] // LANES) * LANES)
    inputs = np.ones((len(arrays), pitch))
    outputs = np.empty((len(result), pitch))
    done = 0
    flags: list[Any] = ["external_loop", "buffered", "zerosize_ok"]
    for chunk in np.nditer(arrays, flags, order="C", buffersize=_CHUNK):
        size = len(chunk[0] if len(arrays) > 1 else chunk)
        inputs[:, :size] = chunk
        loop(-(-size // LANES), pitch // LANES, inputs.ctypes.data, outputs.ctypes.data, 0, 0)
        result[:, done : done + size] = outputs[:, :size]
        done += size
    return result.reshape(count, *shape)


@cache
def _compiled(
    formula: Formula | MultiFormula, arity: int, wrt: tuple[int, ...]
) -> tuple[CFunc, int]:
    inputs = [symbol(f"x{index}") for index in range(arity)]
    results = formula(*inputs)
    values = [results] if isinstance(results, Expr) else results
    outputs = with_partials(values, inputs, wrt)
    return compile_loop((Access.VECTORS, inputs), (Access.WRITE, outputs)), len(values)


def with_partials(
    values: Sequence[Expr], inputs: Sequence[Expr], wrt: tuple[int, ...]
) -> list[Expr]:
    """Each value, followed by its derivatives in the numbered inputs; zero in absent ones."""
    chosen = [inputs[index] if index < len(inputs) else symbol("") for index in wrt]
    return [node for y in values for node in (y, *(derivative(y, x) for x in chosen))]
