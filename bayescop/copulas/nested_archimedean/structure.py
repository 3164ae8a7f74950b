"""The structure of a nested Archimedean copula of any depth (Hofert and Pham, 2013).

The nodes of a tree each have a theta. A node's sum s adds its own variables' generators and, for
each child, h(s_child), where psi(h(s)) is the child's psi(s). The copula is the root's psi(s).

Differentiating in a node's variables gives a sum of derivatives in its s, with positive weights.
Faa di Bruno's formula turns those into weights of derivatives in the parent's s, and the weights of
siblings are convolved.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp

from bayescop.arrays import Array, Mask
from bayescop.base.parts import locate
from bayescop.base.structure import ArgumentIndex, Arguments, Density, Part, Traits, exact_density
from bayescop.copulas.nested_archimedean.frailties import group_frailty
from bayescop.copulas.nested_archimedean.two_levels import log_convolve, two_level_density
from bayescop.families.clayton import Clayton
from bayescop.families.gumbel import Gumbel
from bayescop.families.multivariate.archimedean import (
    Archimedean,
    GeneratorSums,
    log_derivatives,
    log_generators,
)

_STEP = 1e-5


@dataclass(frozen=True)
class Tree:
    """Each node's own variables, and its parent, which comes before it. The root is first."""

    members: tuple[tuple[int, ...], ...]
    parents: tuple[int, ...]

    @cached_property
    def within(self) -> Mask:
        """Whether the node of each row is that of each column, or lies inside it."""
        within = np.eye(len(self.parents), dtype=bool)
        for node, parent in enumerate(self.parents[1:], 1):
            within[node] |= within[parent]
        return within

    @cached_property
    def nodes(self) -> list[int]:
        """Each variable's."""
        found = {column: node for node, own in enumerate(self.members) for column in own}
        return [found[column] for column in range(len(found))]

    def meeting(self, column: int) -> list[int]:
        """The innermost node that holds both this variable and each other one."""
        shared = self.within[self.nodes] & self.within[self.nodes[column]]
        return (shared * np.arange(len(self.parents))).argmax(axis=1).tolist()


def _log_bell(log_child: Array, log_parent: Array) -> Array:
    """log B(n, k) as (rows, n, k), from log |psi^(n)| of a child at s and of its parent at h(s).

    The child's n-th derivative is the sum over k of B(n, k) times the parent's k-th. So the Taylor
    coefficients of h follow one after another. All are scaled to stay near 1.
    """
    rows, size = log_child.shape
    orders = np.arange(1, size + 1)
    log_factorials = gammaln(orders + 1)
    log_first = log_child[:, :1]
    log_rate = (log_child[:, -1:] - log_factorials[-1] - log_first) / max(size - 1, 1)
    log_slope = log_first - log_parent[:, :1]
    child = np.exp(log_child - log_factorials - log_first - (orders - 1) * log_rate).T
    log_ratio = (orders - 1) * (log_slope - log_rate)
    parent = np.exp(log_parent - log_factorials - log_parent[:, :1] + log_ratio).T
    powers = np.zeros((size, size, rows))  # The coefficient of order n in the k-th power.
    for n in range(size):
        powers[n, 1 : n + 1] = np.einsum("mr,mkr->kr", powers[:n, 0], powers[:n, :n][::-1])
        powers[n, 0] = np.maximum(child[n] - (parent * powers[n]).sum(axis=0), 0)
    with np.errstate(divide="ignore"):
        log_powers = np.log(powers.transpose(2, 0, 1))
    by_n = log_factorials + orders * log_rate
    by_k = orders * (log_slope - log_rate) - log_factorials
    return np.asarray(log_powers + by_n[..., None] + by_k[:, None])


