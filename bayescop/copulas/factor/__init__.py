"""Factor copulas: layers of links, with an inner copula or without."""

from bayescop.copulas.factor.copula import FactorCopula

__all__ = ["FactorCopula"]
