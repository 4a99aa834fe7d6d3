"""Gaussian vectors that are shrunk toward a smooth shape: site effects, masses and the persistent force."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from hamst_pymc.model.equations import Values
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.force import frequencies
from hamst_pymc.numerics.geometry import distances

N_FORCE_BASIS = 20
_TIED = 1e-7  # eigenvalues that are closer count as equal
_FORCE_LENGTHS = (0.4, 0.12)  # of the force's smooth and rough parts, as shares of its range


@dataclass(frozen=True, eq=False)
class Field:
    """``basis @ modes``, or its exponential, where the modes are independent normals.

    Their variances are a smooth spectrum and a rough one, each times the square of a parameter.
    """

    name: str
    sds: tuple[str, str]
    spectra: Array  # (2, mode)
    basis: Array  # (entry, mode)
    positive: bool = False
    dims: tuple[str, str] = ("site", "site_mode")

    @property
    def modes(self) -> str:
        """The name of the variable that holds the modes."""
        return f"{self.name}_modes"

    def variances(self, p: Values) -> Any:
        """Return the modes' prior variances (mode,)."""
        return p[self.sds[0]] ** 2 * self.spectra[0] + p[self.sds[1]] ** 2 * self.spectra[1]

    def value(self, modes: Any, xp: Any = np) -> Any:
        """Return the entries for ``modes`` (mode,)."""
        linear = xp.dot(self.basis, modes)
        return xp.exp(linear) if self.positive else linear


def sd_names(name: str) -> tuple[str, str]:
    """Name the sds of a field's smooth and rough parts."""
    return f"{name}_smooth_sd", f"{name}_rough_sd"


def force_field(force_range: float) -> Field:
    """Return the weights of V', where V has squared-exponential parts of two lengths."""
    rates = frequencies(N_FORCE_BASIS, force_range)
    spectra = np.array([rates**2 * np.exp(-((length * force_range * rates) ** 2) / 2) for length in _FORCE_LENGTHS])
    spectra *= 2 / spectra.sum(axis=1, keepdims=True)
    return Field("force_weights", sd_names("force"), spectra, np.eye(N_FORCE_BASIS), dims=("basis", "basis"))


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


class SiteBasis:
    """The modes of an exponential field plus a nugget, minus its mean over the fitted sites.

    The range is fixed at one typical distance: a single realisation says little about it.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        correlation = np.exp(-distances(points))
        self.row_means = correlation.mean(axis=1)
        self.spectrum, self.basis = unique_modes(correlation)

    def field(self, name: str, sds: str, positive: bool = False) -> Field:
        """Return a field over the fitted sites."""
        return Field(name, sd_names(sds), np.array([self.spectrum, np.ones_like(self.spectrum)]), self.basis, positive)


class Extension:
    """Draws fields at new ``points`` (site, axis), given their values at the fitted sites."""

    def __init__(self, sites: SiteBasis, points: Array) -> None:
        cross = np.exp(-distances(points, sites.points))
        means = cross.mean(axis=1)
        self.cross = (cross - sites.row_means) @ sites.basis
        self.smooth = np.exp(-distances(points)) - means[:, None] - means + sites.row_means.mean()
        self.rough = np.eye(len(points)) + 1 / len(sites.points)

    def draw(self, field: Field, p: Values, modes: Array, rng: np.random.Generator) -> Array:
        """Draw ``field`` at the new points."""
        smooth, rough = p[field.sds[0]] ** 2, p[field.sds[1]] ** 2
        weights = smooth * self.cross / field.variances(p)
        covariance = smooth * (self.smooth - weights @ self.cross.T) + (rough + 1e-10 * smooth) * self.rough
        linear = weights @ modes + np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
        return np.exp(linear) if field.positive else linear
