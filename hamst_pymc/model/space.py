"""The unit-free positions that a model sees, fixed by the sites that it was fitted on."""

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.geometry import lambert, on_sphere, paper_masses, typical_distance

_LARGEST_LOG_MASS = 30.0


class Space:
    """Maps coordinates (site, 2) to points.

    The paper's equations use its own plane: Lambert's for degrees, and otherwise the unit box. Every
    other model measures distance, chordal for degrees, in typical distances between the sites.
    """

    def __init__(self, coords: Array, geographic: bool, paper: bool) -> None:
        self.geographic, self.paper = geographic, paper
        self.corner, self.side = coords.min(axis=0), float(np.ptp(coords, axis=0).max())
        # In km for degrees, and otherwise in the coordinates' own unit.
        self.unit = typical_distance(on_sphere(coords) if geographic else coords)
        if not self.unit > (1e-9 if geographic else 1e-14 * np.abs(coords).max()):
            raise ValueError("All sites with data are at the same place. Check the columns of coordinates.")
        plane = self._plane(coords)
        self.box = plane.min(axis=0), plane.max(axis=0)

    def _plane(self, coords: Array) -> Array:
        return lambert(coords) if self.geographic else (coords - self.corner) / self.side

    def relative(self, coords: Array) -> Array:
        """Return points (site, axis) in typical distances."""
        return (on_sphere(coords) if self.geographic else coords - self.corner) / self.unit

    def points(self, coords: Array) -> Array:
        """Return the points (site, axis) between which the equations measure distance."""
        return self._plane(coords) if self.paper else self.relative(coords)

    def paper_masses(self, coords: Array, c: float) -> Array:
        """Return the paper's masses (site,), with the fitted sites' bounding box as the domain."""
        with np.errstate(over="ignore", divide="ignore"):
            masses = paper_masses(self._plane(coords), *self.box, c)
            if not np.abs(np.log(masses)).max() < _LARGEST_LOG_MASS:
                raise ValueError(f"With c={c:g} the paper's masses overflow here. Lower c, or pass mass='constant'.")
        return masses
