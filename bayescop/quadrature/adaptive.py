"""An adaptive rule for the integral of exp(g(v)) over (0, 1), where g may have narrow peaks.

With logit v = pi sinh t, the rule is the midpoint sum on a lattice in t (Takahasi and Mori,
1974). Lattices come in levels of decreasing step and are cut into blocks of `LANES` nodes, the
same for every row, so that terms in v alone can be tabulated. A row's integral starts from a
coarse scan, then keeps only the blocks that can hold mass at each finer level.

The rule is a state machine, so that it knows nothing of the integrand::

    begin(rule, ...)
    while advance(rule):
        rule.values[rule.slot] = g + log_jacobian, at the nodes of rule.blocks[rule.slot]

Nothing is remembered from one integral to the next.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from bayescop.compiler.jit import jit
from bayescop.compiler.lanes import LANES

#: The error that a rule aims at in each row's log-density, for a single and a double integral.
TOLERANCES = {1: 1e-6, 2: 2e-5}
#: The error promised, beyond which users are warned, is this many times as large.
PROMISED_MULTIPLE = 10


_MAX_LEVEL = 72
_SCAN_STEP = 0.44
_LEVELS_PER_HALVING = 3
_LEVEL_STEPS = _SCAN_STEP * 2.0 ** (-np.arange(_MAX_LEVEL + 1) / _LEVELS_PER_HALVING)
_T_LIMIT = 14.0

_FIELDS = [
    ("drop", "f8"),  # how far below its top, in nats, the integrand may be left out
    ("tolerance", "f8"),
    ("bend", "f8"),  # the largest -g'' that the integrand can have
    ("safe_step", "f8"),  # resolves the sharpest single term
    ("level", "i8"),
    ("step", "f8"),
    ("final", "i8"),  # whether this level is expected to be the last
    ("count", "i8"),
    ("cursor", "i8"),  # how many of the blocks were handed out
    ("top", "f8"),
    ("slot", "i8"),  # the one handed out last
    ("log_integral", "f8"),
    ("error", "f8"),
]
Rule = Any

_FIRST_NODE = (1 - LANES) / 2  # Block 0 is centred, so that it alone scans most rows.
#: The error is judged from the Fourier transform at this angle a node, raised to this power.
_ANGLE = 0.75 * np.pi
_POWER = 2 * np.pi / _ANGLE
_PHASES = np.exp(1j * _ANGLE * np.arange(LANES))


def new_rules(count: int, capacity: int) -> NDArray[Any]:
    """Room for this many integrals, each of at most `capacity` blocks a level."""
    lists = [(name, "i8", capacity) for name in ("blocks", "proposed")]
    return np.empty(count, [*_FIELDS, *lists, ("values", "f8", (capacity, LANES))])


@register_jitable
def logit_at(t: Any) -> Any:
    """The factor's logit at a value of t."""
    return np.pi * np.sinh(t)


#: The logits at which the scan's blocks end, from block 0 outwards.
_SCAN_REACHES = logit_at(np.arange(0.5, _T_LIMIT / (LANES * _SCAN_STEP)) * LANES * _SCAN_STEP)


@register_jitable
def t_at(logit: Any) -> Any:
    """The inverse of `logit_at`."""
    return np.arcsinh(logit / np.pi)


@register_jitable
def safe_step(curvature: Any, tolerance: float) -> Any:
    """The step in t that resolves a feature of this curvature."""
    return 11.0 / (-np.log(tolerance) * np.sqrt(curvature))


@jit
def level_step(level: int) -> float:
    """The distance between nodes, in t."""
    return float(_LEVEL_STEPS[level])


@jit
def node(step: float, block: int, lane: int) -> tuple[float, float]:
    """A node's logit v, and the logarithm of dv / dt there."""
    logit = logit_at((block * LANES + lane + _FIRST_NODE) * step)
    log_density = -abs(logit) - 2 * math.log1p(math.exp(-abs(logit)))
    return logit, log_density + 0.5 * math.log(math.pi**2 + logit**2)


@jit
def begin(rule: Rule, tolerance: float, reach: float, bend: float, sharpest: float) -> None:
    """Start an integral.

    Parameters
    ----------
    tolerance
        The relative error to aim at.
    reach
        How far from zero, in logits, the terms of g have their features.
    bend, sharpest
        In t, the sum of the terms' curvatures at their peaks, and the sharpest feature's.
    """
    rule.tolerance = tolerance
    rule.drop = -math.log(tolerance) + 0.5 * math.log(max(1.0, bend / (2 * math.pi)))
    rule.bend = bend
    rule.safe_step = safe_step(max(sharpest, 4.0), tolerance)
    last = 0
    while last < len(_SCAN_REACHES) and reach >= _SCAN_REACHES[last]:
        last += 1
    for slot in range(2 * last + 1):
        rule.proposed[slot] = slot - last
    _enter(rule, 0, 2 * last + 1, False)


