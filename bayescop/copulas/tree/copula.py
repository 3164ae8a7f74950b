"""Markov trees: vines cut after their first tree."""

from typing import Any

import numpy as np
import pandas as pd

from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula
from bayescop.base.specification import DataSummary, Guess, Specification, UnknownValues
from bayescop.copulas.building_blocks.layer import Families, read_links, show_families
from bayescop.copulas.building_blocks.links import Links
from bayescop.copulas.tree.structure import Tree, walk_tree
from bayescop.families.links.block import FamilyBlock, rotation_advice
from bayescop.families.multivariate.elliptical import elliptical_tau
from bayescop.notices import listing
from bayescop.tables.columns import look_up, read_columns, require_numbers


class TreeCopula(BaseCopula):
    """Variables joined by bivariate copulas along the edges of a tree.

    On the unit cube, where the edge (i, j) has the copula density c_ij::

        c(u_1, ..., u_d) = product over the edges of c_ij(u_i, u_j)

    The links' parameters have their families' ranges. See Joe (2014), chapter 3.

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
        reached = {pairs[0][0], *(child for *_, child in walk_tree(pairs, pairs[0][0]))}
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

        def guess(data_summary: DataSummary) -> Guess:
            taus = elliptical_tau(np.array([data_summary.correlation[edge] for edge in edges]))
            advice = rotation_advice(
                block.links, taus, data_summary.rows, axis.labels(data_summary.names)
            )
            return block.guess(taus)._replace(advice=advice)

        def rebuild(unknown_values: UnknownValues | None) -> TreeCopula:
            return TreeCopula(block.freeze(unknown_values), edges)

        return Specification(Tree(Links(block.links), edges), (block,), guess, rebuild)
