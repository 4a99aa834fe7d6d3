"""Fitting a model, and everything that a fit can do."""
