"""Reparameterisations of the gaps."""
