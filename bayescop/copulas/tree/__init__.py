"""Markov trees: vines cut after their first tree."""

from bayescop.copulas.tree.copula import TreeCopula

__all__ = ["TreeCopula"]
