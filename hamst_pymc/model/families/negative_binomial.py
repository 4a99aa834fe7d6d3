"""Negative binomial counts: Poisson ones whose rate has a gamma factor of its own in each cell."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize
from scipy.special import betaln, gammaln

from hamst_pymc.model.families.counts import Counts
from hamst_pymc.model.families.rates import LARGEST_MEAN, Rates
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, Keywords, Tensor

DISPERSION = "dispersion"
_USUAL_CORRELATION = 0.5  # of the field, with the next time or with the other sites


class NegativeBinomial(Rates):
    """At a mean μ the variance is μ + μ² / ``dispersion``. That is PyMC's ``alpha``, and R's ``size``."""

    name = "negative binomial"
    has_own_nugget = True
    parameters: ClassVar[dict[str, Prior]] = {DISPERSION: LogNormal(1.5, 2.0)}

    def _kernel(self, z: Tensor, p: Values) -> Tensor:
        size = p[DISPERSION]
        counts = self.readings
        ways = gammaln(counts + size) - gammaln(size) - counts * np.log(size)
        return ways + counts * z - (counts + size) * np.log(1 + self.sizes * np.exp(z) / size)

    def _slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        size = p[DISPERSION]
        expected = self.sizes * self.rates(z)
        share = expected / (expected + size)
        return self.readings - (self.readings + size) * share, (self.readings + size) * share * (1 - share)

    def _overdispersion(self, p: Values) -> float:
        return 1 / p[DISPERSION]

    def _distribution(self, z: pt.TensorVariable, p: Values) -> tuple[type[pm.Discrete], Keywords]:
        return pm.NegativeBinomial, {"mu": self.sizes * pt.exp(z), "alpha": p[DISPERSION]}

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw a count for each entry of ``z``."""
        factors = rng.gamma(p[DISPERSION], 1 / p[DISPERSION], z.shape)
        return rng.poisson(np.minimum(self.sizes * self.rates(z) * factors, LARGEST_MEAN)).astype(float)

    def overdispersed(self) -> Counts:
        """Return the counts as they are."""
        return self

    def first_guesses(self) -> dict[str, float]:
        """Take two counts in a row to share a mean. Given their sum, the first is then beta-binomial at any mean."""
        pairs = np.array([self.rough_counts[1:], self.rough_counts[:-1]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]

        def cost(log_size: float) -> float:
            size = np.exp(log_size)
            return (log_size - 1) ** 2 / 8 - np.sum(betaln(*(pairs + size)) - betaln(size, size))

        return {DISPERSION: np.exp(optimize.minimize_scalar(cost, bounds=(-4, 6), method="bounded").x)}

    def field_scale(self, departures: Array, sd: float) -> float:
        """Count only the variance that cells share, since the rest may be the gamma factors'."""
        seen = np.isfinite(departures)
        known = np.nan_to_num(departures)
        over_time = np.sum(known[1:] * known[:-1]) / max(np.sum(seen[1:] & seen[:-1]), 1)
        n_sites = seen.sum(axis=1)
        over_sites = (np.sum(known.sum(axis=1) ** 2) - np.sum(known**2)) / max(n_sites @ (n_sites - 1), 1)
        chance = sd**2 / np.sqrt(seen.sum())
        shared = max(over_time, over_sites, chance) / _USUAL_CORRELATION
        return super().field_scale(departures, min(np.sqrt(shared), sd))