@dataclass(frozen=True)
class NestedArchimedean(Archimedean):
    """The arguments are the root's theta, and one theta for each other node."""

    tree: Tree

    def _traits(self) -> Traits:
        return replace(
            super()._traits(),
            entry_cost=0 if self._has_closed_form else 300 * len(self.tree.parents),
        )

    @property
    def _has_closed_form(self) -> bool:
        is_flat = not any(self.tree.parents) and not self.tree.members[0]
        return is_flat and self.family in (Clayton, Gumbel)

    def admissible(self, arguments: Arguments) -> Mask:
        thetas = _of_nodes(arguments)
        is_ordered = (thetas >= thetas[:, self.tree.parents]) & (thetas < np.inf)
        return np.asarray((self.link.admits(arguments[:1]) & is_ordered).all(axis=1))

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        return [_of_nodes(arguments)[:, self.tree.meeting(column)]]

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        sign = self.link.signs[0]
        if self._has_closed_form:
            members = self.tree.members[1:]
            found = two_level_density(self.family, members, sign * logits, arguments)
        else:
            found = self._density(sign * logits, _of_nodes(arguments), bool(wrt))
        value, in_logits, *in_thetas = found
        return exact_density(value, [sign * in_logits, *in_thetas], wrt)

    def _density(
        self, logits: Array, thetas: Array, with_slopes: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The derivatives in the nodes' sums and thetas are differences, good to about 8 digits.

        A theta is raised together with those inside it, which keeps their order.
        """
        pools = {
            node: GeneratorSums.of(self.family, logits[:, own], thetas[:, [node]], (0, 1))
            for node, own in enumerate(self.tree.members)
            if own
        }
        sums = {node: pool.log_s for node, pool in pools.items()}
        centre = self._log_derivative(sums, thetas)
        value = centre + sum(pool.log_slopes for pool in pools.values())
        in_logits = np.zeros_like(logits)
        in_thetas = np.zeros((len(logits), thetas.shape[1]))
        if with_slopes:
            within = self.tree.within
            for node, moved in enumerate(_STEP * within.T):
                near, far = (self._log_derivative(sums, thetas + k * moved) for k in (1, 2))
                in_thetas[:, node] = (4 * near - far - 3 * centre) / (2 * _STEP)
            in_thetas = in_thetas @ np.linalg.inv(within)
            for node, pool in pools.items():
                above, below = (
                    self._log_derivative(sums | {node: pool.log_s + step}, thetas)
                    for step in (_STEP, -_STEP)
                )
                own, in_theta = pool.pullback((above - below) / (2 * _STEP))
                in_logits[:, self.tree.members[node]] = own
                in_thetas[:, node] += in_theta.sum(axis=1)
        return value, in_logits, in_thetas[:, :1], in_thetas[:, 1:]

    def _log_derivative(self, own_sums: dict[int, Array], thetas: Array) -> Array:
        """log |d^n C| in all variables' generators, from the logarithms of the nodes' own sums."""
        sums, shares = self._log_sums(own_sums, thetas)
        rows = len(sums[0])
        weights = [
            np.tile(np.r_[[-np.inf] * len(own), 0], (rows, 1)) for own in self.tree.members
        ]  # By order, from 0.

        def derivatives(log_s: Array, node: int, size: int) -> Array:
            return np.asarray(log_derivatives(self.family, log_s, thetas[:, [node]], 1, size)[0])

        for node in range(len(weights) - 1, 0, -1):
            parent = self.tree.parents[node]
            own = weights[node][:, 1:]
            size = own.shape[1]
            bell = _log_bell(
                derivatives(sums[node], node, size), derivatives(shares[node], parent, size)
            )
            passed = np.logaddexp.reduce(own[..., None] + bell, axis=1)
            passed = np.pad(passed, ((0, 0), (1, 0)), constant_values=-np.inf)
            weights[parent] = log_convolve(weights[parent], passed)
        return np.asarray(logsumexp(weights[0][:, 1:] + derivatives(sums[0], 0, self.dim), axis=1))

    def _log_sums(
        self, own_sums: dict[int, Array], thetas: Array
    ) -> tuple[dict[int, Array], dict[int, Array]]:
        """Each node's log s, and its log h."""
        sums = dict(own_sums)
        shares = {}
        for node in range(len(self.tree.parents) - 1, 0, -1):
            parent = self.tree.parents[node]
            logit = self._logit_of_psi(sums[node], thetas[:, node])
            shares[node] = log_generators(self.family, logit, thetas[:, parent])
            sums[parent] = np.logaddexp(sums.get(parent, -np.inf), shares[node])
        return sums, shares

    def margin(self, columns: tuple[int, ...]) -> Part:
        tree = self.tree
        kept = np.flatnonzero(tree.within[[tree.nodes[j] for j in columns]].any(axis=0)).tolist()
        members = tuple(locate(tree.members[node], columns)[1] for node in kept)
        own = Tree(members, tuple(kept.index(tree.parents[node]) for node in kept))
        structure = replace(self, link=self.link.in_dimension(len(columns)), tree=own)
        groups = ArgumentIndex(1, tuple(node - 1 for node in kept[1:]))
        return Part(structure, columns, (ArgumentIndex(0), groups))

    def thetas(self, arguments: Arguments) -> Array:
        return _of_nodes(arguments)[:, self.tree.nodes]

    def log_total(self, logits: Array, arguments: Arguments) -> Array:
        terms = log_generators(self.family, logits, self.thetas(arguments))
        nodes = enumerate(self.tree.members)
        sums = {node: np.logaddexp.reduce(terms[:, own], axis=1) for node, own in nodes if own}
        return self._log_sums(sums, _of_nodes(arguments))[0][0][:, None]

    def log_frailties(self, rng: np.random.Generator, noise: Array, arguments: Arguments) -> Array:
        thetas = _of_nodes(arguments).T
        frailties = [super().log_frailties(rng, noise, arguments)[:, 0]]
        for own, parent in zip(thetas[1:], self.tree.parents[1:], strict=True):
            frailties.append(
                group_frailty(self.family, rng, frailties[parent], thetas[parent], own)
            )
        return np.column_stack(frailties)[:, self.tree.nodes]


def _of_nodes(arguments: Arguments) -> Array:
    """All thetas side by side."""
    outer, own = arguments
    rows = max(len(outer), len(own))
    return np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x in (outer, own)])
