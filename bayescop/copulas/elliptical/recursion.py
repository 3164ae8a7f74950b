"""The loops of a score-driven elliptical factor copula: forwards for its path, and back again.

Loadings here are free ones, l_j = L_j / sqrt(uniqueness), which may take any value. With
e_j = sqrt(1 + |l_j|^2), the correlations are those of I + l l', scaled by e.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array, Indices
from bayescop.compiler.jit import jit
from bayescop.copulas.elliptical.mixing import over_scale, skewed_moments
from bayescop.copulas.elliptical.shock_law import over_shock

#: Second derivatives along one direction are central differences of this step, good to ten digits.
_STEP = 1e-5


class Model(NamedTuple):
    """What stays the same in all rows. An infinite `nu` is the Gaussian copula."""

    loadings: Array
    #: 1 for the loadings that move, and else 0.
    moving: Array
    numbers: Indices
    sizes: Array
    nu: float
    leans: Array
    skew: float
    #: The components of a common shock. With none, the shock is skew W.
    law: Array
    reaction: float
    persistence: float


class Workspace(NamedTuple):
    """Arrays for one row. `in_loadings`, `in_x` and `in_leans` hold its last derivatives."""

    loadings: Array
    in_loadings: Array
    in_x: Array
    in_leans: Array
    inverse: Array
    means: Array
    by_variable: Array
    by_group: Array
    adjoint: Array
    direction: Array

    @classmethod
    def of(cls, dim: int, factors: int) -> "Workspace":
        """Zeros."""
        own = dim, factors
        shapes: tuple[Any, ...] = (
            own,
            own,
            dim,
            dim,
            (factors, factors),
            (4, factors),
            (3, dim),
            own,
            own,
            own,
        )
        return cls(*map(np.zeros, shapes))


@jit
def _invert(matrix: Array) -> float:
    """In place, by sweeping each pivot. It returns the log-determinant."""
    log_det = 0.0
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        log_det += math.log(pivot)
        matrix[k, k] = 1.0
        for b in range(len(matrix)):
            matrix[k, b] /= pivot
        for a in range(len(matrix)):
            if a != k:
                factor = matrix[a, k]
                matrix[a, k] = 0.0
                for b in range(len(matrix)):
                    matrix[a, b] -= factor * matrix[k, b]
    return log_det


@jit
def _row(x: Array, model: Model, work: Workspace) -> tuple[float, float, float, float]:
    """The log-density of x without its constant, and its slopes in nu, the skew and the tail."""
    loadings, inverse, means, leans = work.loadings, work.inverse, work.means, model.leans
    scales, rest_x, rest_one = work.by_variable[0], work.by_variable[1], work.by_variable[2]
    dim, factors = loadings.shape
    for a in range(factors):
        means[0, a] = means[1, a] = means[2, a] = means[3, a] = 0.0
        for b in range(factors):
            inverse[a, b] = a == b
    count = log_scales = 0.0
    product = 1.0
    for j in range(dim):
        scales[j] = 0.0
        if not math.isnan(x[j]):
            square = 1.0
            for a in range(factors):
                square += loadings[j, a] ** 2
            scales[j] = math.sqrt(square)
            count += 1
            product *= scales[j]
            if product > 1e100:
                log_scales += math.log(product)
                product = 1.0
            for a in range(factors):
                own = loadings[j, a]
                if own != 0:
                    means[2, a] += own * scales[j] * x[j]
                    means[3, a] += own * scales[j] * leans[j]
                    for b in range(factors):
                        inverse[a, b] += own * loadings[j, b]
    value = log_scales + math.log(product) - _invert(inverse) / 2
    for a in range(factors):
        for b in range(factors):
            means[0, a] += inverse[a, b] * means[2, b]
            means[1, a] += inverse[a, b] * means[3, b]
    form = cross = 0.0
    ones = 1e-300
    for j in range(dim):
        if scales[j]:
            rest_x[j], rest_one[j] = scales[j] * x[j], scales[j] * leans[j]
            for a in range(factors):
                rest_x[j] -= loadings[j, a] * means[0, a]
                rest_one[j] -= loadings[j, a] * means[1, a]
            form += scales[j] * x[j] * rest_x[j]
            cross += scales[j] * leans[j] * rest_x[j]
            ones += scales[j] * leans[j] * rest_one[j]
    left, multiple = max(form - cross**2 / ones, 0), cross / ones
    found = -form / 2, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    if model.law.size:
        found = over_shock(model.nu, count, left, ones, multiple, model.law)
    elif not math.isinf(model.nu):
        scale = over_scale(model.nu, count, left, ones, multiple, model.skew)
        found = skewed_moments(scale, ones, multiple, model.skew)
    log_kernel, precision, log_precision, shift, spread, in_skew, in_tail = found
    for j in range(dim):
        work.in_x[j] = work.in_leans[j] = 0.0
        for a in range(factors):
            work.in_loadings[j, a] = 0.0
        if scales[j]:
            first = precision * (rest_x[j] - shift * rest_one[j])
            second = spread * rest_one[j] - shift * first
            own_weight = (1 / scales[j] - first * x[j] - second * leans[j]) / scales[j]
            work.in_x[j], work.in_leans[j] = -first * scales[j], -second * scales[j]
            for a in range(factors):
                work.in_loadings[j, a] = first * means[0, a] + second * means[1, a]
            for a in range(factors):
                own = loadings[j, a]
                if own != 0:
                    work.in_loadings[j, a] += own_weight * own
                    for b in range(factors):
                        work.in_loadings[j, b] -= own * inverse[a, b]
    return value + log_kernel, (log_precision - precision) / 2, in_skew, in_tail


@jit
def _average(values: Array, model: Model, work: Workspace, out: Array) -> None:
    """Within groups, of the entries that move."""
    dim, factors = values.shape
    for group in range(len(model.sizes)):
        for a in range(factors):
            work.by_group[group, a] = 0.0
    for j in range(dim):
        for a in range(factors):
            work.by_group[model.numbers[j], a] += model.moving[j, a] * values[j, a]
    for j in range(dim):
        group = model.numbers[j]
        for a in range(factors):
            out[j, a] = model.moving[j, a] * work.by_group[group, a] * (1 / model.sizes[group])


@jit
def _place(model: Model, state: Array, along: float, work: Workspace) -> None:
    for j in range(len(state)):
        for a in range(state.shape[1]):
            work.loadings[j, a] = model.loadings[j, a] + state[j, a] + along * work.direction[j, a]


@jit
def row_slopes(x: Array, states: Array, model: Model, work: Workspace, out: Array) -> None:
    """Each row's averaged slope in its own state."""
    for row in range(len(x)):
        _place(model, states[row], 0.0, work)
        _row(x[row], model, work)
        _average(work.in_loadings, model, work, out[row])


