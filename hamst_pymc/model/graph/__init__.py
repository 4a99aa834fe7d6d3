"""The model as PyMC variables and PyTensor graphs."""
