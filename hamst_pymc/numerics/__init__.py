"""Functions of arrays. Nothing here knows of PyMC, pandas or files."""
