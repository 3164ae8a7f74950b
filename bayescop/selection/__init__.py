"""Choosing among models: the families of links, whole fits, and the number of factors."""
