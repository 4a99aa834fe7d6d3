"""The correlation that all fields over the sites share, and the modes in which they are written."""

from typing import Any

import numpy as np
from scipy import linalg

from hamst_pymc.model.equations import Slopes, Values
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.stretch import Stretch
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.correlation import pull_stretch, stretched_distances
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.nested_basis import nested_modes
from hamst_pymc.runtime.memory import require_memory

MAX_DENSE_SITES = 1000
_SITE_MATRICES = 8  # held at once while dense modes are found
GEOMETRY = ("site_range", "site_anisotropy", "site_axis_weight")
_TIED = 1e-7  # eigenvalues that are closer count as equal


def site_stretch(frame: Frame) -> Stretch:
    """Return the linear map of space for the fields over the sites."""
    return Stretch("site_", frame.site_points.shape[1] - len(frame.options.axes), frame.site_points.shape[1])


def site_correlation(points: Array, matrix: Any, xp: Any = np) -> Any:
    """Return the exponential correlation (site, site) between ``points`` after the linear map ``matrix``."""
    return xp.exp(-stretched_distances(points, matrix, xp))


def unique_modes(correlation: Array) -> tuple[Array, Array]:
    """Return the spectrum (mode,) and eigenvectors (site, mode) of a centred field, the same on every machine.

    LAPACK picks any rotation among equal eigenvalues, as on a square grid, and any sign. Both are settled here
    by fixed weights that no arrangement of sites is symmetric in.
    """
    contrasts, weights = linalg.helmert(len(correlation)).T, np.cos(np.arange(len(correlation)))
    spectrum, rotation = linalg.eigh(contrasts.T @ correlation @ contrasts)
    spectrum, basis = spectrum[::-1].clip(0), (contrasts @ rotation)[:, ::-1].copy()
    for tied in np.split(np.arange(len(spectrum)), 1 + np.flatnonzero(-np.diff(spectrum) > _TIED)):
        if len(tied) > 1:
            basis[:, tied] = basis[:, tied] @ linalg.eigh(basis[:, tied].T * weights @ basis[:, tied])[1]
    return spectrum, basis * np.where(weights @ basis < 0, -1, 1)


class SiteSpace:
    """The modes are the eigenvectors at the ``fixed`` geometry, or at a plain one where it is ``learned``.

    Among very many sites, nested modes stand in for them.
    """

    def __init__(self, frame: Frame, fixed: Values, learned: bool) -> None:
        self.points, self.stretch, self.learned = frame.site_points, site_stretch(frame), learned
        plain = {"site_axis_weight": np.zeros(len(frame.options.axes))}
        matrix, n_sites = self.stretch.matrix({**plain, **fixed}), len(self.points)
        self.basis: Any
        if n_sites > MAX_DENSE_SITES and not learned:
            self.spectrum, self.basis = nested_modes(self.points @ matrix, lambda a, b: np.exp(-distances(a, b)))
        else:
            remedy = "Fix site_range and site_anisotropy at numbers, or leave them out of priors=."
            require_memory(_SITE_MATRICES * n_sites**2, f"Learning the geometry of {n_sites:,} sites", remedy)
            self.spectrum, self.basis = unique_modes(site_correlation(self.points, matrix))

    def mode_correlation(self, p: Values, xp: Any = np) -> Any:
        """Return the covariance (mode, mode) of a smooth field of unit variance."""
        return xp.dot(xp.dot(self.basis.T, site_correlation(self.points, self.stretch.matrix(p, xp), xp)), self.basis)

    def pull(self, p: Values, d_correlation: Array, d: Slopes) -> None:
        """Add to ``d`` the gradient in the geometry, from a symmetric one in ``mode_correlation``."""
        matrix = self.stretch.matrix(p)
        distance = stretched_distances(self.points, matrix)
        d_log_distance = -(self.basis @ d_correlation @ self.basis.T) * np.exp(-distance) * distance
        self.stretch.pull(p, matrix, pull_stretch(self.points, matrix, distance, d_log_distance), d)