@jit
def run_forwards(x: Array, model: Model, work: Workspace, states: Array, values: Array) -> None:
    """Fill in the states after the first, and each row's value."""
    for row in range(len(x)):
        state, after = states[row], states[row + 1]
        _place(model, state, 0.0, work)
        values[row] = _row(x[row], model, work)[0]
        _average(work.in_loadings, model, work, after)
        for j in range(len(state)):
            for a in range(state.shape[1]):
                after[j, a] = model.persistence * state[j, a] + model.reaction * after[j, a]


@jit
def run_backwards(
    x: Array,
    model: Model,
    work: Workspace,
    states: Array,
    row_weights: Array,
    in_loadings: Array,
    in_x: Array,
    in_leans: Array,
    in_scalars: Array,
) -> None:
    """Add each row's share of the derivatives.

    The scalars are nu, the skew, the tail, the reaction and the persistence. The adjoint is the
    slope of all later rows' weighted log-densities in the next state. A row moves that state by its
    own slope, so it adds its second derivatives along the adjoint.
    """
    adjoint, direction = work.adjoint, work.direction
    dim, factors = adjoint.shape
    for row in range(len(x) - 1, -1, -1):
        _average(adjoint, model, work, direction)
        largest = 1e-3
        for j in range(dim):
            for a in range(factors):
                largest = max(largest, abs(direction[j, a]))
                in_scalars[4, row] += adjoint[j, a] * states[row, j, a]
        for step in (_STEP / largest, -_STEP / largest):
            _place(model, states[row], step, work)
            _, in_nu, in_skew, in_tail = _row(x[row], model, work)
            weight = (row_weights[row] + model.reaction / step) / 2
            in_scalars[0, row] += weight * in_nu
            in_scalars[1, row] += weight * in_skew
            in_scalars[2, row] += weight * in_tail
            in_reaction = 0.0
            for j in range(dim):
                in_x[row, j] += weight * work.in_x[j]
                in_leans[row, j] += weight * work.in_leans[j]
                for a in range(factors):
                    in_loadings[row, j, a] += weight * work.in_loadings[j, a]
                    in_reaction += direction[j, a] * work.in_loadings[j, a]
            in_scalars[3, row] += in_reaction / 2
        for j in range(dim):
            for a in range(factors):
                adjoint[j, a] = model.persistence * adjoint[j, a] + in_loadings[row, j, a]
