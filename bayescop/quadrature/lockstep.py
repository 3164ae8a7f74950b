"""Run the adaptive rule on many rows together, so that the integrand may be NumPy code."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescop.arrays import Array, Indices
from bayescop.compiler.jit import jit
from bayescop.compiler.lanes import LANES
from bayescop.quadrature import adaptive
from bayescop.quadrature.gauss import DiscretePosterior
from bayescop.quadrature.lattice import Lattice
from bayescop.quadrature.nodes import Integrand, Nodes, RowIntegrals, add_partials

_MAX_BLOCKS = 256
_LEVELS = 128  # More than there are, so that a block and its level pack into one key.


def integrate_together(
    integrand: Integrand,
    reach: Array,
    bend: Array,
    sharpest: Array,
    tolerance: float,
    with_posterior: bool = False,
) -> RowIntegrals:
    """Each row's integral over one factor; the arrays are as in `adaptive.begin`."""
    count = len(reach)
    rules = adaptive.new_rules(count, _MAX_BLOCKS)
    waiting = np.empty(count, np.int64)
    _begin(rules, waiting, tolerance, reach, bend, sharpest)
    finals = []
    while waiting.any():
        rows = np.repeat(np.arange(count), waiting)
        slots = np.arange(len(rows)) + (rules["slot"] + waiting - np.cumsum(waiting))[rows]
        levels = rules["level"][rows]
        keys = rules["blocks"][rows, slots] * _LEVELS + levels
        for final in np.unique(rules["final"][rows]):
            chosen = rules["final"][rows] == final
            nodes, log_jacobians = _nodes(rows[chosen], keys[chosen])
            log_integrand = integrand(nodes, bool(final))
            values = np.fmax(log_integrand.value + log_jacobians, -1e300)
            rules["values"][rows[chosen], slots[chosen]] = values.reshape(-1, LANES)
            if final:
                finals.append((nodes.rows, np.repeat(levels[chosen], LANES), values, log_integrand))
        _advance(rules, waiting)

    value = rules["log_integral"].copy()
    error = rules["error"].copy()
    partials = list[Array]()
    for rows, levels, values, log_integrand in finals:
        shares = np.where(levels == rules["level"][rows], values - value[rows], -np.inf)
        weights = np.exp(shares) * rules["step"][rows]
        error += np.bincount(rows, weights * log_integrand.unresolved, count)
        partials = add_partials(partials, log_integrand.pullback(weights))
    posterior = DiscretePosterior.zeros(count if with_posterior else 0)
    _posteriors(rules, posterior)
    return RowIntegrals(value, error, partials, posterior.rule if with_posterior else None)


def _nodes(rows: Indices, keys: Indices) -> tuple[Nodes, Array]:
    distinct, blocks = np.unique(keys, return_inverse=True)
    logits, log_jacobians = table = np.empty((2, len(distinct), LANES))
    _place(distinct, table)
    nodes = Nodes(
        np.repeat(rows, LANES), logits[blocks].reshape(-1, 1), Lattice(logits, rows, blocks)
    )
    return nodes, log_jacobians[blocks].ravel()


@jit
def _place(keys: Indices, table: Array) -> None:
    for index, key in enumerate(keys):
        step = adaptive.level_step(key % _LEVELS)
        for lane in range(LANES):
            logit, log_jacobian = adaptive.node(step, key // _LEVELS, lane)
            table[0, index, lane] = logit
            table[1, index, lane] = log_jacobian


@jit
def _begin(
    rules: NDArray[Any],
    waiting: Indices,
    tolerance: float,
    reach: Array,
    bend: Array,
    sharpest: Array,
) -> None:
    for row in range(len(rules)):
        adaptive.begin(rules[row], tolerance, reach[row], bend[row], sharpest[row])
        rules[row].log_integral = math.nan
        waiting[row] = 1
    _advance(rules, waiting)


@jit
def _advance(rules: NDArray[Any], waiting: Indices) -> None:
    """Step past the blocks just evaluated; count those, from `slot` on, that are wanted next."""
    for row in range(len(rules)):
        rule = rules[row]
        going = False
        for _ in range(waiting[row]):
            going = adaptive.advance(rule)
        waiting[row] = rule.count - rule.cursor + 1 if going else 0


@jit
def _posteriors(rules: NDArray[Any], out: DiscretePosterior) -> None:
    for row in range(len(out.points)):
        adaptive.posterior(rules[row], out.points[row], out.weights[row])
