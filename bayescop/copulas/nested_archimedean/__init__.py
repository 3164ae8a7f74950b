"""Archimedean copulas nested in two levels (McNeil, 2008)."""

from bayescop.copulas.nested_archimedean.copula import NestedArchimedeanCopula

__all__ = ["NestedArchimedeanCopula"]
