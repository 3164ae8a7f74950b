"""The nested factor copula (Krupskii and Joe, 2015)."""

from bayescop.copulas.nested_factor.copula import NestedFactorCopula

__all__ = ["NestedFactorCopula"]
