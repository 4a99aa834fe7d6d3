"""Counts, whose log rate or log odds is the Gaussian field: Poisson with an exposure, or binomial with trials."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, gammaln, xlogy

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.mean.covariates import covariate, interpolated, with_summed_size
from hamst_pymc.model.options import Options
from hamst_pymc.runtime.types import Array, Tensor

_LARGEST_MEAN = 1e15  # which NumPy can still draw from
_PRIOR_COUNT, _SOFTENING = 0.5, 2.0  # added to a count before its log is taken


def with_usable_sizes(panel: Panel, options: Options) -> Panel:
    """Return ``panel`` with an exposure or trials in every cell. A count that lacks its own becomes a gap."""
    panel = with_summed_size(panel, options)
    name = options.size
    if not isinstance(name, str) or name not in panel.covariates:
        return panel
    sizes = panel.covariates[name]
    if np.isfinite(sizes).all():
        return panel
    filled = interpolated(sizes)
    lacking = np.isnan(sizes) & np.isfinite(panel.values)
    bad = lacking if 2 * lacking.sum() > np.isfinite(panel.values).sum() else ~np.isfinite(filled)
    for row, column in np.argwhere(bad)[:1]:
        raise ValueError(
            f"Covariate {name!r} is missing or infinite at site {panel.sites[column]}, {panel.times[row]} "
            f"({bad.sum()} cells). Each site needs its exposure or trials. Fill it in."
        )
    return replace(panel, values=np.where(lacking, np.nan, panel.values), covariates={**panel.covariates, name: filled})


class Counts(NamedTuple):
    """The ``values``, with NaN in gaps, and their exposures or trials. Both broadcast against a field ``z``."""

    family: str
    values: Tensor
    sizes: Array

    @classmethod
    def of(cls, panel: Panel, options: Options) -> "Counts | None":
        """Return a panel's counts if the options ask for them, or raise if one is impossible."""
        if options.family == "gaussian":
            return None
        panel = with_usable_sizes(panel, options)
        size = options.size
        values = panel.values
        name = "exposure" if options.family == "poisson" else "trials"
        if isinstance(size, str) and size in panel.categories:
            raise ValueError(f"{name}={size!r} names a category. Give a column of numbers.")
        sizes = covariate(panel, size) if isinstance(size, str) else np.full(values.shape, float(size))
        faults = {
            "a censored value. Counts must be exact, so make it a gap": panel.censored,
            "the value {:g}, which is no count. Correct it, or leave out family=": (values < 0) | (values % 1 > 0),
            f"the count {{:g}} with {name} {{:g}}. Correct one of them": (sizes < 0) | ((sizes == 0) & (values > 0)),
        }
        if options.family == "binomial":
            faults["{:g} successes in {:g} trials. Name the column of trials with trials=, or correct the cell"] = (
                values > sizes
            ) | ((sizes % 1 > 0) & np.isfinite(values))
            sizes = sizes.round()  # in a gap they may be interpolated
        for fault, cells in faults.items():
            for row, column in np.argwhere(cells)[:1]:
                found = fault.format(values[row, column], sizes[row, column])
                raise ValueError(f"Site {panel.sites[column]} at {panel.times[row]} has {found} ({cells.sum()} cells).")
        return cls(options.family, values, sizes)

    @property
    def seen(self) -> Array:
        """The cells whose count says something."""
        return np.isfinite(self.values) & (self.sizes > 0)

    def at(self, cells: Any) -> "Counts":
        """Select some cells."""
        return Counts(self.family, self.values[cells], self.sizes[cells])

    def rates(self, z: Array) -> Array:
        """Return the count that is expected for each unit of exposure, or for each trial."""
        return np.exp(np.minimum(z, 100.0)) if self.family == "poisson" else expit(z)

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        """Draw a count for each entry of ``z``."""
        if self.family == "poisson":
            return rng.poisson(np.minimum(self.sizes * self.rates(z), _LARGEST_MEAN)).astype(float)
        return rng.binomial(self.sizes.astype(int), self.rates(z)).astype(float)

    def log_kernel(self, z: Tensor) -> Tensor:
        """Return the part of each count's log probability that depends on a plain or traced ``z``."""
        return self.values * z - self.sizes * (np.exp(z) if self.family == "poisson" else np.logaddexp(0.0, z))

    def log_constant(self) -> Array:
        """Return the part of each count's log probability that does not depend on the field."""
        counts, sizes = self.values, self.sizes
        ways = xlogy(counts, sizes) if self.family == "poisson" else gammaln(sizes + 1) - gammaln(sizes - counts + 1)
        return ways - gammaln(counts + 1)

    def slope_and_weight(self, z: Array) -> tuple[Array, Array]:
        """Return the slope of the log probability, and minus its curvature; both are zero in a gap."""
        expected = self.sizes * self.rates(z) * self.seen
        return np.nan_to_num(self.values) - expected, expected * (1.0 if self.family == "poisson" else expit(-z))

    def stand_ins(self, pool: "Counts | None" = None) -> Array:
        """Return a rough ``z`` for each count, shrunk toward that of a whole ``pool``, by default these counts."""
        _, values, sizes = pool or self
        total = np.nansum(values) + _PRIOR_COUNT
        size = np.sum(sizes, where=np.isfinite(values))
        if self.family == "poisson":
            return np.log((self.values + _PRIOR_COUNT) / (self.sizes + _PRIOR_COUNT * size / total))
        odds = total / (size - total + 2 * _PRIOR_COUNT)
        successes = _PRIOR_COUNT * max(odds, 1.0)
        failures = _PRIOR_COUNT / min(odds, 1.0)
        return np.log((self.values + successes) / (self.sizes - self.values + failures))

    def working_residuals(self, z: Array) -> Array:
        """Estimate how far each cell (time, site) lies from ``z``: by a log, or linearly if counts are small."""

        def softened(counts: Array, expected: Array) -> Array:
            gain = 1 + _SOFTENING / np.maximum(expected.mean(axis=0), 1e-9)
            return gain * np.log((counts + _SOFTENING) / (expected + _SOFTENING))

        expected = self.sizes * self.rates(z)
        failures = softened(self.sizes - self.values, self.sizes - expected) if self.family == "binomial" else 0.0
        return softened(self.values, expected) - failures
