"""From named inputs to the matrices of a `System`, and the chain rule back.

The variants and the Gaussian process differ only in their lists of noise terms. ``xp`` is NumPy or
``pytensor.tensor``, so the graph and the fast path share these definitions.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.correlation import Shape, local_ranges, pull_stretch, stretched_distances
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.system import System

Values = Mapping[str, Any]  # by name: arrays, or symbolic tensors in a graph
Slopes = dict[str, Any]  # a gradient in each of them; zero for any other name

# Inputs whose last axis is the site.
SITE_VALUED = ("mass", "site_sd", "site_length", "site_nugget", "inflow")
DYNAMICS = ("alpha", "beta", "sigma2", "eta", "rho", "force_weights", "power")
_NO_FORCE = np.zeros(0)


class Term(NamedTuple):
    """One summand of a covariance matrix: a product of parameters times a correlation."""

    matrix: str
    factors: tuple[str, ...]
    shape: str = "white"  # or "gaussian", "field", or "local" for a field whose range varies
    reach: str = ""  # the parameter that sets the correlation's range
    scales: tuple[str, ...] = ()  # site-valued parameters that multiply rows and columns
    constant: float = 1.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when a system is evaluated."""

    points: Array  # (site, axis)
    gaps: Array  # (time - 1,), in usual steps
    n_plain: int | None = None  # the leading axes, which are space itself

    @cached_property
    def distance(self) -> Array:
        """Plain distances (site, site)."""
        return distances(self.points[:, : self.n_plain])

    @cached_property
    def squares(self) -> Array:
        """Their squares."""
        return self.distance**2

    @cached_property
    def regular(self) -> bool:
        """Whether every step is the usual one."""
        return bool(np.all(self.gaps == 1))


