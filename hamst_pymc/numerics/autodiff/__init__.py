"""Reverse-mode automatic differentiation of NumPy code, by recording it once and replaying it in a kernel."""
