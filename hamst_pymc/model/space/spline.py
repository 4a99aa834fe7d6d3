"""Interpolating maps to new places, by a spline whose stretch of space is chosen by cross-validation."""

import numpy as np
from scipy import optimize
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from hamst_pymc.model.space.stretch import Stretch
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime.types import Array

_NEIGHBOURS = 32
_SMOOTHING = 1e-3
_MOST_SITES = 150  # that choose the stretch


def _spacing(points: Array) -> float:
    distinct = np.unique(points, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, [2])[0]))


def _left_out_errors(points: Array, maps: Array) -> Array:
    """Return the error (site, map) of the spline through all the other sites, by Rippa's formula."""
    n_sites = len(points)
    kernel = -np.hypot(1.0, distances(points) / _spacing(points))
    system = np.pad(kernel + _SMOOTHING * np.eye(n_sites), (0, 1), constant_values=1.0)
    system[-1, -1] = 0.0
    inverse = np.linalg.inv(system)[:-1, :-1]
    return inverse @ maps / inverse.diagonal()[:, None]


def interpolated(points: Array, maps: Array, places: Array) -> Array:
    """Return ``maps`` (site, map), whose first matter most, at ``places`` (place, axis). They level off far away."""
    stretch = Stretch("", points.shape[1], points.shape[1])
    central = nearest(points, points.mean(axis=0, keepdims=True), min(_MOST_SITES, len(points)))[0]
    weighted = maps[central] / np.arange(1, maps.shape[1] + 1)

    def cost(anisotropy: Array) -> float:  # with a standard normal prior
        errors = _left_out_errors(points[central] @ stretch.matrix({"anisotropy": anisotropy}), weighted)
        return float(len(central) * np.log((errors**2).sum() + 1e-300) + anisotropy @ anisotropy)

    options = {"initial_simplex": [[0, 0], [0.5, 0], [0, 0.5]], "xatol": 0.05, "fatol": 0.05}
    best = optimize.minimize(cost, np.zeros(2), method="Nelder-Mead", options=options).x
    matrix = stretch.matrix({"anisotropy": best})
    stretched = points @ matrix
    spline = RBFInterpolator(stretched, maps, _NEIGHBOURS, _SMOOTHING, "multiquadric", 1 / _spacing(stretched))
    return spline(places @ matrix).clip(maps.min(axis=0), maps.max(axis=0))
