"""Evaluate a formula of a variable and a factor on chosen pairs of a row and a block of nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba.core.ccallback import CFunc

from bayescop.arrays import Array, Indices
from bayescop.compiler.codegen import Access, compile_loop, run_loop
from bayescop.compiler.formula import MultiFormula, aligned, with_partials
from bayescop.compiler.jit import jit
from bayescop.compiler.lanes import LANES
from bayescop.quadrature.staging import Hoisted, hoist, symbols


class Lattice(NamedTuple):
    """Blocks of `LANES` logits, and pairs of a row and a block; a row's pairs come together."""

    logits: Array
    rows: Indices
    blocks: Indices

    @classmethod
    def product(cls, rows: int, logits: Array) -> "Lattice":
        """Every row with every node."""
        blocks = logits.reshape(-1, LANES)
        return cls(blocks, *np.indices((rows, len(blocks))).reshape(2, -1))

    @property
    def row_of_each(self) -> Indices:
        """Each node's row."""
        return np.repeat(self.rows, LANES)


class _Buffers(NamedTuple):
    arguments: Array
    prepared: Array
    table: Array
    results: Array


def evaluate_on_lattice(
    formula: MultiFormula, u: Array, inputs: Array, at: Lattice, wrt: tuple[int, ...]
) -> Array:
    """`formula(u, v, *inputs)` as (results, value and derivatives, pairs * LANES, columns).

    The arguments are laid out as for `factor_integral.integrate`.
    """
    hoisted, joint, count = _compiled(formula, len(inputs), wrt)
    width = u.shape[1]
    pitch = -(-width // LANES) * LANES
    slots = len(at.logits) if inputs.shape[1] == 1 else 1
    buffers = _Buffers(
        np.ones((1 + len(inputs), pitch)),
        aligned(len(hoisted.prepared[1]), pitch),
        aligned(slots, max(1, len(hoisted.tabulated[1])), pitch, LANES),
        aligned(count, pitch, LANES),
    )
    out = np.empty((count, width, len(at.rows) * LANES))
    u, inputs = (np.require(array, float, ["C", "W"]) for array in (u, inputs))
    at = Lattice._make(map(np.ascontiguousarray, at))
    loops = hoisted.prepare.address, hoisted.tabulate.address, joint.address
    _sweep(loops, buffers, np.zeros(slots, bool), u, inputs, at, out)
    return out.reshape(-1, 1 + len(wrt), *out.shape[1:]).swapaxes(2, 3)


@cache
def _compiled(
    formula: MultiFormula, arity: int, wrt: tuple[int, ...]
) -> tuple[Hoisted, CFunc, int]:
    u, v, *inputs = symbols(arity)
    outputs = with_partials(formula(u, v, *inputs), [u, *inputs], wrt)
    hoisted = hoist(outputs, arity)
    joint = compile_loop(hoisted.prepared, hoisted.tabulated, (Access.WRITE, outputs), digits=11)
    return hoisted, joint, len(outputs)


@jit
def _sweep(
    loops: tuple[int, int, int],
    buffers: _Buffers,
    filled: Array,
    u: Array,
    inputs: Array,
    at: Lattice,
    out: Array,
) -> None:
    arguments, prepared, table, results = buffers
    width = u.shape[1]
    pitch = arguments.shape[1]
    shared = inputs.shape[1] == 1
    for pair, row in enumerate(at.rows):
        if pair == 0 or row != at.rows[pair - 1]:
            for column in range(width):
                arguments[0, column] = u[row, column]
                for index in range(len(inputs)):
                    arguments[1 + index, column] = inputs[index, 0 if shared else row, column]
            vectors = pitch // LANES
            run_loop(loops[0], vectors, vectors, arguments.ctypes.data, prepared.ctypes.data, 0, 0)
        slot = at.blocks[pair] if shared else 0
        terms = table[slot].ctypes.data
        if not filled[slot]:
            nodes = at.logits[at.blocks[pair]].ctypes.data
            run_loop(loops[1], width, pitch, arguments[1:].ctypes.data, nodes, terms, 0)
            filled[slot] = shared
        run_loop(loops[2], width, pitch, prepared.ctypes.data, terms, results.ctypes.data, 0)
        for index in range(len(out)):
            for column in range(width):
                for lane in range(LANES):
                    out[index, column, pair * LANES + lane] = results[index, column, lane]
