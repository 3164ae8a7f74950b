"""The missing variables of a Markov tree, integrated out by passing messages on a lattice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayescop.copulas.one_factor import MARGIN, TOLERANCES
from bayescop.core.structure import Arguments, Density, take_rows
from bayescop.families.link import Link
from bayescop.kernels.formula import Array, evaluate_with_partials
from bayescop.kernels.nodes import Sums
from bayescop.kernels.quadrature import lattice_error, whole_lattice
from bayescop.kernels.threads import chunks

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
    due, shared = np.flatnonzero(np.isnan(logits).any(axis=1)), all(len(a) == 1 for a in arguments)
    for level, step in enumerate(_STEPS):
        nodes, masses = whole_lattice(step, (np.nanmax(abs(logits), initial=0) + 16) * 1.2**level)
        size, later = len(nodes) * (logits.shape[1] if shared else len(nodes)), []
        for rows in (due[chunk] for chunk in chunks(len(due), _CHUNK / size)):
            with np.errstate(all="ignore"):
                sums = _integrate(walk, logits[rows], take_rows(arguments, rows), nodes, masses)
            done = (sums.error <= TOLERANCES[1]) | (step == _STEPS[-1])
            density.value[rows[done]] += sums.value[done]
            density.unresolved[rows[done]] = ~(sums.error[done] <= MARGIN * TOLERANCES[1])
            for number, partial in zip(wrt, density.partials, strict=True):
                partial[rows[done]] += sums.partials[number][done]
            later.append(rows[~done])
        if not len(due := np.concatenate(later)):
            return


def _integrate(
    walk: Sequence[Edge], logits: Array, arguments: Arguments, nodes: Array, masses: Array
) -> Sums:
    """Inwards for the value; then outwards, for each gap's distribution and the derivatives."""
    gaps, (count, dim) = np.isnan(logits.T), logits.shape
    heights, value = np.tile(np.log(masses), (dim, count, 1)), np.zeros(count)
    singles, doubles, roots = [], {}, gaps.copy()
    for edge in reversed(walk):
        for side, (gap, known) in enumerate([(edge.parent, edge.child), (edge.child, edge.parent)]):
            if (rows := np.flatnonzero(gaps[gap] & ~gaps[known])).size:
                ends = [logits[rows, known, None], nodes[None]][:: 1 - 2 * side]
                terms = edge.terms(ends[0], ends[1], arguments, rows)
                heights[gap, rows] += terms[0]
                singles.append((edge.number, gap, known, rows, terms[[1 + side]], terms[3:]))
        if (rows := np.flatnonzero(gaps[edge.parent] & gaps[edge.child])).size:
            terms = edge.terms(nodes[None, :, None], nodes[None, None], arguments, rows)
            kernel, below = np.exp(terms[0]) + 1e-200, softmax(heights[edge.child, rows], axis=1)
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
    return Sums(value, error, [partials[0], *partials[1:, :, :-1]])
