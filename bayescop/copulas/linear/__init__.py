"""The copulas of sums of common and own terms (Krupskii and Genton, 2018)."""

from bayescop.copulas.linear.copula import LinearFactorCopula

__all__ = ["LinearFactorCopula"]
