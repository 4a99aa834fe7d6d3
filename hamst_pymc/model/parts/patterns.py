"""Broad patterns: the leading empirical orthogonal functions each have their own memory, and drive one another.

On a fine grid, the many contrasts between neighbours set β and the transport. The few patterns that a map shows would
otherwise have to share that memory, which is far too short for them.

The patterns come from the very anomalies that they then explain, so any chance detail in them would pass for memory.
Each is therefore a combination of the sites' smoothest maps, of which a longer record can tell more.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part, Places
from hamst_pymc.model.parts.transport import FEATURES, Transport, inflow_inputs, regional_sources
from hamst_pymc.model.priors.distributions import LogNormal, Normal, Prior
from hamst_pymc.model.priors.fields import Field, Latent
from hamst_pymc.model.process.equations import Term, Values
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.model.space.smooth_maps import SmoothMaps
from hamst_pymc.model.space.spline import interpolated
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors

MEMORY = "pattern_memory"
COUPLING = "pattern_coupling"
_FOLLOWED = 0.5  # the sd of each pattern in a field over the sites, beside that of its smooth surface
_FEWEST_FOLLOWERS_IN_FORMAT_3 = 60  # sites
_TIMES_A_MAP = 6  # a pattern combines one smooth map for so many times in the record
_LEAST_SEEN = 0.25  # of a pattern's variance; a site that saw less gets a smaller share in the pattern


def leading_patterns(record: Frame, sources: Array) -> tuple[Array, Array]:
    """Return the weights (pattern, source) that measure each pattern, and its shape (site, pattern).

    A short record or a small network gets few, since the others would be mostly chance.
    """
    anomalies = record.departures(record.stand_ins, record.guess)
    seen = np.isfinite(anomalies)
    anomalies = np.nan_to_num(anomalies)
    if loadings := list(record.mean.fitted.loadings.values()):
        regressors = np.column_stack(loadings)
        anomalies -= regressors @ np.linalg.lstsq(regressors, anomalies)[0]
    count = record.options.n_patterns or 1
    most = min(len(sources), len(anomalies) - 1)
    if count > most:
        raise ValueError(f"n_patterns={count} is more than these sites and times can show. Ask for at most {most}.")
    smooth: Callable[[Array], Array] = np.asarray
    if record.options.revision >= 4:
        smooth = SmoothMaps(record.points, max(int(seen.any(axis=1).sum()) // _TIMES_A_MAP, count)).project
    series, sizes, readers = np.linalg.svd(smooth(anomalies)[:, sources], full_matrices=False)
    signs = np.where(readers[:count] @ np.cos(np.arange(len(sources))) < 0, -1, 1)  # the same on every machine
    series = series[:, :count] * signs
    shapes = smooth(series.T @ (anomalies * seen) / np.maximum(series.T**2 @ seen, _LEAST_SEEN)).T
    return readers[:count] * signs[:, None], shapes / np.maximum(sizes[:count], 1e-6 * sizes[0] + 1e-300)


class Patterns(Part[Frame]):
    """A matrix among the patterns adds to the inflow. Their shapes are constants, like the data's scale.

    It takes the place of their diffusion. A pattern's fine structure sets its memory and does not diffuse, so with both
    its broad part would last too long.
    """

    switch = "patterns"
    units: ClassVar[dict[str, str]] = dict.fromkeys([MEMORY, COUPLING], "share passed on in one step")
    couples_sites = True

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.sources = regional_sources(frame.points, self.options.transport_sources)
        self.readers, self.shapes = leading_patterns(frame.base or frame, self.sources)
        self.count = len(self.readers)
        # A file of format 3 has no prior for the coupling if its patterns were not coupled.
        self.coupled = self.options.revision >= 4 or f"{COUPLING}_sd" in self.options.priors

    def follow(self, earlier: list[Part]) -> None:
        """Find the transport among the ``earlier`` parts, whose diffusion of the patterns this part replaces."""
        self._transport = next((part for part in earlier if isinstance(part, Transport)), None)
        self._diffused = self._diffusion(None)

    def _diffusion(self, coords: Array | None) -> Array | None:
        """Return what each of the transport's coefficients would pass on of the patterns (feature, place × pattern)."""
        return self._transport.diffused(self.shapes, coords).reshape(len(FEATURES), -1) if self._transport else None

    def priors(self) -> dict[str, Prior | Array]:
        """Let each pattern's memory differ freely from the rest's, and shrink their coupling hard."""
        return {MEMORY: Normal(0.0, 0.3), **({f"{COUPLING}_sd": LogNormal(-2.8, 0.3)} if self.coupled else {})}

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Let all sites share an anomaly at the first time, or a cold first day would pass for a low mean."""
        return terms if self.options.variant == "gp" else (*terms, Term("start_y", ("sigma2_y0",), "gaussian"))

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Number the patterns."""
        return {MEMORY: ("pattern", [str(k + 1) for k in range(self.count)])}

    def site_shapes(self) -> list[Array]:
        """On a fine grid, let the sites' levels and seasons follow the patterns.

        A cell that swings more has more season, and a prior that denied it would explain that fine structure by
        shifting the mean that all cells share. Stations have no such structure, and predict new places worse with it.
        """
        if self.options.revision < 4:
            follow = len(self.shapes) >= _FEWEST_FOLLOWERS_IN_FORMAT_3
        else:
            follow = bool(self.options.fine_grid)
        if not follow:
            return []
        contrasts = self.shapes - self.shapes.mean(axis=0)
        return list((_FOLLOWED * contrasts / np.maximum(contrasts.std(axis=0), 1e-9)).T)

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List the coupling: from the first pattern to each, then from the second, and so on."""
        size = self.count**2
        coupling = Field(COUPLING, (f"{COUPLING}_sd",), np.ones((1, size)), np.eye(size), dims=("pair", "pair"))
        return [coupling] if self.coupled else []

    @property
    def needs(self) -> tuple[str, ...]:
        """The patterns' memories and their coupling."""
        return MEMORY, COUPLING

    def _added_to_inflow(self, p: Values, shapes: Array, diffused: Array | None, xp: ArrayModule) -> Tensors:
        coupling = p[COUPLING].reshape((self.count, self.count)).T if self.coupled else 0.0
        passed = xp.dot(shapes, coupling + xp.diag(p[MEMORY]))
        if diffused is None:
            sources = np.tile(self.sources, (len(shapes), 1))
            return {"inflow_sources": sources, "inflow_weights": xp.dot(passed, self.readers)}
        weights = xp.dot(passed - xp.dot(p["transport"], diffused).reshape(shapes.shape), self.readers)
        others = p["inflow_weights"]
        n_sources = len(self.sources)
        return {"inflow_weights": xp.concatenate([others[:, :n_sources] + weights, others[:, n_sources:]], axis=1)}

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the inflow's terms, with those of any transport."""
        return inflow_inputs(self.frame, positions) | self._added_to_inflow(p, self.shapes, self._diffused, xp)

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Interpolate the patterns' shapes to new places, and return those places' inflow."""
        frame = self.frame
        plain = slice(self.frame.n_plain)
        shapes = interpolated(frame.located[:, plain], self.shapes, frame.locate(places.coords, places.axes)[:, plain])
        diffused = self._diffusion(places.coords)
        return lambda p: self._added_to_inflow(p, shapes, diffused, np)
