"""The step methods that PyMC runs."""
