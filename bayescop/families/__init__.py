"""The parametric families, one to a file."""
