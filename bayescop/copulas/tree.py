"""Markov trees: vines cut after their first tree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit

from bayescop.copulas.columns import look_up, read_columns, require_numbers
from bayescop.copulas.layer import Families, read_links, show_families
from bayescop.copulas.links import Links
from bayescop.copulas.tree_gaps import Edge, add_gaps
from bayescop.core.axes import Axis
from bayescop.core.copula import BaseCopula
from bayescop.core.notices import listing
from bayescop.core.specification import Evidence, Filling, Guess, Specification
from bayescop.core.structure import Arguments, Density, Mask, Noise, Structure, take_rows
from bayescop.families.advice import rotation_advice
from bayescop.families.block import FamilyBlock
from bayescop.families.conditionals import logit_of_product
from bayescop.families.elliptical import elliptical_tau
from bayescop.families.link import Link
from bayescop.families.orthant import POINTS
from bayescop.kernels.formula import Array, evaluate_with_partials
from bayescop.kernels.sobol import sobol_logits


class TreeCopula(BaseCopula):
    """Variables joined by bivariate copulas along the edges of a tree.

    As the inner copula of a `FactorCopula`, it makes a factor tree.

    Parameters
    ----------
    links
        A family, whose parameters have one value per edge or one for all; or a list with one
        family per edge.
    edges
        Pairs (u, v) of columns, by number or by name, that join all d variables with d - 1 edges.

    Examples
    --------
    >>> import bayescop as bc
    >>> chain = bc.TreeCopula(bc.Gaussian([0.8, 0.5]), edges=[(0, 1), (1, 2)])
    >>> print(chain.spearman_rho()[0, 2].round(2))
    0.38
    """

    links: Families
    edges: tuple[tuple[Any, ...], ...]

    def __init__(self, links: Families, edges: Any) -> None:
        if isinstance(edges, str) or not np.iterable(edges):
            raise TypeError(f"edges must be a list of pairs of columns, not {edges!r}.")
        pairs = tuple(read_columns(edge, "An edge") for edge in edges)
        if not pairs or any(len(pair) != 2 for pair in pairs):
            raise ValueError(
                f"edges must be pairs of columns such as [(0, 1), (1, 2)], not {edges}."
            )
        reached = {pairs[0][0], *(child for *_, child in _walk(pairs, pairs[0][0]))}
        if len(reached) != len(pairs) + 1:
            raise ValueError(
                f"The edges {listing(pairs)} are not a tree: they must join all variables without "
                "a cycle. To leave two parts independent, join them with an Independence link."
            )
        self.__dict__.update(links=read_links(links, len(pairs), "TreeCopula", "edge"), edges=pairs)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.edges) + 1

    def __repr__(self) -> str:
        return f"TreeCopula({show_families(self.links)}, edges=[{listing(self.edges)}])"

    def _for_columns(self, names: pd.Index) -> BaseCopula:
        return TreeCopula(self.links, [look_up(edge, names, "An edge") for edge in self.edges])

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        edges = tuple(require_numbers(edge, self.dim, "An edge") for edge in self.edges)
        axis = Axis(prefix + "edge", edges, True)
        block = FamilyBlock(self.links, axis, prefix)

        def guess(evidence: Evidence) -> Guess:
            taus = elliptical_tau(np.array([evidence.correlation[edge] for edge in edges]))
            advice = rotation_advice(block.links, taus, evidence.rows, axis.labels(evidence.names))
            return block.guess(taus)._replace(advice=advice)

        def rebuild(filling: Filling | None) -> TreeCopula:
            return TreeCopula(block.freeze(filling), edges)

        return Specification(Tree(Links(block.links), edges), (block,), guess, rebuild)


def _walk(edges: tuple[tuple[Any, ...], ...], root: Any) -> Iterator[tuple[int, Any, Any]]:
    """Each edge's number, parent and child, outwards from the root."""
    queue = [root]
    for parent in queue:
        for number, edge in enumerate(edges):
            if parent in edge and (child := edge[edge[0] == parent]) not in queue:
                queue.append(child)
                yield number, parent, child


@dataclass(frozen=True)
class Tree(Structure):
    """The density is the product of the edges' densities."""

    links: Links
    edges: tuple[tuple[int, ...], ...]
    takes_gaps = True

    @property
    def dim(self) -> int:
        return len(self.edges) + 1

    @property
    def obstacle(self) -> str | None:
        return self.links.obstacle

    def admissible(self, arguments: Arguments) -> Mask:
        return self.links.admissible(arguments)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        value, gaps = np.zeros(len(logits)), np.isnan(logits)
        partials = [np.zeros((len(logits), self.dim - bool(number))) for number in wrt]
        for link, at in self.links.groups.items():
            ends = np.array(self.edges)[at].T
            inputs = [*logits.T[ends], *link.signs, *(a.T[at] for a in link.own(arguments))]
            numbers = sum(((3 + number,) if number else (0, 1) for number in wrt), ())
            found = evaluate_with_partials(link.formulas.log_density, inputs, numbers)
            terms, *slopes = np.where(gaps.T[ends].any(axis=0), 0, found) if gaps.any() else found
            value += terms.sum(axis=0)
            for number, partial in zip(wrt, partials, strict=True):
                for columns in [at] if number else ends:
                    partial += slopes.pop(0).T @ np.eye(partial.shape[1])[columns]
        density = Density(value, partials, np.zeros(len(logits), bool))
        if gaps.any():
            walk = [
                Edge(n, up, down, self._towards(n, down)) for n, up, down in _walk(self.edges, 0)
            ]
            add_gaps(density, walk, logits, arguments, wrt)
        return density

    def _towards(self, number: int, child: int) -> Link:
        """An edge's link, with this end as its variable and the other as its factor."""
        link = self.links.each[number]
        return link if child == self.edges[number][0] else link.transposed

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        rows = enumerate(logits.clip(-690, 690))
        tree = Tree(self.links.reflected(*sides[np.array(self.edges).T]), self.edges)
        return np.array([tree._below(limits, take_rows(arguments, [i])) for i, limits in rows])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        noise = iter(rng.logistic(size=(self.dim, rows, 1)))
        return self.partners(0, next(noise), noise, arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        return self._descend(
            column, u, arguments, lambda link, _, v, values: link.inverse(next(noise), v, values)
        )

    def _descend(
        self,
        root: int,
        u: Array,
        arguments: Arguments,
        draw: Callable[[Link, int, Array, Any], Array],
    ) -> Array:
        """All variables, each drawn from its link, its column, its parent and the link's values."""
        drawn = {root: u}
        for number, parent, child in _walk(self.edges, root):
            link, values = self._towards(number, child), [a[:, [number]] for a in arguments]
            drawn[child] = draw(link, child, drawn[parent], values)
        return np.hstack([drawn[column] for column in range(self.dim)])

    def _below(self, limits: Array, arguments: Arguments) -> float:
        """Draw each variable below its limit, and average the product of the chances of that."""
        root, noise = int(np.argmin(limits)), iter(sobol_logits(POINTS, self.dim).T[..., None])
        chances = [np.full((POINTS, 1), limits[root])]

        def draw(link: Link, column: int, v: Array, values: Any) -> Array:
            chances.append(link.conditional(limits[column], v, values))
            return link.inverse(logit_of_product(chances[-1], next(noise)).clip(-690), v, values)

        self._descend(root, logit_of_product(chances[0], next(noise)), arguments, draw)
        return float(np.exp(log_expit(chances).sum(axis=0)).mean())
