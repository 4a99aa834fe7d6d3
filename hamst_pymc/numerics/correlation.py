"""Spatial correlation functions, written once for NumPy and PyTensor (``xp``)."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

# Coefficients of 1, r and r² in front of exp(-r).
_POLYNOMIALS = {0.5: (1.0, 0.0, 0.0), 1.5: (1.0, 1.0, 0.0), 2.5: (1.0, 1.0, 1 / 3)}
SMOOTHNESSES = tuple(_POLYNOMIALS)
_TINY = 1e-100  # stands for a distance of zero, where roots and logs have no slope
_SAME_PLACE = 1e-80


def matern(distance: Tensor, length: Tensor, smoothness: float, xp: ArrayModule = np) -> Tensor:
    """Matérn correlation at ``distance``."""
    r = distance * (np.sqrt(2 * smoothness) / length)
    if smoothness == 0.5:
        return xp.exp(-r)
    _, linear, square = _POLYNOMIALS[smoothness]
    return (1 + r * (linear + square * r)) * xp.exp(-r)


def matern_coefficients(smoothness: float) -> Array:
    """Return the rate by which a distance in ranges becomes r, and the coefficients of r and r²."""
    return np.array([np.sqrt(2 * smoothness), *_POLYNOMIALS[smoothness][1:]])


class Shape(NamedTuple):
    """How correlation falls with distance in ranges: as exp(-r ** ``power``) if that is given, or else as Matérn's."""

    smoothness: float = 0.5
    power: Tensor = None

    def at(self, ratio: Tensor, xp: ArrayModule = np) -> Tensor:
        """Return the correlation at ``ratio`` ranges."""
        if self.power is None:
            return matern(ratio, 1.0, self.smoothness, xp)
        powered = xp.exp(self.power * xp.log(xp.maximum(ratio, _TINY)))
        return xp.exp(-powered * (ratio > _SAME_PLACE))


def local_ranges(lengths: Tensor, n_axes: int, xp: ArrayModule = np) -> tuple[Tensor, Tensor]:
    """Return Paciorek and Schervish's range and factor (site, site) for ``lengths`` (site,) that vary over space."""
    mean_square = (lengths[:, None] ** 2 + lengths[None, :] ** 2) / 2
    return xp.sqrt(mean_square), (lengths[:, None] * lengths[None, :] / mean_square) ** (n_axes / 2)


def stretched_lengths(offsets: Array, stretch: Tensor, xp: ArrayModule = np) -> Tensor:
    """Return the lengths (...) of ``offsets`` (..., axis) after the linear map ``stretch``."""
    return xp.sqrt((xp.dot(offsets, stretch) ** 2).sum(axis=-1) + _TINY**2)


def distances_between(points: Tensor, xp: ArrayModule = np) -> Tensor:
    """Return the distances (site, site) between ``points`` (site, axis), which may have a gradient."""
    if isinstance(points, np.ndarray):
        return distances(points)
    return xp.sqrt(((points[:, None] - points) ** 2).sum(axis=-1) + _TINY**2)
