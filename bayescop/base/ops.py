"""PyTensor Ops that call the compiled kernels.

Under the numba backend an Op calls back into Python, which costs microseconds. In return, no
model has to compile the kernels into its graph, and a cached graph cannot hold a stale kernel.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor.rewriting.basic import register_specialize

from bayescop.arrays import Array
from bayescop.base.parameters import Value, is_symbolic
from bayescop.compat import PortableOp
from bayescop.compiler.formula import Formula, evaluate, evaluate_with_partials

#: ``function(inputs, wrt)`` takes matrices of n rows, or of one row that all share. It returns n
#: values, then for each input numbered in `wrt` the (n, m) derivatives of each row's value.
RowFunction = Callable[[Sequence[Array], tuple[int, ...]], Sequence[Array]]


class KernelOp(PortableOp):
    """An Op that is a plain function of arrays."""

    def compute(self, inputs: Sequence[Any]) -> Sequence[Array]:
        """The outputs."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, output in zip(output_storage, self.compute(inputs), strict=True):
            cell[0] = output


class Rowwise(KernelOp):
    """A `RowFunction`, which returns value and derivatives together."""

    __props__ = ("function", "wrt")
    default_output = 0

    def __init__(self, function: RowFunction, wrt: tuple[int, ...]) -> None:
        self.function = function
        self.wrt = wrt

    @classmethod
    def of(cls, function: RowFunction, *inputs: Value) -> Value:
        """The function's value as a differentiable variable."""
        return cls(function, tuple(range(len(inputs))))(*inputs)

    def make_node(self, *inputs: Any) -> Apply:
        matrices = [pt.cast(matrix, "float64") for matrix in inputs]
        rows = matrices[0].type.shape[0]
        shapes = [(rows,), *((rows, matrices[index].type.shape[1]) for index in self.wrt)]
        return Apply(self, matrices, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def compute(self, inputs: Sequence[Any]) -> Sequence[Array]:
        return self.function(inputs, self.wrt)

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        return [(shapes[0][0],), *((shapes[0][0], shapes[index][1]) for index in self.wrt)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if any(not isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            reason = "Copula densities have first derivatives only."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        every = tuple(range(len(inputs)))
        partials = self.of(self.function, *inputs).owner.outputs[1:]
        products = self.weigh(inputs, every, partials, cotangents[0][:, None], _outputs)
        return [
            product.sum(axis=0, keepdims=True) if matrix.broadcastable[0] else product
            for matrix, product in zip(inputs, products, strict=True)
        ]

    def weigh(
        self, inputs: Any, wrt: tuple[int, ...], partials: Any, weights: Any, outputs_of: Any
    ) -> list[Any]:
        """From the derivatives of the rows' sum, those of the sum with a column of weights.

        The arrays are PyTensor's or JAX's, and ``outputs_of(op, inputs)`` applies an Op to them.
        """
        return [weights * partial for partial in partials]


def _outputs(op: Rowwise, inputs: Sequence[Value]) -> list[Value]:
    return list(op.make_node(*inputs).outputs)


class SerialRowwise(Rowwise):
    """For a series, in which a row's derivatives include its effect on the values of later rows.

    Weights therefore cannot be applied afterwards. The function takes them as a third argument.
    """

    def weigh(
        self, inputs: Any, wrt: tuple[int, ...], partials: Any, weights: Any, outputs_of: Any
    ) -> list[Any]:
        """Derivatives are linear in the weights, so only unequal weights take a second pass."""
        common = weights[-1:]
        second_pass = Rowwise(_Weighted(self.function), wrt)
        _, *excesses = outputs_of(second_pass, [*inputs, weights - common])
        pairs = zip(partials, excesses, strict=True)
        return [common * partial + excess for partial, excess in pairs]


@dataclass(frozen=True)
class _Weighted:
    """The function of a `SerialRowwise`, with the weights as its last input."""

    function: Callable[..., Sequence[Array]]

    def __call__(self, inputs: Sequence[Array], wrt: tuple[int, ...]) -> Sequence[Array]:
        *matrices, weights = inputs
        return (self.function if weights.any() else all_zero)(matrices, wrt, weights[:, 0])


def all_zero(
    inputs: Sequence[Array], wrt: tuple[int, ...], weights: Array | None = None
) -> list[Array]:
    """The `RowFunction` that is zero everywhere."""
    rows = len(inputs[0])
    return [np.zeros(rows), *(np.zeros((rows, inputs[number].shape[1])) for number in wrt)]


@register_specialize
@node_rewriter([Rowwise])
def drop_unused_derivatives(fgraph: Any, node: Any) -> dict[Any, Any] | None:
    """Have the kernel compute only the derivatives that the graph reads."""
    pairs = zip(node.op.wrt, node.outputs[1:], strict=True)
    used = {index: output for index, output in pairs if fgraph.clients[output]}
    if len(used) == len(node.op.wrt):
        return None
    outputs = _outputs(type(node.op)(node.op.function, tuple(used)), node.inputs)
    return dict(zip([node.outputs[0], *used.values()], outputs, strict=True))


@dataclass(frozen=True)
class _FormulaRows:
    formula: Formula

    def __call__(self, inputs: Sequence[Array], wrt: tuple[int, ...]) -> Sequence[Array]:
        value, *partials = evaluate_with_partials(self.formula, inputs, wrt)
        return [value[:, 0], *partials]

    def __repr__(self) -> str:
        return f"{self.formula.__module__}.{self.formula.__qualname__}"


def elementwise(formula: Formula, *arguments: Value) -> Value:
    """Apply a formula to arrays or to PyTensor variables."""
    if not any(map(is_symbolic, arguments)):
        return evaluate(formula, *arguments)
    tensors = pt.broadcast_arrays(*map(pt.as_tensor_variable, arguments))
    flat = Rowwise.of(_FormulaRows(formula), *(tensor.ravel()[:, None] for tensor in tensors))
    return pt.specify_shape(flat.reshape(tensors[0].shape), tensors[0].type.shape)


class _Numerical(KernelOp):
    """A function from an array to one of the same shape, without derivatives."""

    __props__ = ("function",)

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def compute(self, inputs: Sequence[Any]) -> Sequence[Array]:
        return [self.function(inputs[0])]

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        return list(shapes)


def numerically(function: Callable[[Array], Array], value: Value) -> Value:
    """Apply a NumPy function that keeps the shape to an array or to a PyTensor variable."""
    return _Numerical(function)(value) if is_symbolic(value) else function(value)


_called_back: dict[str, KernelOp] = {}


def _call_back(token: str, inputs: tuple[Any, ...]) -> Any:
    outputs = _called_back[token].compute(inputs)
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, str]:
    token = hashlib.sha256(str(op).encode()).hexdigest()
    while _called_back.setdefault(token, op) != op:  # A notebook may redefine a family's class.
        token += "'"
    types = [get_numba_type(output.type) for output in node.outputs]
    result_type = types[0] if len(types) == 1 else numba.types.Tuple(types)

    @numba_njit
    def call_back(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = _call_back(token, inputs)
        return result  # noqa: RET504 (numba cannot return from inside the block)

    return call_back, hashlib.sha256(f"{__name__}{token}{result_type}".encode()).hexdigest()
