"""Copula structure analysis: factor models for a matrix of correlations, and their tests."""
