"""Evaluate a formula of a variable and a factor at a few nodes that each row has of its own.

The vector lanes run across rows. Terms in the nodes alone are computed once and kept, and so are
those in the variable alone, for as long as it stays the same.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.core.ccallback import CFunc

from bayescop.arrays import Array, Indices
from bayescop.compiler.codegen import Access, compile_loop, run_loop
from bayescop.compiler.expression import Expr, ancestors, operands
from bayescop.compiler.formula import MultiFormula, aligned, evaluate_expressions, with_partials
from bayescop.compiler.jit import jit
from bayescop.compiler.lanes import LANES
from bayescop.quadrature.staging import symbols

#: So many rows are worked on at a time. Their terms then stay in the fastest cache.
_TILE = 20 * LANES

#: ``formula(u, v, *constants, *inputs)`` on some columns. An input has one row, or those of `u`.
Call = tuple[MultiFormula, tuple[float, ...], Sequence[Array], Sequence[int]]


class _Loops(NamedTuple):
    """A formula's terms in u alone and in v alone, and the two loops that finish it."""

    of_u: list[Expr]
    of_v: list[Expr]
    prepare: CFunc
    finish: CFunc
    prepared: int
    outputs: int
    by_row: bool
    u_stays: bool


class _Scratch(NamedTuple):
    variable: Array
    inputs: Array
    prepared: Array
    results: Array


