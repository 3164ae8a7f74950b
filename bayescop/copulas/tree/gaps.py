"""The missing variables of a Markov tree, integrated out by passing messages on a lattice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayescop.arrays import Array
from bayescop.base.structure import Arguments, Density, take_rows
from bayescop.compiler.formula import evaluate_with_partials
from bayescop.families.links.link import Link
from bayescop.quadrature.adaptive import PROMISED_MULTIPLE, TOLERANCES, lattice_error, whole_lattice
from bayescop.quadrature.nodes import RowIntegrals
from bayescop.threads import chunks

_STEPS = 0.05 * 1.6 ** -np.arange(6)
_CHUNK = 1_000_000


class Edge(NamedTuple):
    """An edge on the way out from column 0. Its link has the child as its variable."""

    number: int
    parent: int
    child: int
    link: Link

    def terms(self, u: Array, v: Array, arguments: Arguments, rows: Any) -> Array:
        """The log-density, and its derivatives in u, v and every argument; rows come first."""
        shape = (-1, *[1] * (max(u.ndim, v.ndim) - 1))
        values = [a[:, self.number].reshape(shape) for a in take_rows(arguments, rows)]
        inputs: list[Any] = [u, v, *self.link.signs, *self.link.own(values)]
        wrt = (0, 1, *range(4, 4 + len(arguments)))
        return evaluate_with_partials(self.link.formulas.log_density, inputs, wrt)


def add_gaps(
    density: Density, walk: Sequence[Edge], logits: Array, arguments: Arguments, wrt: Sequence[int]
) -> None:
    """Add the edges that touch a gap. Rows that a lattice does not resolve go on to a finer one."""
    due = np.flatnonzero(np.isnan(logits).any(axis=1))
    shared = all(len(a) == 1 for a in arguments)
    for level, step in enumerate(_STEPS):
        nodes, masses = whole_lattice(step, (np.nanmax(abs(logits), initial=0) + 16) * 1.2**level)
        size = len(nodes) * (logits.shape[1] if shared else len(nodes))
        later = []
        for rows in (due[chunk] for chunk in chunks(len(due), _CHUNK / size)):
            with np.errstate(all="ignore"):
                sums = _integrate(walk, logits[rows], take_rows(arguments, rows), nodes, masses)
            done = (sums.error <= TOLERANCES[1]) | (step == _STEPS[-1])
            density.value[rows[done]] += sums.value[done]
            density.unresolved[rows[done]] = ~(
                sums.error[done] <= PROMISED_MULTIPLE * TOLERANCES[1]
            )
            for number, partial in zip(wrt, density.partials, strict=True):
                partial[rows[done]] += sums.partials[number][done]
            later.append(rows[~done])
        due = np.concatenate(later)
        if not len(due):
            return


def _integrate(
    walk: Sequence[Edge], logits: Array, arguments: Arguments, nodes: Array, masses: Array
) -> RowIntegrals:
    """Inwards for the value; then outwards, for each gap's distribution and the derivatives."""
    gaps = np.isnan(logits.T)
    count, dim = logits.shape
    heights = np.tile(np.log(masses), (dim, count, 1))
    value = np.zeros(count)
    singles = []
    doubles = {}
    roots = gaps.copy()
    for edge in reversed(walk):
        for side, (gap, known) in enumerate([(edge.parent, edge.child), (edge.child, edge.parent)]):
            rows = np.flatnonzero(gaps[gap] & ~gaps[known])
            if rows.size:
                ends = [logits[rows, known, None], nodes[None]][:: 1 - 2 * side]
                terms = edge.terms(ends[0], ends[1], arguments, rows)
                heights[gap, rows] += terms[0]
                singles.append((edge.number, gap, known, rows, terms[[1 + side]], terms[3:]))
        rows = np.flatnonzero(gaps[edge.parent] & gaps[edge.child])
        if rows.size:
            terms = edge.terms(nodes[None, :, None], nodes[None, None], arguments, rows)
            kernel = np.exp(terms[0]) + 1e-200
            below = softmax(heights[edge.child, rows], axis=1)
            message = (below[:, None] @ kernel)[:, 0]
            value[rows] += logsumexp(heights[edge.child, rows], axis=1)
            heights[edge.parent, rows] += np.log(message)
            roots[edge.child, rows] = False
            doubles[edge] = rows, below, kernel, message, terms[3:]
    value += (logsumexp(heights, axis=2) * roots).sum(axis=0)

    shares = softmax(heights, axis=2)
    partials = np.zeros((1 + len(arguments), count, dim))
    for edge in filter(doubles.__contains__, walk):
        rows, below, kernel, message, slopes = doubles[edge]
        returns = (shares[edge.parent, rows] / message)[..., None]
        shares[edge.child, rows] = below * (kernel @ returns)[..., 0]
        partials[1:, rows, edge.number] = (below * (kernel * slopes @ returns)[..., 0]).sum(axis=2)
    for number, gap, known, rows, in_known, slopes in singles:
        partials[:1, rows, known] += (shares[gap, rows] * in_known).sum(axis=2)
        partials[1:, rows, number] = (shares[gap, rows] * slopes).sum(axis=2)
    error = (lattice_error(shares) * gaps).sum(axis=0)
    return RowIntegrals(value, error, [partials[0], *partials[1:, :, :-1]])