@jit
def advance(rule: Rule) -> bool:
    """Choose the `slot` to evaluate next; False once `log_integral` and `error` are set.

    A `cursor` of 1 marks the first block of a level.
    """
    if rule.cursor > 0:
        for lane in range(LANES):
            rule.top = max(rule.top, rule.values[rule.slot, lane])
    if rule.cursor == rule.count:
        slot = _widen(rule)
        if slot >= 0:
            rule.slot = slot
            rule.cursor = rule.count
            return True
        if not _refine(rule):
            return False
    rule.slot = rule.cursor
    rule.cursor += 1
    return True


@jit
def _enter(rule: Rule, level: int, count: int, final: bool) -> None:
    rule.level = level
    rule.step = level_step(level)
    rule.final = final
    rule.count = count
    rule.cursor = 0
    rule.top = -math.inf
    for slot in range(count):
        rule.blocks[slot] = rule.proposed[slot]


@jit
def _joined(rule: Rule, slot: int) -> bool:
    """Whether the blocks in this slot and the next are neighbours."""
    return bool(0 <= slot < rule.count - 1 and rule.blocks[slot] + 1 == rule.blocks[slot + 1])


@jit
def _value(rule: Rule, slot: int, lane: int) -> float:
    """The value at a lane that may lie in a neighbouring block; NaN if that is absent."""
    if 0 <= lane < LANES:
        return float(rule.values[slot, lane])
    if not _joined(rule, slot - (lane < 0)):
        return math.nan
    return float(rule.values[slot + lane // LANES, lane % LANES])


@jit
def _concavity(rule: Rule, slot: int, lane: int) -> float:
    """Minus the second difference at a node, or 0 where that is negative or unknown."""
    around = _value(rule, slot, lane - 1) + _value(rule, slot, lane + 1)
    concavity = 2 * _value(rule, slot, lane) - around
    return concavity if concavity > 0 else 0.0


@jit
def _open_end(rule: Rule) -> tuple[int, int]:
    """The slot and direction of an end beyond which there may be mass; direction 0 if none."""
    for slot in range(rule.count):
        for direction, lane in ((-1, 0), (1, LANES - 1)):
            if not _joined(rule, slot - (direction < 0)):
                end = rule.values[slot, lane]
                rising = rule.level == 0 and end > rule.values[slot, lane - direction]
                if rising or (rule.level > 0 and end > rule.top - rule.drop + 1):
                    return slot, direction
    return 0, 0


@jit
def _widen(rule: Rule) -> int:
    """Insert the block beyond an open end and return its slot; -1 if there is none to add."""
    slot, direction = _open_end(rule)
    block = rule.blocks[slot] + direction
    if (
        direction == 0
        or rule.count == len(rule.blocks)
        or abs(block) * LANES * rule.step > _T_LIMIT
    ):
        return -1
    slot += direction > 0
    for moved in range(rule.count, slot, -1):
        rule.blocks[moved] = rule.blocks[moved - 1]
        for lane in range(LANES):
            rule.values[moved, lane] = rule.values[moved - 1, lane]
    rule.blocks[slot] = block
    rule.count += 1
    return slot


@jit
def _refine(rule: Rule) -> bool:
    """Move on to the next level, unless this one is the last."""
    if rule.final:
        _sum_up(rule)
        if not rule.error > rule.tolerance:
            return False
    wanted = min(rule.safe_step, _step_for_peak(rule))
    levels = max(1, math.ceil(_LEVELS_PER_HALVING * math.log2(rule.step / wanted)))
    final = levels <= 4 * _LEVELS_PER_HALVING
    level = rule.level + (levels if final else 2 * _LEVELS_PER_HALVING)
    count = _propose(rule, LANES * level_step(level)) if level <= _MAX_LEVEL else 0
    if count > 0:
        _enter(rule, level, count, final)
    elif rule.final:
        return False
    else:  # No finer level is within reach: repeat this one as the last.
        rule.final = True
        rule.cursor = 0
    return True


@jit
def _step_for_peak(rule: Rule) -> float:
    """The step that would do if the integrand were a normal curve as narrow as its top."""
    concavity = 1e-3
    for slot in range(rule.count):
        for lane in range(LANES):
            if rule.values[slot, lane] > rule.top - 2:
                concavity = max(concavity, _concavity(rule, slot, lane))
    return float(2.45 * rule.step / math.sqrt(-math.log(rule.tolerance) * min(concavity, 1e6)))


@jit
def _propose(rule: Rule, width: float) -> int:
    """List the blocks of this width that may hold mass; return their number, 0 if too many.

    Between two nodes, g lies below its chord plus a parabola as curved as g can be.
    """
    count = 0
    floor = rule.top - rule.drop
    for slot in range(rule.count):
        for lane in range(LANES):
            left = rule.values[slot, lane]
            right = _value(rule, slot, lane + 1)
            bulge = 0.5 * rule.bend * rule.step**2 + 1e-6
            if _value(rule, slot, lane - 1) <= left and _value(rule, slot, lane + 2) <= right:
                # Both neighbours are lower, so this cell may hide the tip of a kink.
                bulge = max(bulge, _concavity(rule, slot, lane) + _concavity(rule, slot, lane + 1))
            apex = 0.5 + (right - left) / (2 * bulge)
            squared = apex * apex + (left - floor) / bulge
            if not squared > 0:
                continue
            start = max(apex - math.sqrt(squared), 0.0)
            stop = min(apex + math.sqrt(squared), 1.0)
            if start > stop:
                continue
            origin = rule.blocks[slot] * LANES + lane + _FIRST_NODE
            first = math.floor((origin + start) * rule.step / width + 0.5)
            if count > 0:
                first = max(first, rule.proposed[count - 1] + 1)
            last = math.floor((origin + stop) * rule.step / width + 0.5)
            for block in range(first, last + 1):
                if count == len(rule.blocks):
                    return 0
                rule.proposed[count] = block
                count += 1
    return count


@jit
def _sum_up(rule: Rule) -> None:
    """Sum the level, and estimate the error.

    The error of a lattice sum is the integrand's Fourier transform at the lattice's frequency.
    It is extrapolated, as if it decayed only exponentially, from 3/8 and 1/2 of that frequency.
    Separate runs of blocks are transformed apart, so that two peaks cannot cancel.
    """
    total = slow = fast = alternating = 0.0
    wave = 0j
    for slot in range(rule.count):
        for lane in range(LANES):
            log_weight = rule.values[slot, lane] - rule.top
            weight = 0.0 if log_weight < -2 * rule.drop else math.exp(log_weight)
            total += weight
            wave += weight * _PHASES[lane]
            alternating = weight - alternating
        if not _joined(rule, slot):
            slow = slow + math.sqrt(wave.real**2 + wave.imag**2)
            fast = fast + abs(alternating)
            wave = 0j
            alternating = 0.0
    rule.log_integral = rule.top + math.log(total * rule.step)
    rule.error = max((slow / total) ** _POWER, (fast / total) ** 2)
    if rule.step > rule.safe_step * (1 + 1e-9) or _open_end(rule)[1] != 0:
        rule.error = math.inf


@jit
def posterior(rule: Rule, points: NDArray[Any], weights: NDArray[Any]) -> None:
    """Add a finished integrand's nodes, in t, and their shares of it to arrays of zeros.

    If there are more nodes than places, neighbours are merged at their mean.
    """
    merged = -(-rule.count * LANES // len(points))
    for slot in range(rule.count):
        for lane in range(LANES):
            share = rule.step * math.exp(rule.values[slot, lane] - rule.log_integral)
            place = (slot * LANES + lane) // merged
            points[place] += share * (rule.blocks[slot] * LANES + lane + _FIRST_NODE) * rule.step
            weights[place] += share
    for place in range(len(points)):
        points[place] /= weights[place] + 1e-300


def whole_lattice(step: float, reach: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The logits and masses of the blocks of nodes that cover the logits within `reach`."""
    count = LANES * math.ceil(2 * t_at(reach) / (step * LANES))
    table = [node(step, 0, lane - (count - LANES) // 2) for lane in range(count)]
    logits, log_jacobians = np.array(table).T
    return logits, step * np.exp(log_jacobians)


def lattice_error(shares: NDArray[Any]) -> NDArray[Any]:
    """The error estimate of `_sum_up`, for shares of whole lattices along the last axis.

    A share at either end counts as mass left out.
    """
    angles = np.arange(shares.shape[-1]) * _ANGLE
    wave = np.hypot(shares @ np.cos(angles), shares @ np.sin(angles))
    return np.asarray(wave**_POWER + shares[..., 0] + shares[..., -1])
