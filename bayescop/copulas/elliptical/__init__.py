"""Gaussian and t copulas whose correlations come from a few factors."""

from bayescop.copulas.elliptical import cells as cells  # Importing it registers the integral.
from bayescop.copulas.elliptical.copula import EllipticalFactorCopula

__all__ = ["EllipticalFactorCopula"]
