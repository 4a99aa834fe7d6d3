"""Positions, distances and the paper's masses."""

import numpy as np
from scipy.spatial.distance import cdist

from hamst_pymc.runtime.types import Array

EARTH_RADIUS_KM = 6371.0


def on_sphere(lon_lat: Array) -> Array:
    """Map degrees (site, 2) to points (site, 3) in km, whose straight distances are chordal."""
    lon, lat = np.radians(lon_lat).T
    return EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def continuous_longitudes(lon: Array, reference: Array) -> Array:
    """Write longitudes so that the ``reference`` ones are not torn apart at 0° or at the date line."""
    options = [reference, reference % 360, (reference + 180) % 360 - 180]
    best = min(options, key=lambda option: round(float(np.ptp(option)), 6))
    middle = (best.min() + best.max()) / 2
    return lon - 360 * np.round((lon - middle) / 360)


def lambert(lon_lat: Array) -> Array:
    """Project degrees (site, 2) on Lambert's equal-area plane about the north pole."""
    lon, lat = np.radians(lon_lat).T
    radius = 2 * np.sin(np.pi / 4 - lat / 2)
    return np.column_stack([radius * np.sin(lon), -radius * np.cos(lon)])


def distances(points: Array, others: Array | None = None) -> Array:
    """Straight distances (site, other)."""
    return cdist(points, points if others is None else others)


def typical_distance(points: Array) -> float:
    """Return the root mean square distance between two of ``points`` (site, axis)."""
    return float(np.sqrt(2 * points.var(axis=0, ddof=1).sum()))


def paper_masses(points: Array, low: Array, high: Array, c: float) -> Array:
    """Return exp(c max ‖s² - u²‖²) for each s of ``points`` (site, 2), over u from ``low`` to ``high``."""
    nearest_zero = np.clip(0.0, low, high)
    squares = np.stack([nearest_zero**2, np.maximum(low**2, high**2)])
    return np.exp(c * ((points[:, None] ** 2 - squares) ** 2).max(axis=1).sum(axis=1))
