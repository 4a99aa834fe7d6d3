"""The smoothest maps that a set of sites can show, which follow from their positions alone."""

import numpy as np

from hamst_pymc.numerics.blocks import spread_out
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime.types import Array

_MOST_KNOTS = 400
_STEEPNESS = 8


class SmoothMaps:
    """The constant, and about ``count`` leading eigenvectors of a smooth correlation between ``points``."""

    def __init__(self, points: Array, count: int) -> None:
        knots = points if len(points) <= _MOST_KNOTS else points[spread_out(points, _MOST_KNOTS)[0]]
        apart = np.sqrt(5) * distances(points, knots)
        matern = (1 + apart + apart**2 / 3) * np.exp(-apart)
        self.basis, sizes, _ = np.linalg.svd(matern - matern.mean(axis=0), full_matrices=False)
        # A sharp cut between equal eigenvalues, as on a square grid, would differ from machine to machine.
        cut = max(sizes[count] if count < len(sizes) - 1 else 0.0, 1e-12 * sizes[0])
        self.weights = sizes**_STEEPNESS / (sizes**_STEEPNESS + cut**_STEEPNESS)

    def project(self, maps: Array) -> Array:
        """Keep of ``maps`` (map, site) only what these can show."""
        means = maps.mean(axis=1, keepdims=True)
        return means + ((maps - means) @ self.basis * self.weights) @ self.basis.T
