"""From named inputs to the matrices of a `System`.

The variants and the Gaussian process differ only in their lists of noise terms. ``xp`` is NumPy or
``pytensor.tensor``, so the graph and the fast path share these definitions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.blocks import Series
from hamst_pymc.numerics.correlation import Shape, distances_between, local_ranges, matern_coefficients
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.intervals import Steps, composed_steps, latent_steps, leapfrog_steps, usual_steps
from hamst_pymc.numerics.kernels.compiled import as_floats
from hamst_pymc.numerics.kernels.innovations import OwnSteps
from hamst_pymc.numerics.kernels.noise_terms import SHAPES, TermTable
from hamst_pymc.numerics.kernels.system import KERNELS, MATRICES, System
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

Values = Mapping[str, Tensor]  # by name

DISPLACEMENTS = ("displacement_east", "displacement_north")
# Inputs whose last axis is the site.
SITE_VALUED = ("mass", "site_sd", "site_length", "site_nugget", *DISPLACEMENTS, "inflow", "own_weight")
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
    between: str = ""  # the input (variable, variable) that multiplies each pair of variables
    geometry: str = ""  # the prefix of the inputs ``stretch`` and ``power`` of a field

    def size(self, p: Values) -> Tensor:
        """Return the product of the parameters."""
        return prod([p[name] for name in self.factors], start=self.constant)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when a system is evaluated."""

    points: Array  # (site, axis)
    intervals: Array  # (time - 1,), in usual steps
    n_plain: int | None = None  # the leading axes, which are space itself
    series: Series | None = None  # by default, each site is a place of its own, with the one variable

    @cached_property
    def variables(self) -> Array:
        """The number (site,) of each one's variable."""
        return np.zeros(len(self.points), dtype=np.int64) if self.series is None else self.series.variables

    @cached_property
    def places(self) -> Array:
        """A number (site,) that is equal for the series of one site."""
        return np.arange(len(self.points)) if self.series is None else self.series.places

    def select(self, sites: Array) -> "Layout":
        """Return the layout of some ``sites``."""
        return replace(self, points=self.points[sites], series=Series(self.variables[sites], self.places[sites]))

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


def _moved_points(p: Values, geometry: str, layout: Layout, xp: ArrayModule) -> Tensor | None:
    """Return the points (site, axis) after any displacement and any linear map, or None if there is neither."""
    stretch = f"{geometry}stretch"
    if stretch not in p and DISPLACEMENTS[0] not in p:
        return None
    points = layout.points
    for name, direction in zip(DISPLACEMENTS, np.eye(2, points.shape[1]), strict=True):
        if name in p:
            points = points + p[name][:, None] * direction
    return xp.dot(points, p[stretch]) if stretch in p else points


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

    @cached_property
    def _geometries(self) -> list[str]:
        return list(dict.fromkeys(term.geometry for term in self.terms if term.shape in ("field", "local"))) or [""]

    def _correlation(self, term: Term, p: Values, layout: Layout, stretched: Tensor, xp: ArrayModule) -> Tensor:
        shape = Shape(self.smoothness, p.get(f"{term.geometry}power"))
        if term.shape == "gaussian":
            return xp.exp(-p.get(term.reach, 0.0) * layout.squares)
        if term.shape == "field":
            return shape.at(stretched / p[term.reach], xp)
        if term.shape == "local":
            ranges, overlap = local_ranges(p[term.reach] * p["site_length"], layout.points.shape[1], xp)
            return overlap * shape.at(stretched / ranges, xp)
        return 1.0 * (layout.places[:, None] == layout.places) if term.between else np.ones(len(layout.points))

    def system(self, p: Values, layout: Layout, xp: ArrayModule = np) -> System:
        """Assemble the system for inputs ``p``, whose site-valued entries match ``layout``."""
        stretched = {}
        for geometry in self._geometries:
            moved = _moved_points(p, geometry, layout, xp)
            stretched[geometry] = layout.distance if moved is None else distances_between(moved, xp)
        matrices: Tensors = {}
        for term in self.terms:
            matrix = self._correlation(term, p, layout, stretched.get(term.geometry), xp) * term.size(p)
            is_diagonal = term.shape == "white" and not term.between
            for name in term.scales:
                matrix = matrix * (p[name] ** 2 if is_diagonal else p[name][:, None] * p[name][None, :])
            if is_diagonal:
                matrix = xp.diag(matrix)
            if term.between:
                matrix = matrix * p[term.between][layout.variables[:, None], layout.variables]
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
        arrays["variables"] = 1.0 * layout.variables
        if "variable_mass" in p:
            arrays["mass"] = arrays["mass"] * p["variable_mass"][layout.variables]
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

    def folded_inflow(self, p: Values, layout: Layout, values: Tensor, xp: ArrayModule = np) -> Tensor:
        """Return the inflow (step, site) under which complete ``values`` have the errors that relative sds give them.

        The filter thus needs no relative sds, and only their Jacobian is left to add.
        """
        carry = self.unpadded(self._steps(p, layout, xp).carry)
        changes = values[1:] - carry[:, None] * values[:-1] - p["inflow"]
        return p["inflow"] + changes * (1 - 1 / p["relative_sds"][:-1])[:, layout.variables]

    def own_steps(self, p: Values, layout: Layout) -> OwnSteps | None:
        """Return each variable's relative sds, and the carry of any site that is no source of its own inflow."""
        if "own_weight" not in p:
            return None
        n_steps = len(layout.intervals)
        sds = p["relative_sds"][:n_steps, layout.variables] if "relative_sds" in p else np.ones(p["inflow"].shape)
        carry = np.outer(p["inflow_pace"][:n_steps], p["own_weight"])
        return OwnSteps(self.padded(sds, np, 1.0), self.padded(carry))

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
        moved = [_moved_points(p, geometry, layout, np) for geometry in self._geometries]
        geometries = {geometry: index for index, geometry in enumerate(self._geometries)}
        return TermTable(
            matrices=np.array([MATRICES.index(term.matrix) for term in self.terms]),
            shapes=np.array([SHAPES.index(term.shape) for term in self.terms]),
            sizes=np.stack([term.size(p) for term in self.terms]),
            reaches=np.stack([p.get(term.reach, 0.0) for term in self.terms]),
            scales=np.stack([prod([p[name] for name in term.scales], start=ones) for term in self.terms]),
            lengths=p.get("site_length", ones),
            between=np.stack([p[term.between] if term.between else np.ones((1, 1)) for term in self.terms]),
            stretched=np.stack([plain if own is None else own for own in moved]),
            powers=np.stack([p.get(f"{geometry}power", 0.0) for geometry in self._geometries]),
            geometries=np.array([geometries.get(term.geometry, 0) for term in self.terms]),
            plain=plain,
            variables=layout.variables,
            places=layout.places,
            matern=matern_coefficients(self.smoothness),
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
