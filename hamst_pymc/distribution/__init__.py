"""The process as a distribution in a modeller's own PyMC model."""
