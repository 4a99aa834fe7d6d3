"""Everything that a panel and a set of options determine about a model, as plain arrays."""

from functools import cached_property
from typing import Any

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model import variants
from hamst_pymc.model.checks import check_panel, given_masses
from hamst_pymc.model.equations import Equations, Layout, Values
from hamst_pymc.model.fields import Field, SiteBasis, force_field, sd_names
from hamst_pymc.model.mean import Mean
from hamst_pymc.model.options import Options
from hamst_pymc.model.priors import InverseGamma, LogNormal, Normal, Prior
from hamst_pymc.model.process import Factor, Process
from hamst_pymc.model.scale import transformed
from hamst_pymc.model.space import Space
from hamst_pymc.model.unknowns import Unknowns
from hamst_pymc.numerics.blocks import Block, ordered_blocks, signed_factors
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.force import FADE_START
from hamst_pymc.numerics.geometry import distances

MAX_EXACT_SITES = 100
BLOCK_SIZE = 16


class Design:
    """A model for a panel. Sites without data play no part, so arrays are over the ``fitted`` sites."""

    def __init__(self, panel: Panel, options: Options) -> None:
        check_panel(panel)
        self.panel, self.options = panel, options
        self.fitted = np.flatnonzero(~np.isnan(panel.values).all(axis=0))
        self.data = data = panel.isel(site=self.fitted)
        self.values = np.ascontiguousarray(transformed(data, options.transform))
        self.missing = np.isnan(self.values)
        self.last = len(self.values) - 1 - (~self.missing)[::-1].argmax(axis=0)
        self.gaps = self.missing & (np.arange(len(self.values))[:, None] < self.last)
        self.positions = data.calendar.positions(data.times)
        self.space = Space(data.coords, data.geographic, options.variant == "paper")
        self.points = self.space.points(data.coords)
        self.mean = Mean(data, options)
        self._standardize()
        self.equations = Equations(
            variants.noise_terms(options.variant, options.stationary),
            options.smoothness,
            int(options.variant == "gp"),
            self._force_range(),
        )
        self.shares = dict(variants.SHARES) if options.variant == "spatial" else {}
        if options.potential == "none":
            del self.shares["sigma2"]
        self.unknowns = self._unknowns()
        self.constants = self.unknowns.fixed | self.known_masses(data.coords, self.fitted)
        automatic = BLOCK_SIZE if len(self.fitted) > MAX_EXACT_SITES else None
        self.block_size: Any = automatic if options.block_size == "auto" else options.block_size

    def _standardize(self) -> None:
        """Find the centre and scale that leave anomalies of unit variance, and a first guess at the mean."""
        middle = np.nanmean(self.values)
        guess = self.mean.least_squares(self.values - middle)
        self.centre, self.scale, self.spread = 0.0, 1.0, 1.0
        if self.options.standardize:
            self.centre = float(middle + guess["intercept"][0])
            self.scale = float(np.nanstd(self.values - middle - self.mean.fitted.evaluate(guess)))
            if not self.scale > 1e-9 * np.nanstd(self.values):
                raise ValueError("The mean explains the values exactly. Check that no covariate is the value itself.")
            self.spread = float(np.nanstd(self.values)) / self.scale
        guess["intercept"] += middle - self.centre
        self.guess = {name: value / self.scale for name, value in guess.items()}

    def _force_range(self) -> float:
        """Let the persistent force fade only beyond the anomalies that were seen."""
        return float(1.1 * np.nanmax(np.abs(self.anomalies(self.values, self.guess))) / FADE_START)

    def _unknowns(self) -> Unknowns:
        options, regular = self.options, self.data.calendar.regular
        priors: dict[str, Prior] = variants.default_priors(options, regular)
        priors |= {
            name: Normal(0.0, (5.0 if name == "trend" else 2.0) * self.spread) for name in self.mean.fitted.columns
        }
        fields: list[Field] = []
        for name in self.mean.fitted.loadings:
            # The cosine and the sine of one harmonic are shrunk alike.
            group, size = (name, 0.3) if name == "site_effect" else (f"site_season{name[8:]}", 0.1)
            fields.append(self.site_basis.field(name, group))
            priors |= dict.fromkeys(sd_names(group), LogNormal(float(np.log(size * self.spread)), 1.25))
        for name in variants.site_parameters(options):
            fields.append(self.site_basis.field(name, name, positive=True))
            priors |= dict.fromkeys(sd_names(name), variants.SITE_SPREAD)
        if options.potential == "persistent":
            fields.append(force_field(self.equations.force_range))
            priors |= dict.fromkeys(sd_names("force"), LogNormal(-1.5, 1.25))
        return Unknowns(priors, self.shares, fields, self.mean.labels(), options.priors, regular)

    @cached_property
    def site_basis(self) -> SiteBasis:
        """The modes that all fields over the sites share."""
        return SiteBasis(self.space.relative(self.data.coords))

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of the likelihood; a single one if it is exact."""
        return ordered_blocks(self.points, self.block_size or len(self.points))

    @cached_property
    def factors(self) -> list[Factor]:
        """The sign, sites and layout of each term of the log likelihood."""
        return [(sign, sites, self.layout(self.points[sites])) for sign, sites in signed_factors(self.blocks)]

    @property
    def process(self) -> Process:
        """The equations over the blocks."""
        return Process(self.equations, self.blocks, self.factors, self.scale)

    @property
    def exact(self) -> bool:
        """Whether one block holds every site."""
        return self.block_size is None or self.block_size >= len(self.fitted)

    @property
    def has_momentum(self) -> bool:
        """Whether the PyMC model has the momentum as a variable."""
        return self.exact and self.options.variant != "gp"

    @property
    def conjugate(self) -> dict[str, InverseGamma]:
        """The priors of the variances that are conjugate given the momentum."""
        return self.unknowns.conjugate(self.shares) if self.has_momentum else {}

    def layout(self, points: Array, positions: Array | None = None) -> Layout:
        """Return the layout of ``points`` (site, axis) at calendar ``positions``, by default the fitted ones."""
        return Layout(distances(points), np.diff(self.positions if positions is None else positions), points.shape[1])

    def known_masses(self, coords: Array, columns: Array | None) -> dict[str, Array]:
        """Return ``{"mass": ...}`` at ``coords``, the panel's ``columns`` if any, unless it is learned."""
        rule, mass = self.options.mass_rule, self.options.mass
        if rule == "learned" or self.options.variant == "gp":
            return {}
        if rule == "given":
            if columns is None and np.ndim(mass) == 0 and not isinstance(mass, dict):
                return {"mass": np.full(len(coords), float(mass))}
            if columns is None:
                raise ValueError("The fit was given its masses, so new sites need theirs. Add a column 'mass'.")
            return {"mass": given_masses(mass, self.panel.sites)[columns]}
        return {"mass": self.space.paper_masses(coords, self.options.c) if rule == "paper" else np.ones(len(coords))}

    def parameters(self, variables: Values, xp: Any = np) -> dict[str, Any]:
        """Return every parameter, given the values of the random variables."""
        raw = {**self.constants, **variables}
        return raw | self.unknowns.derived(raw, xp)

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the mean."""
        return (values - self.centre) / self.scale - self.mean.fitted.evaluate(p)

    def draw_hidden(self, p: Values, anomalies: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return ``anomalies`` (time, site) with a draw of each site's trailing cells, and a draw of the momentum."""
        return self.process.draw(p, anomalies, self.last, np.diff(self.positions), rng)

    @property
    def has_trailing_cells(self) -> bool:
        """Whether some cells come after all that could depend on them."""
        return bool(self.last.min() < len(self.values) - 1)

    def from_anomalies(self, anomalies: Array, p: Values) -> Array:
        """Undo ``anomalies``."""
        return (anomalies + self.mean.fitted.evaluate(p)) * self.scale + self.centre
