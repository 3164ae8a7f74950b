"""The Ops under JAX, as calls back to the processor. JAX is optional, and slow to import."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from bayescop.base.ops import KernelOp, Rowwise


def _call_back(op: KernelOp, inputs: Sequence[Any]) -> list[Any]:
    import jax

    def compute(*arrays: Any) -> list[Any]:
        return list(op.compute([np.asarray(array) for array in arrays]))

    shapes = op.output_shapes([np.shape(array) for array in inputs])
    results = [jax.ShapeDtypeStruct(tuple(shape), float) for shape in shapes]
    return list(jax.pure_callback(compute, results, *inputs, vmap_method="sequential"))


def _plain(op: KernelOp, **_: Any) -> Any:
    return lambda *inputs: _call_back(op, inputs)[0]


def _differentiable(op: Rowwise, node: Apply, **_: Any) -> Any:
    """JAX's samplers differentiate the value themselves, and ignore the Op's own gradient."""
    import jax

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
        products = op.weigh(inputs, wrt, partials, cotangent[:, None], _call_back)
        for index, rows in zip(wrt, products, strict=True):
            pulled[index] = rows.sum(axis=0, keepdims=True) if len(inputs[index]) == 1 else rows
        return tuple(pulled)

    value.defvjp(forward, backward)
    return value


@node_rewriter([KernelOp])
def _register_with_jax(fgraph: Any, node: Any) -> None:
    """A rewrite that changes nothing. It runs only when a graph is about to go to JAX."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(KernelOp, _plain)
    jax_funcify.register(Rowwise, _differentiable)


optdb.register(
    "bayescop_jax", in2out(_register_with_jax), "jax", position=0.1, use_db_name_as_tag=False
)
