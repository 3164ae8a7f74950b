"""The density, sampler and distribution function of a Markov tree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_expit

from bayescop.arrays import Array, Mask
from bayescop.base.structure import Arguments, Density, Noise, Structure, Traits, take_rows
from bayescop.compiler.formula import evaluate_with_partials
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.tree.gaps import Edge, add_gaps
from bayescop.families.links.link import Link
from bayescop.families.links.measures import logit_of_product
from bayescop.families.multivariate.orthant import POINTS
from bayescop.quadrature.sobol import sobol_logits


def walk_tree(edges: tuple[tuple[Any, ...], ...], root: Any) -> Iterator[tuple[int, Any, Any]]:
    """Each edge's number, parent and child, outwards from the root."""
    queue = [root]
    for parent in queue:
        for number, edge in enumerate(edges):
            child = edge[1] if edge[0] == parent else edge[0]
            if parent in edge and child not in queue:
                queue.append(child)
                yield number, parent, child


@dataclass(frozen=True)
class Tree(Structure):
    """The density is the product of the edges' densities."""

    links: Links
    edges: tuple[tuple[int, ...], ...]

    @property
    def dim(self) -> int:
        return len(self.edges) + 1

    def _traits(self) -> Traits:
        return Traits(takes_gaps=True, why_no_density=self.links.why_no_density)

    def admissible(self, arguments: Arguments) -> Mask:
        return self.links.admissible(arguments)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        value = np.zeros(len(logits))
        gaps = np.isnan(logits)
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
                Edge(n, up, down, self._towards(n, down))
                for n, up, down in walk_tree(self.edges, 0)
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
        for number, parent, child in walk_tree(self.edges, root):
            link = self._towards(number, child)
            values = [a[:, [number]] for a in arguments]
            drawn[child] = draw(link, child, drawn[parent], values)
        return np.hstack([drawn[column] for column in range(self.dim)])

    def _below(self, limits: Array, arguments: Arguments) -> float:
        """Draw each variable below its limit, and average the product of the chances of that."""
        root = int(np.argmin(limits))
        noise = iter(sobol_logits(POINTS, self.dim).T[..., None])
        chances = [np.full((POINTS, 1), limits[root])]

        def draw(link: Link, column: int, v: Array, values: Any) -> Array:
            chances.append(link.conditional(limits[column], v, values))
            return link.inverse(logit_of_product(chances[-1], next(noise)).clip(-690), v, values)

        self._descend(root, logit_of_product(chances[0], next(noise)), arguments, draw)
        return float(np.exp(log_expit(chances).sum(axis=0)).mean())
