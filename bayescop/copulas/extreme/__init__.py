"""The extreme-value limits of the linear factor copulas (Krupskii and Genton, 2018)."""

from bayescop.copulas.extreme.copula import ExtremeFactorCopula

__all__ = ["ExtremeFactorCopula"]
