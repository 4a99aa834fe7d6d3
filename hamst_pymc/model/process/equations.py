"""From named inputs to the matrices of a `System`.

The variants and the Gaussian process differ only in their lists of noise terms. ``xp`` is NumPy or
``pytensor.tensor``, so the graph and the fast path share these definitions.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.correlation import Shape, distances_between, local_ranges, matern_coefficients
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.intervals import Steps, composed_steps, latent_steps, leapfrog_steps, usual_steps
from hamst_pymc.numerics.kernels.compiled import as_floats
from hamst_pymc.numerics.kernels.noise_terms import SHAPES, TermTable
from hamst_pymc.numerics.kernels.system import KERNELS, MATRICES, System
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

Values = Mapping[str, Tensor]  # by name

DISPLACEMENTS = ("displacement_east", "displacement_north")
# Inputs whose last axis is the site.
SITE_VALUED = ("mass", "site_sd", "site_length", "site_nugget", *DISPLACEMENTS, "inflow")
DYNAMICS = ("alpha", "beta", "sigma2", "eta", "rho", "force_weights", "power", "regional_variance")
_NONE = np.zeros(0)


class Term(NamedTuple):
    """One summand of a covariance matrix: a product of parameters times a correlation."""

    matrix: str
    factors: tuple[str, ...]
    shape: str = "white"  # or "gaussian", "field", or "local" for a field whose range varies
    reach: str = ""  # the parameter that sets the correlation's range; a Gaussian one without it is constant
    scales: tuple[str, ...] = ()  # site-valued parameters that multiply rows and columns
    constant: float = 1.0

    def size(self, p: Values) -> Tensor:
        """Return the product of the parameters."""
        return prod([p[name] for name in self.factors], start=self.constant)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when a system is evaluated."""

    points: Array  # (site, axis)
    intervals: Array  # (time - 1,), in usual steps
    n_plain: int | None = None  # the leading axes, which are space itself

    @cached_property
    def distance(self) -> Array:
        """Plain distances (site, site)."""
        return distances(self.points[:, : self.n_plain])

    @cached_property
    def squares(self) -> Array:
        """The squares (site, site) of the plain distances."""
        return self.distance**2

    @cached_property
    def regular(self) -> bool:
        """Whether every step is the usual one."""
        return bool(np.all(self.intervals == 1))

    @cached_property
    def median_step(self) -> int:
        """The index of a step of typical length."""
        return int(np.argsort(self.intervals)[len(self.intervals) // 2])


def _moved_points(p: Values, layout: Layout, xp: ArrayModule) -> Tensor | None:
    """Return the points (site, axis) after any displacement and any linear map, or None if there is neither."""
    if "stretch" not in p and DISPLACEMENTS[0] not in p:
        return None
    points = layout.points
    for name, direction in zip(DISPLACEMENTS, np.eye(2, points.shape[1]), strict=True):
        if name in p:
            points = points + p[name][:, None] * direction
    return xp.dot(points, p["stretch"]) if "stretch" in p else points


@dataclass(frozen=True)
class Equations:
    """A model's noise terms and dynamics.

    A ``latent`` model is the Gaussian process. For the kernels, a row of zeros goes before its data, so that
    each row of values is the "momentum" of the row before, plus noise. Only this class and `Process` know that.
    """

    terms: tuple[Term, ...]
    smoothness: float = 0.5
    latent: bool = False
    force_range: float = 1.0
    kernel: str = "gaussian"
    leapfrog: bool = False  # whether an interval of any length is one leapfrog step, as in the paper

    @property
    def names(self) -> set[str]:
        """The parameters that the equations can use directly."""
        return {name for term in self.terms for name in (*term.factors, term.reach)} | {*DYNAMICS, *SITE_VALUED}

    def _correlation(self, term: Term, p: Values, layout: Layout, stretched: Tensor, xp: ArrayModule) -> Tensor:
        shape = Shape(self.smoothness, p.get("power"))
        if term.shape == "gaussian":
            return xp.exp(-p.get(term.reach, 0.0) * layout.squares)
        if term.shape == "field":
            return shape.at(stretched / p[term.reach], xp)
        if term.shape == "local":
            ranges, overlap = local_ranges(p[term.reach] * p["site_length"], layout.points.shape[1], xp)
            return overlap * shape.at(stretched / ranges, xp)
        return np.ones(len(layout.points))

    def system(self, p: Values, layout: Layout, xp: ArrayModule = np) -> System:
        """Assemble the system for inputs ``p``, whose site-valued entries match ``layout``."""
        moved = _moved_points(p, layout, xp)
        stretched = layout.distance if moved is None else distances_between(moved, xp)
        matrices: Tensors = {}
        for term in self.terms:
            matrix = self._correlation(term, p, layout, stretched, xp) * term.size(p)
            for name in term.scales:
                matrix = matrix * (p[name] ** 2 if term.shape == "white" else p[name][:, None] * p[name][None, :])
            matrix = xp.diag(matrix) if term.shape == "white" else matrix
            matrices[term.matrix] = matrices[term.matrix] + matrix if term.matrix in matrices else matrix
        return self.with_noises(self.dynamics(p, layout, xp), [matrices.get(name) for name in MATRICES])

    def dynamics(self, p: Values, layout: Layout, xp: ArrayModule = np) -> System:
        """Assemble the system but for its matrices, which are left empty."""
        n_sites = len(layout.points)
        n_steps = len(layout.intervals)
        arrays = dict[str, Tensor].fromkeys(MATRICES, _NONE)
        arrays["volatility"] = self.padded(p.get("volatility_path", np.ones(n_steps + 1)), xp, 1.0)
        arrays["inflow"] = self.padded(p["inflow"] if "inflow" in p else np.zeros((n_steps, n_sites)), xp)
        arrays |= {"force_weights": p.get("force_weights", _NONE), "mass": p.get("mass", np.ones(n_sites))}
        steps = self._steps(p, layout, xp)
        arrays["common"] = np.zeros(n_steps + self.latent)
        if "regional_variance" in p:
            path = p.get("regional_path", np.ones(n_steps + 1))
            arrays["common"] = p["regional_variance"] * steps.spread_y * path[:-1]
        if self.latent:
            return System(0.0, 0.0, 1.0, 1.0, 0.0, *steps, **arrays)
        strength = p.get("sigma2", 0.0) / 4
        eta = p.get("eta", 1.0)
        kind = float(KERNELS.index(self.kernel))
        return System(p["alpha"], strength, eta, self.force_range, kind, *steps, **arrays)

    def _steps(self, p: Values, layout: Layout, xp: ArrayModule) -> Steps:
        if self.latent:
            return latent_steps(p["rho"], np.append(layout.intervals, 1.0))
        if layout.regular:
            return usual_steps(p["alpha"], p["beta"], len(layout.intervals))
        if self.leapfrog:
            return leapfrog_steps(p["alpha"], p["beta"], layout.intervals)
        return composed_steps(p["alpha"], p["beta"], layout.intervals, xp)

    def with_noises(self, dynamics: System, matrices: Tensor) -> System:
        """Complete a system with the sums of the terms, in the order of ``MATRICES``."""
        if self.latent:  # this start gives the row of zeros a density of exactly one
            n_sites = len(dynamics.mass)
            matrices = matrices[0], matrices[1], np.eye(n_sites) / (2 * np.pi), matrices[1]
        return System(*dynamics[: -len(MATRICES)], *matrices)

    def table(self, p: Values, layout: Layout) -> TermTable:
        """Return the terms as the kernels take them."""
        ones = np.ones(len(layout.points))
        plain = as_floats(layout.points[:, : layout.n_plain])
        moved = _moved_points(p, layout, np)
        return TermTable(
            np.array([MATRICES.index(term.matrix) for term in self.terms]),
            np.array([SHAPES.index(term.shape) for term in self.terms]),
            np.stack([term.size(p) for term in self.terms]),
            np.stack([p.get(term.reach, 0.0) for term in self.terms]),
            np.stack([prod([p[name] for name in term.scales], start=ones) for term in self.terms]),
            p.get("site_length", ones),
            plain,
            plain if moved is None else moved,
            p.get("power", 0.0),
            matern_coefficients(self.smoothness),
        )

    def padded(self, rows: Tensor, xp: ArrayModule = np, fill: float = 0.0) -> Tensor:
        """Put the leading row, if there is one, before ``rows`` (time, ...)."""
        return xp.concatenate([xp.zeros_like(rows[:1]) + fill, rows]) if self.latent else rows

    def unpadded(self, rows: Array) -> Array:
        """Undo ``padded``."""
        return rows[int(self.latent) :]


def at_sites(p: Values, sites: Array) -> Tensors:
    """Restrict the site-valued inputs to ``sites``."""
    return {**p, **{name: p[name][..., sites] for name in SITE_VALUED if name in p}}
