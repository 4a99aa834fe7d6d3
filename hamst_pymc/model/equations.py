"""From named parameters to the matrices of a `System`, and the chain rule back.

The variants and the Gaussian process differ only in their lists of noise terms. ``xp`` is NumPy or
``pytensor.tensor``, so the graph and the fast path share these definitions.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.correlation import local_matern, local_matern_elasticity, matern, matern_elasticity
from hamst_pymc.numerics.system import System

Values = Mapping[str, Any]

SITE_VALUED = ("mass", "site_sd", "site_length", "site_nugget")


class Term(NamedTuple):
    """One summand of a covariance matrix: a product of parameters times a correlation."""

    matrix: str
    factors: tuple[str, ...]
    shape: str = "white"  # or "gaussian", "matern", "local_matern"
    reach: str = ""  # the parameter that sets the correlation's range
    scales: tuple[str, ...] = ()  # site-valued parameters that multiply rows and columns
    constant: float = 1.0


class Layout(NamedTuple):
    """Where and when a system is evaluated."""

    distance: Array  # (site, site)
    gaps: Array  # (time - 1,), in usual steps
    n_axes: int = 2


@dataclass(frozen=True)
class Equations:
    """A model's noise terms and dynamics.

    With ``lead`` 1 this is the Gaussian process: a row of zeros goes before the data, so that each
    row of values is the "momentum" of the row before, plus noise.
    """

    terms: tuple[Term, ...]
    smoothness: float = 0.5
    lead: int = 0
    force_range: float = 1.0

    def select(self, p: Values) -> dict[str, Any]:
        """Keep the parameters that the equations use."""
        used = {name for term in self.terms for name in (*term.factors, term.reach)}
        used |= {"alpha", "beta", "sigma2", "eta", "rho", "force_weights", *SITE_VALUED}
        return {name: value for name, value in p.items() if name in used}

    def _correlation(self, term: Term, p: Values, layout: Layout, xp: Any) -> Any:
        distance = layout.distance
        if term.shape == "gaussian":
            return xp.exp(-p[term.reach] * distance**2)
        if term.shape == "matern":
            return matern(distance, p[term.reach], self.smoothness, xp)
        if term.shape == "local_matern":
            return local_matern(distance, p[term.reach] * p["site_length"], self.smoothness, layout.n_axes, xp)
        return np.eye(len(distance))

    def summands(self, p: Values, layout: Layout, xp: Any = np) -> list[Any]:
        """Return each term's matrix (site, site)."""
        summands = []
        for term in self.terms:
            matrix = self._correlation(term, p, layout, xp) * prod(
                (p[name] for name in term.factors), start=term.constant
            )
            for name in term.scales:
                matrix = matrix * (p[name][:, None] * p[name][None, :])
            summands.append(matrix)
        return summands

    def system(self, p: Values, layout: Layout, xp: Any = np, summands: list[Any] | None = None) -> System:
        """Assemble the system for parameters ``p``, whose site-valued entries match ``layout``."""
        n_sites = len(layout.distance)
        matrices: dict[str, Any] = {}
        for term, summand in zip(self.terms, summands or self.summands(p, layout, xp), strict=True):
            matrices[term.matrix] = matrices[term.matrix] + summand if term.matrix in matrices else summand
        gap = np.append(layout.gaps, np.ones(self.lead))
        ones, regular = np.ones(len(gap)), bool(np.all(gap == 1))
        weights, mass = p.get("force_weights", np.zeros(0)), p.get("mass", np.ones(n_sites))
        if self.lead:
            decay = p["rho"] * ones if regular else p["rho"] ** gap
            # This start gives the row of zeros a density of exactly one.
            matrices |= {"start_y": np.eye(n_sites) / (2 * np.pi), "start_x": matrices["noise_x"]}
            return System(0.0, 0.0, 1.0, 1.0, ones, 0 * ones, ones, decay, 1 - decay**2, weights, mass, **matrices)
        alpha, beta = p["alpha"], p["beta"]
        carry, decay = (beta * ones, alpha**2 * ones) if regular else (beta**gap, alpha ** (2 * gap))
        strength, eta = p.get("sigma2", 0.0) / 4, p.get("eta", 1.0)
        return System(
            alpha, strength, eta, self.force_range, gap, carry, alpha * gap, decay, ones, weights, mass, **matrices
        )

    def pull(self, p: Values, layout: Layout, summands: list[Array], system: System, d: System) -> dict[str, Any]:
        """Turn ``d``, a gradient in ``system``, into a gradient in ``p``."""
        pulled: dict[str, Any] = defaultdict(float, mass=d.mass, force_weights=d.force_weights)
        gap = np.append(layout.gaps, np.ones(self.lead))
        if self.lead:
            d = d._replace(noise_x=d.noise_x + d.start_x)
            pulled["rho"] = (d.decay - 2 * system.decay * d.spread) @ (gap * p["rho"] ** (gap - 1))
        else:
            pulled["alpha"] = d.alpha + d.load @ gap + d.decay @ (2 * gap * p["alpha"] ** (2 * gap - 1))
            pulled["beta"] = d.carry @ (gap * p["beta"] ** (gap - 1))
            pulled["sigma2"], pulled["eta"] = d.strength / 4, d.eta
        for term, summand in zip(self.terms, summands, strict=True):
            weighted = getattr(d, term.matrix) * summand
            rows = weighted.sum(axis=1)
            total = rows.sum()
            for name in term.factors:
                pulled[name] += total / p[name] if total else 0.0
            for name in term.scales:
                pulled[name] = pulled[name] + 2 * rows / p[name]
            if term.shape == "gaussian":
                pulled[term.reach] -= np.vdot(weighted, layout.distance**2)
            elif term.shape == "matern":
                elasticity = matern_elasticity(layout.distance, p[term.reach], self.smoothness)
                pulled[term.reach] += np.vdot(weighted, elasticity) / p[term.reach]
            elif term.shape == "local_matern":
                lengths = p[term.reach] * p["site_length"]
                elasticity = local_matern_elasticity(layout.distance, lengths, self.smoothness, layout.n_axes)
                by_site = 2 * (weighted * elasticity).sum(axis=1)
                pulled[term.reach] += by_site.sum() / p[term.reach]
                pulled["site_length"] = pulled["site_length"] + by_site / p["site_length"]
        return pulled

    def padded(self, values: Any, xp: Any = np) -> Any:
        """Put the leading row, if there is one, before ``values`` (time, site)."""
        return xp.concatenate([xp.zeros_like(values[:1]), values]) if self.lead else values


def at_sites(p: Values, sites: Array) -> dict[str, Any]:
    """Restrict the site-valued parameters to ``sites``."""
    return {**p, **{name: p[name][sites] for name in SITE_VALUED if name in p}}
