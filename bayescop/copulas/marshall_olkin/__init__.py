"""The Marshall-Olkin copula of common shocks (Krupskii and Genton, 2018)."""

from bayescop.copulas.marshall_olkin.copula import MarshallOlkinCopula

__all__ = ["MarshallOlkinCopula"]
