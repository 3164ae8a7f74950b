"""The integral over one latent factor of a product of terms, one per variable, row by row."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from bayescop.arrays import Array, Indices
from bayescop.compiler.codegen import Access, compile_loop, run_loop
from bayescop.compiler.expression import exp, symbol
from bayescop.compiler.formula import aligned
from bayescop.compiler.jit import jit
from bayescop.compiler.lanes import LANES
from bayescop.quadrature import adaptive
from bayescop.quadrature.gauss import DiscretePosterior
from bayescop.quadrature.staging import Stages, Term, compile_stages, evaluate_invariant
from bayescop.threads import chunks, in_threads

_TABLE_DOUBLES = 4_000_000
_CHUNK = 75_000
_MAX_SLOTS = 509
_MAX_BLOCKS = 4096
_GROUP = np.dtype(
    [(name, "i8") for name in ("start", "count", "prepare", "tabulate", "value", "gradient")]
)


class Integrals(NamedTuple):
    """Per row: the log-integral and its estimated error.

    Attributes
    ----------
    partials
        The log-integral's derivatives, as (wrt, rows, columns).
    posterior
        The factor's distribution given each row; of no rows unless it was asked for.
    """

    value: Array
    error: Array
    partials: Array
    posterior: DiscretePosterior

    def beyond(self, tolerance: float) -> NDArray[np.bool_]:
        """Where the error is above this tolerance, or unknown."""
        return ~(self.error <= tolerance)


class _Workspace(NamedTuple):
    """Buffers whose last axes run over positions: the columns, sorted and padded by term."""

    groups: NDArray[Any]
    runs: Indices  # the group, start and length of each run of a row's values between gaps
    columns: Indices  # the column at each position
    positions: Indices  # the position of each column
    accumulate: int
    arguments: Array  # u, then the inputs
    invariant: Array
    prepared: Array  # the two curvatures, then the terms of a row
    table: Array  # the terms of blocks of nodes, by slot
    nodes: Array  # their logits and log-Jacobians
    keys: Indices  # the block in each slot
    scratch: Array  # a block's log-weights; the rescaling of the blocks before it
    partials: Array
    weighted: Array  # the sum over blocks of weight times partials


def integrate(
    terms: Sequence[Term],
    u: Array,
    inputs: Array,
    wrt: tuple[int, ...],
    tolerance: float,
    with_posterior: bool = False,
) -> Integrals:
    """For each row, the logarithm of the integral over v of exp(sum of the columns' terms).

    Parameters
    ----------
    terms
        One per column.
    u
        Logits, of shape (rows, columns). A term whose logit is NaN is left out.
    inputs
        The terms' inputs, of shape (inputs, 1 or rows, columns).
    wrt
        Where derivatives are wanted: 0 for `u`, then the inputs.
    tolerance
        The absolute error to aim at.
    with_posterior
        Whether to fill in `Integrals.posterior`.
    """
    rows, width = u.shape
    if width != len(terms) or inputs.shape[1:] not in ((1, width), (rows, width)):
        raise ValueError(
            f"Expected {len(terms)} columns and parameters for each of {rows} rows, but the data "
            f"have shape {u.shape} and the parameters {inputs.shape[1:]}."
        )
    u, inputs = (np.require(array, float, ["C", "W"]) for array in (u, inputs))
    partials = np.empty((len(wrt), rows, width))
    posterior = DiscretePosterior.zeros(rows if with_posterior else 0)
    result = Integrals(np.empty(rows), np.empty(rows), partials, posterior)
    members: dict[Term, list[int]] = {}
    for column, term in enumerate(terms):
        members.setdefault(term, []).append(column)

    def run(part: slice | Indices, split: bool) -> None:
        stages = {compile_stages(term, wrt, split): own for term, own in members.items()}
        space = _allocate(stages, len(inputs), len(wrt))
        invariant = _invariant_terms(
            stages, u[part], inputs[:, part] if inputs.shape[1] > 1 else inputs
        )
        rules = adaptive.new_rules(1, _MAX_BLOCKS)
        chosen = np.arange(rows)[part].copy()
        _integrate_rows(space, rules, chosen, u, inputs, invariant, tolerance, result)

    split = all(term.digits < 16 for term in members)
    in_threads(lambda part: run(part, split), chunks(rows, _CHUNK / width))
    extreme = np.flatnonzero(np.isnan(result.value))
    if split and extreme.size:
        run(extreme, False)
    return result


def _invariant_terms(stages: dict[Stages, list[int]], u: Array, inputs: Array) -> Array:
    """All terms' invariant terms, as (nodes, rows, columns)."""
    found = np.empty((max(len(loops.invariant) for loops in stages), *u.shape))
    for loops, own in stages.items():
        if loops.invariant and len(stages) == 1:
            return evaluate_invariant(loops.invariant, u, inputs)
        if loops.invariant:
            found[: len(loops.invariant), :, own] = evaluate_invariant(
                loops.invariant, u[:, own], inputs[..., own]
            )
    return found


def _allocate(stages: dict[Stages, list[int]], arity: int, count: int) -> _Workspace:
    """For the columns of each term, and so many partials."""
    groups = []
    columns = list[int]()
    positions = np.empty(sum(map(len, stages.values())), dtype=np.int64)
    for loops, own in stages.items():
        groups.append((len(columns), len(own), *(loop.address for loop in loops[:4])))
        positions[own] = len(columns) + np.arange(len(own))
        columns += own + own[:1] * (-len(own) % LANES)
    pitch = len(columns)
    tabulated = max(1, *(loops.tabulated for loops in stages))
    slots = int(np.clip(_TABLE_DOUBLES // (tabulated * pitch * LANES), 1, _MAX_SLOTS))
    return _Workspace(
        groups=np.array(groups, dtype=_GROUP),
        runs=np.empty((pitch, 3), dtype=np.int64),
        columns=np.array(columns, dtype=np.int64),
        positions=positions,
        accumulate=_accumulate_loop().address,
        arguments=aligned(1 + arity, pitch),
        invariant=aligned(max(len(loops.invariant) for loops in stages), pitch),
        prepared=aligned(max(loops.prepared for loops in stages), pitch),
        table=aligned(slots, tabulated, pitch, LANES),
        nodes=aligned(slots, 2, LANES),
        keys=np.full((slots, 3), -1, dtype=np.int64),
        scratch=aligned(2, LANES),
        partials=np.zeros((count, pitch, LANES)),
        weighted=aligned(count, pitch, LANES),
    )


@cache
def _accumulate_loop() -> CFunc:
    log_weight, rescale, partial, total = (symbol(f"x{index}") for index in range(4))
    return compile_loop(
        (Access.SHARED, [log_weight, rescale]),
        (Access.VECTORS, [partial]),
        (Access.VECTORS, [total]),
        (Access.WRITE, [total * rescale + exp(log_weight) * partial]),
    )


@jit
def _integrate_rows(
    space: _Workspace,
    rules: NDArray[Any],
    rows: Indices,
    u: Array,
    inputs: Array,
    invariant: Array,
    tolerance: float,
    out: Integrals,
) -> None:
    rule = rules[0]
    for number, row in enumerate(rows):
        input_row = row if inputs.shape[1] > 1 else 0
        for position, column in enumerate(space.columns):
            space.arguments[0, position] = u[row, column]
            for index in range(len(space.invariant)):
                space.invariant[index, position] = invariant[index, number, column]
            if number == 0 or inputs.shape[1] > 1:
                for index in range(len(inputs)):
                    space.arguments[1 + index, position] = inputs[index, input_row, column]
        scale = _integrate_row(space, rule, input_row, tolerance)
        out.value[row] = rule.log_integral
        out.error[row] = rule.error
        if len(out.posterior.points) and not math.isnan(scale):
            adaptive.posterior(rule, out.posterior.points[row], out.posterior.weights[row])
        for index in range(len(space.weighted)):
            for column, position in enumerate(space.positions):
                total = 0.0
                for lane in range(LANES):
                    total += space.weighted[index, position, lane]
                gap = math.isnan(u[row, column])
                out.partials[index, row, column] = 0 if gap else scale * total


@jit
def _integrate_row(space: _Workspace, rule: Any, input_row: int, tolerance: float) -> float:
    """Run the rule; return the factor that turns `space.weighted` into means."""
    _prepare(space, rule, tolerance)
    if math.isnan(rule.bend):
        rule.log_integral = rule.error = math.nan
        return math.nan
    pitch = len(space.columns)
    runs = _find_runs(space)
    terms = space.prepared.ctypes.data + 2 * space.prepared.strides[0]
    reference = 0.0
    while adaptive.advance(rule):
        block = rule.blocks[rule.slot]
        entry = _tabulate(space, rule, block, input_row)
        table = space.table.ctypes.data + entry * space.table.strides[0]
        values = rule.values[rule.slot]
        for lane in range(LANES):
            values[lane] = space.nodes[entry, 1, lane]
        differentiate = rule.final and len(space.partials) > 0
        for run in range(runs):
            group = space.groups[space.runs[run, 0]]
            start = space.runs[run, 1]
            scalars = 8 * start
            vectors = 8 * LANES * start
            loop = group.gradient if differentiate else group.value
            run_loop(
                loop, space.runs[run, 2], pitch,
                terms + scalars, table + vectors, values.ctypes.data,
                space.partials.ctypes.data + vectors,
            )  # fmt: skip
        if differentiate:
            reference = _accumulate(space, values, reference, rule.cursor == 1)
    return float(rule.step * math.exp(reference - rule.log_integral))


@jit
def _find_runs(space: _Workspace) -> int:
    """List the row's runs, and return their number."""
    count = 0
    for number in range(len(space.groups)):
        start = space.groups[number].start
        stop = start + space.groups[number].count
        for position in range(start, stop + 1):
            if position == stop or math.isnan(space.arguments[0, position]):
                if position > start:
                    space.runs[count, 0] = number
                    space.runs[count, 1] = start
                    space.runs[count, 2] = position - start
                    count += 1
                start = position + 1
    return count


@jit
def _prepare(space: _Workspace, rule: Any, tolerance: float) -> None:
    """Compute the row's own terms, and start the rule from what they say of the integrand."""
    for group in space.groups:
        offset = 8 * group.start
        run_loop(
            group.prepare, -(-group.count // LANES), len(space.columns) // LANES,
            space.arguments.ctypes.data + offset, space.prepared.ctypes.data + offset,
            space.invariant.ctypes.data + offset, 0,
        )  # fmt: skip
    reach = bend = sharpest = 0.0
    for position in space.positions:
        if math.isnan(space.arguments[0, position]):
            continue
        reach = max(reach, abs(space.arguments[0, position]))
        bend += space.prepared[0, position]
        sharpest = max(sharpest, space.prepared[1, position])
    adaptive.begin(rule, tolerance, reach, bend, sharpest)


@jit
def _tabulate(space: _Workspace, rule: Any, block: int, input_row: int) -> int:
    """The slot of the table that holds a block's terms, which are computed if they are absent."""
    entry = int((block + 37 * rule.level) % len(space.keys))
    keys = space.keys
    if keys[entry, 0] != rule.level or keys[entry, 1] != block or keys[entry, 2] != input_row:
        keys[entry, 0] = rule.level
        keys[entry, 1] = block
        keys[entry, 2] = input_row
        for lane in range(LANES):
            logit, log_jacobian = adaptive.node(rule.step, block, lane)
            space.nodes[entry, 0, lane] = logit
            space.nodes[entry, 1, lane] = log_jacobian
        for group in space.groups:
            run_loop(
                group.tabulate, group.count, len(space.columns),
                space.arguments[1:].ctypes.data + 8 * group.start, space.nodes[entry].ctypes.data,
                space.table[entry].ctypes.data + 8 * LANES * group.start, 0,
            )  # fmt: skip
    return entry


@jit
def _accumulate(space: _Workspace, values: Array, reference: float, first: bool) -> float:
    """Add a block's partials with weights exp(value - reference); return the new reference."""
    top = values[0] if first else reference
    scratch = space.scratch
    for lane in range(LANES):
        top = max(top, values[lane])
    rescale = 1.0 if first or top == reference else math.exp(reference - top)
    for lane in range(LANES):
        scratch[0, lane] = values[lane] - top
        scratch[1, lane] = rescale
    if first:
        space.weighted.fill(0.0)
    total = space.weighted.ctypes.data
    run_loop(
        space.accumulate, space.partials.size // LANES, 0,
        scratch.ctypes.data, space.partials.ctypes.data, total, total,
    )  # fmt: skip
    return float(top)
