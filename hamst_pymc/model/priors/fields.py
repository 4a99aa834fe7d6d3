"""Vectors whose prior depends on other parameters: fields over sites, the force, and the Student-t scales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.numerics.autodiff.functions import normal_log_density
from hamst_pymc.numerics.kernels.force import frequencies
from hamst_pymc.numerics.kernels.student_scales import ScaleLaw
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

# How much the data say about a field, up to a factor, at some parameters. It only helps the sampler.
type Visibility = Callable[[Values], Tensor]

N_FORCE_BASIS = 20
_FORCE_LENGTHS = (0.4, 0.12)  # of the force's smooth and rough parts, as shares of its range


@dataclass(frozen=True, eq=False)
class Field:
    """``basis @ modes``, or its exponential, where the modes are normal.

    Their covariance is a smooth part and a rough one, each times the square of a parameter. Both are diagonal,
    with these ``spectra``, unless the smooth part's geometry is learned in a ``space``. A field that moves over time
    has such a vector for each of its ``curves``, along the dimension ``term_dim``.
    """

    name: str
    sds: tuple[str, ...]
    spectra: Array  # (sd, mode)
    basis: Tensor  # (entry, mode), an array or a `SparseBasis`
    positive: bool = False
    dims: tuple[str, str] = ("site", "site_mode")
    space: SiteSpace | None = None
    curves: Array | None = None  # (time, term)
    term_dim: str = ""
    visibility: Visibility | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the variable that holds the modes."""
        return (*(() if self.curves is None else self.curves.shape[1:]), self.basis.shape[1])

    def dims_of(self, axis: int) -> tuple[str, ...]:
        """Return the dimensions of the entries (``axis`` 0) or of the modes (1)."""
        return (*(() if self.curves is None else (self.term_dim,)), self.dims[axis])

    @property
    def modes(self) -> str:
        """The name of the variable that holds the modes."""
        return f"{self.name}_modes"

    def variances(self, p: Values) -> Tensor:
        """Return the modes' prior variances (mode,), at the spectra's own geometry."""
        return sum(p[name] ** 2 * spectrum for name, spectrum in zip(self.sds, self.spectra, strict=True))

    def covariance(self, p: Values, smooth: Tensor) -> Tensor:
        """Return the modes' prior covariance (mode, mode), given their space's ``smooth`` one."""
        return p[self.sds[0]] ** 2 * smooth + p[self.sds[1]] ** 2 * np.eye(self.basis.shape[1])

    def log_density(self, p: Values, smooth: Tensor) -> Tensor:
        """Return the log prior of the modes in ``p``, given any learned ``smooth`` covariance."""
        if self.space is not None:
            return normal_log_density(p[self.modes], self.covariance(p, smooth))
        variances = self.variances(p)
        return (p[self.modes] ** 2 / variances + np.log(2 * np.pi * variances)).sum() / -2

    def register(self, name: str, p: Values, dims: tuple[str, ...]) -> pt.TensorVariable:
        """Add the modes to the current model."""
        if self.space is None:
            return pm.Normal(name, 0.0, pt.sqrt(self.variances(p)), dims=dims)
        covariance = self.covariance(p, self.space.mode_correlation(p, pt))
        return pm.MvNormal(name, np.zeros(self.basis.shape[1]), cov=covariance, dims=dims)

    def value(self, modes: Tensor, xp: ArrayModule = np) -> Tensor:
        """Return the entries for ``modes`` (mode,) or (row, mode)."""
        linear = xp.dot(modes, self.basis.T) if isinstance(self.basis, np.ndarray) else (self.basis @ modes.T).T
        return xp.exp(linear) if self.positive else linear


@dataclass(frozen=True)
class StudentScales:
    """An inverse-gamma factor for each of ``size`` times. It scales the step that leaves that time."""

    size: int
    name: ClassVar[str] = "shock"

    def register(self, p: Values, dims: tuple[str, ...]) -> pt.TensorVariable:
        """Add the Student-t scales to the current model."""
        # With the size taken from dates, PyMC would think at each prediction that they had changed, and warn.
        return pm.InverseGamma(self.name, alpha=p["dof"] / 2, beta=p["dof"] / 2, shape=self.size, dims=dims)

    @staticmethod
    def law(p: Values) -> ScaleLaw:
        """Return the Student-t scales' parameters."""
        return ScaleLaw(p["dof"], p.get("echo_memory", 0.0), p.get("echo_gain", 0.0))


type Latent = Field | StudentScales


def neighbouring_modes(count: int, first_apart: bool = False) -> Array:
    """Give each of so many modes the number of its pool. Pools grow along the spectrum, where less changes."""
    pools = np.floor(1.5 * np.log2(np.arange(count - first_apart) + 2)).astype(int) - 1
    return np.append(0, pools + 1) if first_apart else pools


def sd_names(name: str) -> tuple[str, str]:
    """Name the sds of a field's smooth and rough parts."""
    return f"{name}_smooth_sd", f"{name}_rough_sd"


def force_field(force_range: float, kernel: str) -> Field:
    """Return the weights of V', where V has parts of two lengths, with the spectrum of this ``kernel``."""
    rates = frequencies(N_FORCE_BASIS, force_range)
    u = np.outer(_FORCE_LENGTHS, force_range * rates) ** 2
    shapes = {"gaussian": np.exp(-u / 2), "rational_quadratic": np.exp(-np.sqrt(2 * u)), "matern52": (1 + u / 3) ** -3}
    spectra = rates**2 * shapes[kernel]
    spectra *= 2 / spectra.sum(axis=1, keepdims=True)
    return Field("force_weights", sd_names("force"), spectra, np.eye(N_FORCE_BASIS), dims=("basis", "basis"))


def site_field(name: str, group: str, positive: bool, visibility: Visibility | None, space: SiteSpace) -> Field:
    """Return an exponential field plus a nugget over the fitted sites, minus its mean over them."""
    spectra = np.array([space.spectrum, np.ones_like(space.spectrum)])
    return Field(
        name,
        sd_names(group),
        spectra,
        space.basis,
        positive,
        space=space if space.learned else None,
        visibility=visibility,
    )
