"""Fixed rules on (0, 1) for integrands whose jumps are known."""

import numpy as np
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.quadrature.adaptive import logit_at
from bayescop.quadrature.nodes import Integrand, Nodes, RowIntegrals


def unit_nodes(step: float) -> tuple[Array, Array]:
    """Logits and weights of the tanh-sinh rule on (0, 1), which crowds its nodes at both ends."""
    t = step * np.arange(-int(2.9 / step), int(2.9 / step) + 1)
    logits = logit_at(t)
    weights = np.cosh(t) * expit(logits) * expit(-logits)
    return logits, weights / weights.sum()


def piece_nodes(cuts: Array, step: float) -> tuple[Array, Array]:
    """That rule on each piece between cuts, which rise from 0 to 1 along their last axis."""
    nodes, masses = unit_nodes(step)
    widths = np.diff(cuts)[..., None]
    shape = (*cuts.shape[:-1], -1)
    points = np.clip(cuts[..., :-1, None] + widths * expit(nodes), 1e-300, 1 - 1e-16)
    return logit(points).reshape(shape), (widths * masses).reshape(shape)


def integrate_pieces(integrand: Integrand, jumps: Array) -> RowIntegrals:
    """Each row's integral, without derivatives, from the logits at which its integrand jumps."""
    cuts = np.pad(np.sort(expit(jumps)), ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    logits, masses = piece_nodes(cuts, 0.1)
    rows = np.repeat(np.arange(len(jumps)), logits.shape[1])
    log_integrand = integrand(Nodes(rows, logits.reshape(-1, 1)), False).value.reshape(masses.shape)
    return RowIntegrals(
        np.log((np.exp(log_integrand) * masses).sum(axis=1)), np.zeros(len(jumps)), []
    )


def decay_nodes(fastest: Array | float, slowest: Array | float, step: float) -> tuple[Array, Array]:
    """Nodes and weights on (0, inf) for sums of exp(-rate s), with rates between these two.

    It is the trapezoid rule in log s, whose nodes thin out doubly exponentially towards zero.
    """
    t = np.arange(-3.2, np.log(28 * np.max(np.divide(fastest, slowest))) + step, step)
    nodes = np.exp(t - np.exp(-t)) / fastest
    return nodes, step * nodes * (1 + np.exp(-t))
