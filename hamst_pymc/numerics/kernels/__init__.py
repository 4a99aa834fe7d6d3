"""The functions that Numba compiles."""
