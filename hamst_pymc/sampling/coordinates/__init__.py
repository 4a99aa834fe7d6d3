"""Reparameterisations of the parameters and the random effects."""
