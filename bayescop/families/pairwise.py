"""Structures in which every pair of variables follows one family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from bayescop.core.parts import Part, picks
from bayescop.core.structure import Arguments, Mask, Noise, Structure, Tails, Weight
from bayescop.families import conditionals
from bayescop.families.link import Link
from bayescop.kernels.formula import Array


@dataclass(frozen=True)
class Pairwise(Structure):
    """Its measures are those of the bivariate link. By default all pairs have the same values."""

    link: Link

    @property
    def dim(self) -> int:
        return self.link.dim

    @property
    def obstacle(self) -> str | None:
        return self.link.obstacle

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        """The link's parameters for the pairs of this column with each of the others."""
        return arguments

    def admissible(self, arguments: Arguments) -> Mask:
        return self.link.admits(arguments).reshape(-1)

    def margin(self, columns: tuple[int, ...]) -> Part:
        structure = replace(self, link=self.link.in_dimension(len(columns)))
        return Part(structure, columns, picks(len(self.link.parameters)))

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        link = self.link if column else self.link.transposed
        others = link.inverse(next(noise), u, self.pair_values(column, arguments))
        return np.where(np.arange(self.dim) == column, u, others)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return self._each_pair(self.link.tau, arguments)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return Tails(
            *self._each_pair(lambda v: self.link.tail_coefficients(v).diagonal(), arguments)
        )

    def tail_order(self, arguments: Arguments) -> Tails:
        """The tail orders."""
        return Tails(*self._each_pair(lambda v: self.link.tail_orders(v).diagonal(), arguments))

    def tail_correlation(self, arguments: Arguments, weight: Weight, p: float, side: int) -> Array:
        if self.obstacle:  # Quadrature would stumble on the jumps of a singular copula.
            return super().tail_correlation(arguments, weight, p, side)

        def measure(values: Sequence[float]) -> Any:
            pair: list[Any] = [conditionals.Linked(self.link, values), conditionals.Factor()]
            return conditionals.tail_correlation(pair, weight, p, side)[0, 1]

        return self._each_pair(measure, arguments)

    def _each_pair(self, measure: Callable[[Sequence[float]], Any], arguments: Arguments) -> Array:
        """A measure of one pair's values, as an array of shape (..., dim, dim)."""
        once, found = cache(measure), {}
        for i in range(self.dim):
            values = [np.broadcast_to(v[0], self.dim) for v in self.pair_values(i, arguments)]
            for j in range(i):
                found[i, j] = found[j, i] = once(tuple(float(value[j]) for value in values))
        result = np.ones((*np.shape(found[0, 1]), self.dim, self.dim))
        for (i, j), value in found.items():
            result[..., i, j] = value + 0.0  # Never minus zero.
        return result
