"""The Ops under JAX, as calls back to the processor. It is imported once a graph goes to JAX."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.link.jax.dispatch import jax_funcify

from bayescop.core.ops import KernelOp, Rowwise


def _call_back(op: KernelOp, inputs: Sequence[Any]) -> list[Any]:
    def compute(*arrays: Any) -> list[Any]:
        return list(op.compute([np.asarray(array) for array in arrays]))

    shapes = op.output_shapes([np.shape(array) for array in inputs])
    results = [jax.ShapeDtypeStruct(tuple(shape), float) for shape in shapes]
    return list(jax.pure_callback(compute, results, *inputs, vmap_method="sequential"))


@jax_funcify.register(KernelOp)
def _plain(op: KernelOp, **_: Any) -> Any:
    return lambda *inputs: _call_back(op, inputs)[0]


@jax_funcify.register(Rowwise)
def _differentiable(op: Rowwise, node: Apply, **_: Any) -> Any:
    """JAX's samplers differentiate the value themselves, and ignore the Op's own gradient."""
    if op.wrt:
        return lambda *inputs: _call_back(op, inputs)
    wrt = tuple(index for index, x in enumerate(node.inputs) if not isinstance(x, Constant))

    @jax.custom_vjp
    def value(*inputs: Any) -> Any:
        return _call_back(op, inputs)[0]

    def forward(*inputs: Any) -> Any:
        rows, *partials = _call_back(Rowwise(op.function, wrt), inputs)
        return rows, (inputs, partials)

    def backward(kept: Any, cotangent: Any) -> tuple[Any, ...]:
        inputs, partials = kept
        pulled: list[Any] = [None] * len(inputs)
        for index, partial in zip(wrt, partials, strict=True):
            rows = cotangent[:, None] * partial
            pulled[index] = rows.sum(axis=0, keepdims=True) if len(inputs[index]) == 1 else rows
        return tuple(pulled)

    value.defvjp(forward, backward)
    return value