class Summands(NamedTuple):
    """Each term's matrix (site, site), or a white one's diagonal, and the stretched distances behind them."""

    matrices: list[Any]
    stretched: Any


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

    @property
    def names(self) -> set[str]:
        """The parameters that the equations can use directly."""
        return {name for term in self.terms for name in (*term.factors, term.reach)} | {*DYNAMICS, *SITE_VALUED}

    def _correlation(self, term: Term, p: Values, layout: Layout, stretched: Any, xp: Any) -> Any:
        shape = Shape(self.smoothness, p.get("power"))
        if term.shape == "gaussian":
            return xp.exp(-p[term.reach] * layout.squares)
        if term.shape == "field":
            return shape.at(stretched / p[term.reach], xp)
        if term.shape == "local":
            ranges, overlap = local_ranges(p[term.reach] * p["site_length"], layout.points.shape[1], xp)
            return overlap * shape.at(stretched / ranges, xp)
        return np.ones(len(layout.points))

    def summands(self, p: Values, layout: Layout, xp: Any = np) -> Summands:
        """Return each term's matrix."""
        found = Summands(
            [], stretched_distances(layout.points, p["stretch"], xp) if "stretch" in p else layout.distance
        )
        for term in self.terms:
            size = prod([p[name] for name in term.factors], start=term.constant)
            matrix = self._correlation(term, p, layout, found.stretched, xp) * size
            for name in term.scales:
                matrix = matrix * (p[name] ** 2 if term.shape == "white" else p[name][:, None] * p[name][None, :])
            found.matrices.append(matrix)
        return found

    def system(self, p: Values, layout: Layout, xp: Any = np, summands: Summands | None = None) -> System:
        """Assemble the system for inputs ``p``, whose site-valued entries match ``layout``."""
        n_sites, n_steps = len(layout.points), len(layout.gaps)
        arrays: dict[str, Any] = {}
        for term, summand in zip(self.terms, (summands or self.summands(p, layout, xp)).matrices, strict=True):
            matrix = xp.diag(summand) if term.shape == "white" else summand
            arrays[term.matrix] = arrays[term.matrix] + matrix if term.matrix in arrays else matrix
        arrays["heat"] = self.padded(p["heat"] if "heat" in p else np.ones(n_steps + 1), xp, 1.0)
        arrays["inflow"] = self.padded(p["inflow"] if "inflow" in p else np.zeros((n_steps, n_sites)), xp)
        arrays |= {"force_weights": p.get("force_weights", _NO_FORCE), "mass": p.get("mass", np.ones(n_sites))}
        gap, regular = self._gaps(layout), layout.regular
        ones = gap if regular else np.ones(len(gap))
        if self.latent:
            decay = p["rho"] * ones if regular else p["rho"] ** gap
            # This start gives the row of zeros a density of exactly one.
            arrays |= {"start_y": np.eye(n_sites) / (2 * np.pi), "start_x": arrays["noise_x"]}
            return System(0.0, 0.0, 1.0, 1.0, ones, 0 * ones, ones, decay, 1 - decay**2, **arrays)
        alpha, beta = p["alpha"], p["beta"]
        carry, decay = (beta * ones, alpha**2 * ones) if regular else (beta**gap, alpha ** (2 * gap))
        strength, eta = p.get("sigma2", 0.0) / 4, p.get("eta", 1.0)
        return System(alpha, strength, eta, self.force_range, gap, carry, alpha * gap, decay, ones, **arrays)

    def pull(self, p: Values, layout: Layout, summands: Summands, system: System, d: System) -> Slopes:
        """Turn ``d``, a gradient in ``system``, into a gradient in ``p``."""
        pulled: Slopes = defaultdict(float, mass=d.mass, force_weights=d.force_weights)
        pulled |= {name: self.unpadded(getattr(d, name)) for name in ("heat", "inflow") if name in p}
        gap = self._gaps(layout)
        if self.latent:
            d = d._replace(noise_x=d.noise_x + d.start_x)
            pulled["rho"] = (d.decay - 2 * system.decay * d.spread) @ (gap * p["rho"] ** (gap - 1))
        else:
            pulled["alpha"] = d.alpha + d.load @ gap + d.decay @ (2 * gap * p["alpha"] ** (2 * gap - 1))
            pulled["beta"] = d.carry @ (gap * p["beta"] ** (gap - 1))
            pulled["sigma2"], pulled["eta"] = d.strength / 4, d.eta
        d_log_distance: Any = 0.0
        for term, summand in zip(self.terms, summands.matrices, strict=True):
            if term.shape == "white":
                rows = weighted = getattr(d, term.matrix).diagonal() * summand
            else:
                weighted = getattr(d, term.matrix) * summand
                rows = weighted.sum(axis=1) if term.scales else weighted
            total = rows.sum()
            for name in term.factors:
                pulled[name] += total / p[name] if total else 0.0
            for name in term.scales:
                pulled[name] = pulled[name] + 2 * rows / p[name]
            if term.shape == "gaussian":
                pulled[term.reach] -= np.vdot(weighted, layout.squares)
            elif term.shape != "white":
                d_log_distance = d_log_distance - self._pull_range(term, p, layout, summands, weighted, pulled)
        if "stretch" in p:
            pulled["stretch"] = pull_stretch(layout.points, p["stretch"], summands.stretched, d_log_distance)
        return pulled

    def _pull_range(
        self, term: Term, p: Values, layout: Layout, summands: Summands, weighted: Array, pulled: Slopes
    ) -> Array:
        """Add a field's gradient in its range and shape to ``pulled``; return that in each pair's log range."""
        local, n_axes = term.shape == "local", layout.points.shape[1]
        lengths = p[term.reach] * p["site_length"] if local else p[term.reach]
        ranges = local_ranges(lengths, n_axes)[0] if local else lengths
        by_range, by_power = Shape(self.smoothness, p.get("power")).slopes(summands.stretched / ranges)
        d_log_ranges = weighted * by_range
        pulled[term.reach] += d_log_ranges.sum() / p[term.reach]
        pulled["power"] += np.vdot(weighted, by_power) if "power" in p else 0.0
        if local:
            own = lengths[:, None] ** 2 / (2 * ranges**2)
            by_site = 2 * (weighted * n_axes * (0.5 - own) + own * d_log_ranges).sum(axis=1)
            pulled["site_length"] = pulled["site_length"] + by_site / p["site_length"]
        return d_log_ranges

    def _gaps(self, layout: Layout) -> Array:
        return np.append(layout.gaps, 1.0) if self.latent else layout.gaps

    def padded(self, rows: Any, xp: Any = np, fill: float = 0.0) -> Any:
        """Put the leading row, if there is one, before ``rows`` (time, ...)."""
        return xp.concatenate([xp.zeros_like(rows[:1]) + fill, rows]) if self.latent else rows

    def unpadded(self, rows: Array) -> Array:
        """Undo ``padded``."""
        return rows[int(self.latent) :]


def at_sites(p: Values, sites: Array) -> dict[str, Any]:
    """Restrict the site-valued inputs to ``sites``."""
    return {**p, **{name: p[name][..., sites] for name in SITE_VALUED if name in p}}
