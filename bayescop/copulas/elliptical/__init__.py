"""Gaussian and t copulas whose correlations come from a few factors."""
