"""The multivariate structures that are built from families."""
