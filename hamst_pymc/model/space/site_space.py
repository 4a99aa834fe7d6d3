"""The correlation that all fields over the sites share, and the modes in which they are written."""

from functools import cached_property

import numpy as np
from scipy import linalg

from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import UnitFreeSetting
from hamst_pymc.model.space.stretch import Stretch
from hamst_pymc.numerics.correlation import Shape, stretched_lengths
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.nested_basis import nested_modes
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

_SITE_MATRICES = 8  # held at once while dense modes are found
GEOMETRY = ("site_range", "site_anisotropy", "site_axis_weight", "site_power")
_TIED = 1e-7  # eigenvalues that are closer count as equal


def site_stretch(frame: UnitFreeSetting) -> Stretch:
    """Return the linear map of space for the fields over the sites."""
    return Stretch("site_", frame.site_points.shape[1] - len(frame.options.axes), frame.site_points.shape[1])


def site_shape(p: Values) -> Shape:
    """Return how their correlation falls with distance: exponentially, unless it has a ``site_power``."""
    return Shape(0.5, p.get("site_power"))


def site_correlation(points: Array, stretch: Stretch, p: Values, xp: ArrayModule = np) -> Tensor:
    """Return the correlation (site, site) between ``points``."""
    matrix = stretch.matrix(p, xp)
    if isinstance(matrix, np.ndarray):
        return site_shape(p).at(distances(points @ matrix), xp)
    # With every gradient, it pays to take each pair once.
    first, second = np.triu_indices(len(points))
    pairs = np.zeros((len(points), len(points)), dtype=int)
    pairs[first, second] = pairs[second, first] = np.arange(len(first))
    return site_shape(p).at(stretched_lengths(points[first] - points[second], matrix, xp), xp)[pairs]


def unique_modes(correlation: Array) -> tuple[Array, Array]:
    """Return the spectrum (mode,) and eigenvectors (site, mode) of a centred field, the same on every machine.

    LAPACK picks any rotation among equal eigenvalues, as on a square grid, and any sign. Both are settled here
    by fixed weights that no arrangement of sites is symmetric in.
    """
    contrasts = linalg.helmert(len(correlation)).T
    weights = np.cos(np.arange(len(correlation)))
    spectrum, rotation = linalg.eigh(contrasts.T @ correlation @ contrasts)
    spectrum = spectrum[::-1].clip(0)
    basis = (contrasts @ rotation)[:, ::-1].copy()
    for tied in np.split(np.arange(len(spectrum)), 1 + np.flatnonzero(-np.diff(spectrum) > _TIED)):
        if len(tied) > 1:
            basis[:, tied] = basis[:, tied] @ linalg.eigh(basis[:, tied].T * weights @ basis[:, tied])[1]
    return spectrum, basis * np.where(weights @ basis < 0, -1, 1)


class SiteSpace:
    """The modes are the eigenvectors at the ``fixed`` geometry, or at a plain one where it is ``learned``.

    Among very many sites, nested modes stand in for them. The smooth part of a field also has a random multiple of
    each of some ``shapes`` (site, shape).
    """

    def __init__(self, frame: UnitFreeSetting, fixed: Values, learned: bool, shapes: Array) -> None:
        self.points = frame.site_points
        self.stretch = site_stretch(frame)
        self.learned = learned
        p = {"site_axis_weight": np.zeros(len(frame.options.axes)), **fixed}
        n_sites = len(self.points)
        self._given = frame, fixed, learned
        self.basis: Tensor
        if frame.options.nested_basis and learned:
            raise ValueError("nested_basis=True needs a fixed geometry. Pass sample_site_geometry=False too.")
        if frame.options.nested_basis:
            stretched = self.points @ self.stretch.matrix(p)
            shape = site_shape(p)
            self.spectrum, self.basis = nested_modes(
                stretched, lambda a, b: shape.at(distances(stretched[a], stretched[b])) + shapes[a] @ shapes[b].T
            )
        else:
            remedy = "Fix site_range and site_anisotropy at numbers, or leave them out of priors=."
            require_memory(_SITE_MATRICES * n_sites**2, f"Learning the geometry of {n_sites:,} sites", remedy)
            self.spectrum, self.basis = unique_modes(site_correlation(self.points, self.stretch, p) + shapes @ shapes.T)
        self.shapes = shapes.T @ self.basis  # (shape, mode)
        self._of_the_shapes = self.shapes.T @ self.shapes if learned else None

    def mode_correlation(self, p: Values, xp: ArrayModule = np) -> Tensor:
        """Return the covariance (mode, mode) of a smooth field of unit variance."""
        geometric = xp.dot(xp.dot(self.basis.T, site_correlation(self.points, self.stretch, p, xp)), self.basis)
        return geometric + self._of_the_shapes if len(self.shapes) else geometric

    @cached_property
    def geometric(self) -> "SiteSpace":
        """A copy without the patterns' shapes, so that distance alone sets its correlation."""
        return SiteSpace(*self._given, np.zeros((len(self.points), 0)))

    def variances(self, p: Values) -> Array:
        """Return the diagonal (mode,) of ``mode_correlation``."""
        return self.mode_correlation(p).diagonal().clip(0) if self.learned else self.spectrum
