"""The observation layer: what the data say of each cell of the Gaussian field."""

from functools import cached_property

import numpy as np

from hamst_pymc.data.panel import Panel, sides
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.censoring import transformed_limits
from hamst_pymc.model.values.counts import Counts
from hamst_pymc.model.values.transforms import transformed
from hamst_pymc.numerics.kernels.evidence import BINOMIAL, POISSON
from hamst_pymc.runtime.types import Array


class Observations:
    """A cell is exact, a gap, or ``partial``: censored or counted. All arrays are (time, site), on the field's scale.

    A partial cell is an unknown of the sampler, like a gap, but has a likelihood.
    """

    def __init__(self, data: Panel, options: Options) -> None:
        self.counts = Counts.of(data, options)
        self.sides = sides(data)
        self.censored = data.censored
        self.bounds = transformed_limits(data, options.transform)
        self.exact = np.ascontiguousarray(transformed(data, options.transform) * (np.nan if self.counts else 1.0))
        self.counted = self.counts.seen if self.counts else np.zeros(self.exact.shape, dtype=bool)
        self.partial = self.censored | self.counted
        self.anchors = np.where(self.counted, 0.0, self.bounds)  # from which the filter measures a partial cell

    @cached_property
    def depth(self) -> float:
        """A rough guess at how far beyond its bound a censored value lies."""
        return float(np.nanstd(np.where(self.censored, self.bounds, self.exact)) * (0.25 + self.censored.mean()))

    @cached_property
    def stand_ins(self) -> Array:
        """The exact values, with a rough one in each partial cell."""
        if self.counts:
            return self.counts.stand_ins()
        return np.where(self.censored, self.bounds - self.sides * self.depth, self.exact)

    @property
    def intervals(self) -> Array:
        """The least and the most (2, time, site) that each cell can be."""
        return np.array([np.where(self.sides == side, self.bounds, side * np.inf) for side in (-1, 1)])

    def evidence(self, scale: float) -> Array | None:
        """Return the partial cells (time, site, 4) as the kernels take them, for a field in units of ``scale``."""
        if not self.counts:
            return np.repeat(self.sides[..., None], 4, axis=-1) if self.partial.any() else None
        kind = POISSON if self.counts.family == "poisson" else BINOMIAL
        return np.stack(np.broadcast_arrays(kind, self.counts.values, self.counts.sizes, scale), axis=-1)
