"""Where and when a process lives. That is all that most parts need to know of the data."""

from functools import cached_property

import numpy as np

from hamst_pymc.model.options import Options
from hamst_pymc.model.space.positions import Space
from hamst_pymc.runtime.types import Array


class Setting:
    """Sites at ``coords`` (site, 2), with covariates ``axes`` (site, axis) that count as distance, at some times.

    Distances are in km for degrees, and otherwise in the coordinates' own unit. Several variables share one ``space``.
    """

    def __init__(
        self,
        options: Options,
        coords: Array,
        geographic: bool,
        axes: Array,
        positions: Array,
        space: Space | None = None,
    ) -> None:
        if space is not None:
            self.space = space
        self.options = options
        self.coords = coords
        self.geographic = geographic
        self.axes = axes
        self.positions = positions  # (time,), in usual steps
        self.reach = np.inf  # the anomaly beyond which a site passes on no more to the others
        self.located = self.locate(coords, axes)
        self.points = self.points_of(coords)
        self.n_plain = self.located.shape[1] - axes.shape[1]

    @cached_property
    def space(self) -> Space:
        """The unit-free positions."""
        return Space(self.coords, self.geographic, self.options.variant == "paper", self.axes)

    def points_of(self, coords: Array) -> Array:
        """Return the points (site, axis) by which sites are grouped and their neighbours found."""
        return self.space.relative(coords) if self.geographic else coords

    def locate(self, coords: Array, axes: Array) -> Array:
        """Return the points (site, axis) between which the equations measure distance."""
        plain = self.space.site_points(coords, axes)[:, :3] * self.space.unit if self.geographic else coords
        return np.hstack([plain, axes])


class UnitFreeSetting(Setting):
    """A setting whose distances are in typical distances between its sites."""

    @cached_property
    def site_points(self) -> Array:
        """The points (site, axis) between which the spatial random effects measure distance."""
        return self.space.site_points(self.coords, self.axes)

    def points_of(self, coords: Array) -> Array:
        """Return the points (site, axis) by which sites are grouped and their neighbours found."""
        return self.space.points(coords)

    def locate(self, coords: Array, axes: Array) -> Array:
        """Return the points (site, axis) between which the equations measure distance."""
        return self.space.located(coords, axes)