class FixedNodes:
    """Logits of a factor, as (nodes, rows). Results list all rows at one node, then at the next."""

    def __init__(self, logits: Array) -> None:
        self.logits = logits
        self._kept: dict[Any, tuple[Array, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return FixedNodes, (self.logits,)

    @property
    def row_of_each(self) -> Indices:
        """Each node's row."""
        return np.tile(np.arange(self.logits.shape[1]), len(self.logits))

    def evaluate(self, calls: Sequence[Call], u: Array, wrt: tuple[int, ...]) -> Array:
        """Each column's formula, as (results, value and derivatives, nodes, columns).

        `wrt` counts `u` as 0, and then the constants and the inputs.
        """
        u_stays = bool(wrt) and 0 not in wrt
        out = None
        for formula, constants, inputs, columns in calls:
            by_row = any(len(x) > 1 for x in inputs)
            loops = _compiled(formula, len(constants), len(inputs), wrt, by_row, u_stays)
            if out is None:
                out = np.empty((loops.outputs, u.shape[1], *self.logits.shape))
            self._run(loops, constants, u, inputs, np.array(columns), out)
        assert out is not None
        return out.reshape(-1, 1 + len(wrt), u.shape[1], self.logits.size).swapaxes(2, 3)

    def _run(
        self,
        loops: _Loops,
        constants: tuple[float, ...],
        u: Array,
        inputs: Sequence[Array],
        columns: Indices,
        out: Array,
    ) -> None:
        by_row = loops.by_row
        u_stays = loops.u_stays
        key = id(loops), constants
        of_v = self._terms((*key, "v"), loops.of_v, self.logits, constants)
        of_u = np.empty((0, 0, 0, 0))
        if u_stays:
            own = u.T if len(columns) == u.shape[1] else u.T[columns]
            of_u = self._terms((*key, "u"), loops.of_u, own, constants)
        given = np.empty((len(constants) + len(inputs), u.shape[1], len(u) if by_row else 1))
        given[: len(constants)] = np.reshape(constants, (-1, 1, 1))
        for index, values in enumerate(inputs, len(constants)):
            given[index] = values.T
        sizes = 1, len(given), loops.prepared, loops.outputs
        scratch = _Scratch(*(aligned(size, _TILE) for size in sizes))
        moving = np.empty((0, 0)) if u_stays else np.require(u.T, float, ["C", "W"])
        addresses = loops.prepare.address, loops.finish.address
        _evaluate(addresses, scratch, moving, of_u, of_v, given, by_row, columns, out)

    def _terms(self, key: Any, terms: list[Expr], logits: Array, constants: Any) -> Array:
        """Terms in one kind of logit, as (tiles, nodes or columns, terms, rows of a tile)."""
        kept = self._kept.get(key)
        if kept and (logits is self.logits or np.array_equal(kept[0], logits)):
            return kept[1]
        count, rows = logits.shape
        tiles = -(-rows // _TILE)
        padded = np.pad(logits, ((0, 0), (0, tiles * _TILE - rows))).ravel()
        u, v, *names = symbols(len(constants))
        table = aligned(tiles, count, len(terms), _TILE)
        if terms:
            values = evaluate_expressions(terms, [u, v, *names], [padded, padded, *constants])
            table[:] = values.reshape(-1, count, tiles, _TILE).transpose(2, 1, 0, 3)
        self._kept[key] = logits.copy(), table
        return table


@cache
def _compiled(
    formula: MultiFormula,
    constants: int,
    arity: int,
    wrt: tuple[int, ...],
    by_row: bool,
    u_stays: bool,
) -> _Loops:
    u, v, *inputs = symbols(constants + arity)
    outputs = with_partials(formula(u, v, *inputs), [u, *inputs], wrt)
    fixed = frozenset().union(*(x.symbols for x in inputs[:constants]))
    everything = fixed.union(u.symbols, *(x.symbols for x in inputs))
    of_v = [x for x in _largest(outputs, fixed | v.symbols) if "v" in x.symbols]
    prepared = _largest(outputs, everything, of_v)
    of_u = [u]
    if u_stays:
        of_u = [x for x in _largest(prepared, fixed | u.symbols) if "u" in x.symbols]
    prepare = compile_loop(
        (Access.VECTORS, of_u),
        (Access.VECTORS if by_row else Access.SHARED, inputs),
        (Access.WRITE, prepared),
        digits=11,
    )
    finish = compile_loop(
        (Access.VECTORS, prepared), (Access.VECTORS, of_v), (Access.WRITE, outputs), digits=11
    )
    return _Loops(of_u, of_v, prepare, finish, len(prepared), len(outputs), by_row, u_stays)


def _largest(outputs: list[Expr], names: frozenset[str], given: Sequence[Expr] = ()) -> list[Expr]:
    """The largest parts of the outputs that depend on the named symbols alone."""
    others = [node for node in ancestors(outputs, given) if not node.symbols <= names]
    used = [arg for node in others for arg in operands(node)] + outputs
    return list(dict.fromkeys(node for node in used if node.symbols and node.symbols <= names))


@jit
def _evaluate(
    loops: tuple[int, int],
    scratch: _Scratch,
    u: Array,
    of_u: Array,
    of_v: Array,
    inputs: Array,
    by_row: bool,
    columns: Indices,
    out: Array,
) -> None:
    rows = out.shape[3]
    pitch = _TILE // LANES
    for tile in range(len(of_v)):
        start = tile * _TILE
        count = min(_TILE, rows - start)
        vectors = -(-count // LANES)
        for number, column in enumerate(columns):
            if len(u):
                _copy(u[column, start:], scratch.variable[0], count)
            variable = scratch.variable.ctypes.data if len(u) else of_u[tile, number].ctypes.data
            for index in range(len(inputs)):
                if by_row:
                    _copy(inputs[index, column, start:], scratch.inputs[index], count)
                else:
                    for position in range(index * LANES, (index + 1) * LANES):
                        scratch.inputs[0, position] = inputs[index, column, 0]
            prepared = scratch.prepared.ctypes.data
            results = scratch.results.ctypes.data
            run_loop(loops[0], vectors, pitch, variable, scratch.inputs.ctypes.data, prepared, 0)
            for node in range(of_v.shape[1]):
                terms = of_v[tile, node].ctypes.data
                run_loop(loops[1], vectors, pitch, prepared, terms, results, 0)
                for index in range(len(out)):
                    _copy(scratch.results[index], out[index, column, node, start:], count)


@jit
def _copy(source: Array, target: Array, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
