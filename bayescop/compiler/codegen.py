"""Compile expression graphs into loops over SIMD vectors, cached on disk.

Every loop is a C function ``(count, pitch, a, b, c, d)`` of up to four buffers. Its callers hold
only its address, so they are compiled once, whatever the formulas.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from bayescop.compiler.expression import Expr, ancestors, operands
from bayescop.compiler.lanes import LANES, OPERATIONS, SERIES, Lanes

_BUFFERS = 4
_INDEX = ir.IntType(64)
# One item is a long chain of dependent instructions; several at once fill the pipelines. Long
# programs do without, because they would take seconds to compile.
_BATCHES = (4, 2, 1)
_LONG_PROGRAM = 600
_SIGNATURE = types.void(*[types.intp] * (2 + _BUFFERS))


class Access(Enum):
    """How a loop uses a buffer. Term `t` of item `i` sits at position ``t * pitch + i``."""

    SCALARS = auto()  # read one number per item, for all lanes
    VECTORS = auto()  # read one vector per item
    SHARED = auto()  # read vector `t`, the same for all items
    WRITE = auto()  # write one vector per item
    SUM = auto()  # add every item's vector to vector `t`


Buffer = tuple[Access, Sequence[Expr]]


class _Program(NamedTuple):
    """A loop with its nodes numbered, so that equal loops print alike in every process."""

    buffers: list[tuple[Access, list[int]]]
    steps: list[tuple[int, str, Any, list[int]]]
    digits: int


_programs: dict[str, _Program] = {}
# Callers keep only a loop's address, so threads must not each compile a copy that one then drops.
_compiling = threading.Lock()


def compile_loop(*buffers: Buffer, digits: int = 16) -> CFunc:
    """Compile the loop that computes the written terms from the terms that are read.

    `digits`, a key of `SERIES`, is the accuracy of its exponentials and logarithms.
    """
    written = (Access.WRITE, Access.SUM)
    inputs = [node for access, nodes in buffers if access not in written for node in nodes]
    outputs = [node for access, nodes in buffers if access in written for node in nodes]
    computed = ancestors(outputs, inputs)
    number = {node: index for index, node in enumerate(inputs + computed)}
    program = _Program(
        [(access, [number[node] for node in nodes]) for access, nodes in buffers],
        [(number[n], n.op, n.label, [number[arg] for arg in operands(n)]) for n in computed],
        digits,
    )
    key = hashlib.sha256(f"{source_hash()}{program}".encode()).hexdigest()[:24]
    _programs[key] = program
    with _compiling:
        return _compile(key)


@cache
def source_hash(folder: Path = Path(__file__).parent) -> str:
    """A digest of a folder's source, which numba's cache would not notice changing."""
    sources = sorted(folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def can_cache(function: Callable[..., object]) -> bool:
    """Whether numba has a folder to write to: beside the source, at home, or `NUMBA_CACHE_DIR`."""
    try:
        FunctionCache(function)
    except RuntimeError:
        return False
    return True


@cache
def _compile(key: str) -> CFunc:
    def loop(count: int, pitch: int, a: int, b: int, c: int, d: int) -> None:
        _inline_program(key, count, pitch, (a, b, c, d))

    # numba keeps one cache index per name; processes that shared one would race to number it.
    loop.__qualname__ = f"loop_{key}"
    return numba.cfunc(_SIGNATURE, cache=can_cache(loop))(loop)


@intrinsic(prefer_literal=True)
def _inline_program(_context: Any, key: Any, count: Any, pitch: Any, addresses: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> Any:
        pointers = [
            builder.inttoptr(address, ir.DoubleType().as_pointer())
            for address in cgutils.unpack_tuple(builder, args[3])
        ]
        program = _programs[key.literal_value]
        done = args[1].type(0)
        shared = _load_shared(builder, program, pointers)
        for items in _BATCHES if len(program.steps) < _LONG_PROGRAM else [1]:
            step = done.type(items)
            stop = builder.sub(args[1], builder.urem(args[1], step))
            with cgutils.for_range_slice(builder, done, stop, step) as (first, _):
                _emit_items(builder, program, first, items, args[2], pointers, shared)
            done = stop
        return context.get_dummy_value()

    return types.none(key, count, pitch, addresses), emit


def _load_shared(
    builder: ir.IRBuilder, program: _Program, pointers: list[ir.Value]
) -> dict[int, ir.Value]:
    """Read before the loop, so that LLVM can move there all that follows from them alone."""
    vectors = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
    return {
        node: builder.load(builder.gep(builder.bitcast(base, vectors), [_INDEX(term)]), align=8)
        for (access, nodes), base in zip(program.buffers, pointers, strict=False)
        for term, node in enumerate(nodes)
        if access is Access.SHARED
    }


def _emit_items(
    builder: ir.IRBuilder,
    program: _Program,
    first: ir.Value,
    items: int,
    pitch: ir.Value,
    pointers: list[ir.Value],
    shared: dict[int, ir.Value],
) -> None:
    """Emit the work on several neighbouring items, as one wide vector."""
    width = items * LANES
    sizes = {Access.SCALARS: items, Access.SHARED: LANES, Access.SUM: LANES}

    def locate(access: Access, base: ir.Value, term: int) -> ir.Value:
        position = first.type(term)
        if access not in (Access.SHARED, Access.SUM):
            position = builder.add(builder.mul(position, pitch), first)
        if access is not Access.SCALARS:
            position = builder.mul(position, first.type(LANES))
        vector = ir.VectorType(ir.DoubleType(), sizes.get(access, width))
        return builder.bitcast(builder.gep(base, [position]), vector.as_pointer())

    wrap = partial(Lanes, builder, SERIES[program.digits])

    def load(place: ir.Value) -> Lanes:
        return wrap(builder.load(place, align=8))

    places = [
        (access, locate(access, base, term), node)
        for (access, nodes), base in zip(program.buffers, pointers, strict=False)
        for term, node in enumerate(nodes)
    ]
    values: dict[int, Lanes] = {}
    for access, place, node in places:
        if access is Access.SCALARS:
            values[node] = load(place).take(lane // LANES for lane in range(width))
        elif access is Access.SHARED:
            values[node] = wrap(shared[node]).take(lane % LANES for lane in range(width))
        elif access is Access.VECTORS:
            values[node] = load(place)
    for node, op, label, args in program.steps:
        if op == "constant":
            values[node] = wrap(ir.VectorType(ir.DoubleType(), width)(label))
        else:
            values[node] = OPERATIONS[op](*(values[arg] for arg in args))
    for access, place, node in places:
        if access is Access.WRITE:
            builder.store(values[node].value, place, align=8)
        elif access is Access.SUM:
            builder.store(sum(values[node].items(), start=load(place)).value, place, align=8)


@intrinsic
def run_loop(
    _context: Any, loop: Any, count: Any, pitch: Any, a: Any, b: Any, c: Any, d: Any
) -> Any:
    """From numba code, call the loop at an address on the buffers at four others."""

    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.none(types.intp, *_SIGNATURE.args), emit
