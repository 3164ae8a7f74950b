"""The parametric families, one to a file, and the code that rotates and combines them."""
