"""What the families with a log rate and an exposure share."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaln, xlogy

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.families.counts import PRIOR_COUNT, Counts, softened_log_ratio
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.transforms import NO_MEAN
from hamst_pymc.runtime.types import Array, Keywords

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options

LARGEST_MEAN = 1e15  # which NumPy can still draw from


class Rates(Counts):
    """A count's mean is its exposure times exp(z)."""

    size_option = "exposure"
    rival = "negative binomial regression"

    def rates(self, z: Array) -> Array:
        """Return exp(z)."""
        return np.exp(np.minimum(z, 100.0))

    def field_of(self, predicted: Values) -> Array:
        """Return the log rates."""
        return np.log(np.maximum(predicted["rate"], 1e-300))

    def rough_field(self, pool: Counts) -> Array:
        """Return rough log rates."""
        total = np.nansum(pool.rough_counts) + PRIOR_COUNT
        exposure = np.sum(pool.sizes, where=np.isfinite(pool.readings))
        return np.log((self.rough_counts + PRIOR_COUNT) / (self.sizes + PRIOR_COUNT * exposure / total))

    def _constant(self) -> Array:
        return xlogy(self.readings, self.sizes) - gammaln(self.readings + 1)

    def _information(self, z: Array) -> Array:
        return self.sizes * self.rates(z)

    def _log_ratios(self, z: Array) -> Array:
        return softened_log_ratio(self.rough_counts, self.sizes * self.rates(z))

    def unit(self, values_unit: str) -> str:
        """Name the log rate."""
        return "log rate"

    def note(self) -> str:
        """Explain a log rate ratio."""
        return "The mean's effects are log rate ratios: an effect e multiplies the expected count by exp(e)."

    def attributes(self, cells: Panel, options: "Options") -> dict[str, Keywords]:
        """Say too that the exponential of Student-t noise has no mean."""
        named = super().attributes(cells, options)
        return {name: about | NO_MEAN for name, about in named.items()} if options.tails else named

    def _each(self, options: "Options") -> str:
        return f"unit of {options.exposure}" if options.exposure else "time step"
