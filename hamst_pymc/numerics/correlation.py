"""Spatial correlation functions, written once for NumPy and PyTensor (``xp``), with their slopes."""

from typing import Any

import numpy as np

from hamst_pymc.numerics.compiled import Array

# Coefficients of 1, r and r² in front of exp(-r).
_POLYNOMIALS = {0.5: (1.0, 0.0, 0.0), 1.5: (1.0, 1.0, 0.0), 2.5: (1.0, 1.0, 1 / 3)}
SMOOTHNESSES = tuple(_POLYNOMIALS)


def matern(distance: Any, length: Any, smoothness: float, xp: Any = np) -> Any:
    """Matérn correlation at ``distance``."""
    r = distance * (np.sqrt(2 * smoothness) / length)
    if smoothness == 0.5:
        return xp.exp(-r)
    _, linear, square = _POLYNOMIALS[smoothness]
    return (1 + r * (linear + square * r)) * xp.exp(-r)


def matern_elasticity(distance: Array, length: Any, smoothness: float) -> Array:
    """Derivative of the log of ``matern`` in the log of ``length``."""
    r = distance * (np.sqrt(2 * smoothness) / length)
    if smoothness == 0.5:
        return r
    _, linear, square = _POLYNOMIALS[smoothness]
    return r - r * (linear + 2 * square * r) / (1 + r * (linear + square * r))


def local_matern(distance: Any, lengths: Any, smoothness: float, n_axes: int, xp: Any = np) -> Any:
    """Paciorek and Schervish's correlation (site, site) for a length (site,) that varies over space."""
    mean_square = (lengths[:, None] ** 2 + lengths[None, :] ** 2) / 2
    overlap = (lengths[:, None] * lengths[None, :] / mean_square) ** (n_axes / 2)
    return overlap * matern(distance, xp.sqrt(mean_square), smoothness, xp)


def local_matern_elasticity(distance: Array, lengths: Array, smoothness: float, n_axes: int) -> Array:
    """Derivative of the log of entry (i, j) of ``local_matern`` in the log of the length at i."""
    mean_square = (lengths[:, None] ** 2 + lengths**2) / 2
    own = lengths[:, None] ** 2 / (2 * mean_square)
    return n_axes * (0.5 - own) + own * matern_elasticity(distance, np.sqrt(mean_square), smoothness)
