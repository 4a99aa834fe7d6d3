"""Successes among a known number of trials."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, gammaln, logit

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.families.base import refuse_cells
from hamst_pymc.model.families.counts import PRIOR_COUNT, Counts, softened_log_ratio
from hamst_pymc.model.families.negative_binomial import DISPERSION
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.transforms import Transform
from hamst_pymc.runtime.types import Array, Keywords, Tensor

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options


class Binomial(Counts):
    """The log odds of a success is z."""

    name = "binomial"
    size_option = "trials"
    rival = "beta-binomial regression"

    @classmethod
    def of(cls, panel: Panel, sizes: Array | None, transform: Transform) -> Self:
        """Check too that no cell has more successes than trials."""
        counts = super().of(panel, sizes, transform)
        impossible = (panel.values > counts.sizes) | ((counts.sizes % 1 > 0) & has_data(panel))
        remedy = "Name the column of trials with trials=, or correct the cell."
        refuse_cells(panel, impossible, "{:g} successes in {:g} trials", remedy, counts.readings, counts.sizes)
        trials = counts.sizes.round()  # in a gap they may be interpolated
        readings = np.minimum(counts.readings, trials)
        return replace(counts, readings=readings, limits=np.minimum(counts.limits, trials), sizes=trials)

    def rates(self, z: Array) -> Array:
        """Return the chance of a success."""
        return expit(z)

    def field_of(self, predicted: Values) -> Array:
        """Return the log odds."""
        return logit(predicted["rate"].clip(1e-300, 1 - 1e-15))

    def _kernel(self, z: Tensor, p: Values) -> Tensor:
        return self.readings * z - self.sizes * np.logaddexp(0.0, z)

    def _constant(self) -> Array:
        return gammaln(self.sizes + 1) - gammaln(self.sizes - self.readings + 1) - gammaln(self.readings + 1)

    def _slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        return self.readings - self.sizes * expit(z), self._information(z)

    def _information(self, z: Array) -> Array:
        return self.sizes * expit(z) * expit(-z)

    def _overdispersion(self, p: Values) -> Array:
        return -1 / np.maximum(self.sizes, 1.0)

    def _distribution(self, z: pt.TensorVariable, p: Values) -> tuple[type[pm.Discrete], Keywords]:
        return pm.Binomial, {"n": self.sizes.astype(int), "logit_p": z}

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw a count for each entry of ``z``."""
        return rng.binomial(self.sizes.astype(int), self.rates(z)).astype(float)

    def rough_field(self, pool: Counts) -> Array:
        """Return rough log odds."""
        total = np.nansum(pool.rough_counts) + PRIOR_COUNT
        trials = np.sum(pool.sizes, where=np.isfinite(pool.readings))
        odds = total / (trials - total + 2 * PRIOR_COUNT)
        successes = self.rough_counts + PRIOR_COUNT * max(odds, 1.0)
        failures = self.sizes - self.rough_counts + PRIOR_COUNT / min(odds, 1.0)
        return np.log(successes / failures)

    def _log_ratios(self, z: Array) -> Array:
        expected = self.sizes * self.rates(z)
        of_failures = softened_log_ratio(self.sizes - self.rough_counts, self.sizes - expected)
        return softened_log_ratio(self.rough_counts, expected) - of_failures

    def overdispersed(self) -> Counts:
        """Return the counts as beta-binomial ones."""
        return _BetaBinomial(self.readings, self.limits, self.sides, self.sizes)

    def unit(self, values_unit: str) -> str:
        """Name the log odds."""
        return "log odds"

    def note(self) -> str:
        """Explain a log odds ratio."""
        return "The mean's effects are log odds ratios: an effect e multiplies the odds by exp(e)."

    def _each(self, options: "Options") -> str:
        return "trial"


class _BetaBinomial(Binomial):
    """Each cell's chance is a beta variable. This serves only the regression that a binomial fit is compared with."""

    def _kernel(self, z: Tensor, p: Values) -> Tensor:
        total = p[DISPERSION]
        a = total * expit(z)
        b = total * expit(-z)
        gained = gammaln(self.readings + a) - gammaln(a) + gammaln(self.sizes - self.readings + b) - gammaln(b)
        return gained + gammaln(total) - gammaln(self.sizes + total)

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw a count for each entry of ``z``."""
        chances = rng.beta(p[DISPERSION] * expit(z), p[DISPERSION] * expit(-z))
        return rng.binomial(self.sizes.astype(int), chances).astype(float)
