"""The PyMC distribution, default priors, and the samplers behind `fit`."""
