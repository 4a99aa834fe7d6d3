"""The unit-free positions that a model sees, fixed by the sites that it was fitted on."""

import numpy as np

from hamst_pymc.numerics.geometry import EARTH_RADIUS_KM, lambert, on_sphere, paper_masses, typical_distance
from hamst_pymc.runtime.types import Array

_LARGEST_LOG_MASS = 30.0
_GLOBAL = 0.1  # sites whose centre of mass is this near the Earth's have no tangent plane of their own


class Space:
    """Maps coordinates (site, 2) to points.

    The paper's equations use its own plane: Lambert's for degrees, and otherwise the unit box. Every
    other model measures distance, chordal for degrees, in typical distances between the sites.
    """

    def __init__(self, coords: Array, geographic: bool, paper: bool, axes: Array) -> None:
        self.geographic = geographic
        self.paper = paper
        self.corner = coords.min(axis=0)
        self.side = float(np.ptp(coords, axis=0).max())
        # In km for degrees, and otherwise in the coordinates' own unit.
        self.unit = typical_distance(on_sphere(coords) if geographic else coords)
        if not self.unit > (1e-9 if geographic else 1e-14 * np.abs(coords).max()):
            raise ValueError("All sites with data are at the same place. Check the columns of coordinates.")
        plane = self._plane(coords)
        self.box = plane.min(axis=0), plane.max(axis=0)
        self._axis_centres = axes.mean(axis=0)
        self._axis_sds = axes.std(axis=0)
        self._rotation = np.eye(2)
        if geographic:
            x, y, z = middle = on_sphere(coords).mean(axis=0) / EARTH_RADIUS_KM
            centre = np.degrees([[np.arctan2(y.round(9), x.round(9)), np.arctan2(z, np.hypot(x, y))]])
            east, north = self.compass(centre * (np.linalg.norm(middle) > _GLOBAL))[0]
            self._rotation = np.column_stack([east, north, np.cross(east, north)])

    def _plane(self, coords: Array) -> Array:
        return lambert(coords) if self.geographic else (coords - self.corner) / self.side

    def relative(self, coords: Array) -> Array:
        """Return points (site, axis) in typical distances."""
        return (on_sphere(coords) if self.geographic else coords - self.corner) / self.unit

    def points(self, coords: Array) -> Array:
        """Return the points (site, axis) by which sites are grouped and their neighbours found."""
        return self._plane(coords) if self.paper else self.relative(coords)

    def compass(self, coords: Array) -> Array:
        """Return the unit vectors (site, 2, axis) to the east and to the north, in the space of ``relative``."""
        if not self.geographic:
            return np.broadcast_to(np.eye(2), (len(coords), 2, 2))
        lon, lat = np.radians(coords).T
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.column_stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        return np.stack([east, north], axis=1)

    def site_points(self, coords: Array, axes: Array) -> Array:
        """Return ``relative`` points turned to the sites' own east, north and up, then the standardised ``axes``."""
        return np.hstack([self.relative(coords) @ self._rotation, (axes - self._axis_centres) / self._axis_sds])

    def located(self, coords: Array, axes: Array) -> Array:
        """Return the points (site, axis) between which the equations measure distance."""
        return self._plane(coords) if self.paper else self.site_points(coords, axes)

    def paper_masses(self, coords: Array, c: float) -> Array:
        """Return the paper's masses (site,), with the fitted sites' bounding box as the domain."""
        with np.errstate(over="ignore", divide="ignore"):
            masses = paper_masses(self._plane(coords), *self.box, c)
            if not np.abs(np.log(masses)).max() < _LARGEST_LOG_MASS:
                raise ValueError(f"With c={c:g} the paper's masses overflow here. Lower c, or pass mass='constant'.")
        return masses
