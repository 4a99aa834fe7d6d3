"""Poisson counts, whose variance given their rate equals their mean."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.model.families.counts import Counts
from hamst_pymc.model.families.negative_binomial import NegativeBinomial
from hamst_pymc.model.families.rates import LARGEST_MEAN, Rates
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, Keywords, Tensor


class Poisson(Rates):
    """All of the counts' further spread is the field's, and so is log-normal."""

    name = "Poisson"
    wider_family = "negative_binomial"

    def _kernel(self, z: Tensor, p: Values) -> Tensor:
        return self.readings * z - self.sizes * np.exp(z)

    def _slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        expected = self.sizes * self.rates(z)
        return self.readings - expected, expected

    def _overdispersion(self, p: Values) -> float:
        return 0.0

    def _distribution(self, z: pt.TensorVariable, p: Values) -> tuple[type[pm.Discrete], Keywords]:
        return pm.Poisson, {"mu": self.sizes * pt.exp(z)}

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw a count for each entry of ``z``."""
        return rng.poisson(np.minimum(self.sizes * self.rates(z), LARGEST_MEAN)).astype(float)

    def overdispersed(self) -> Counts:
        """Return the counts as negative binomial ones."""
        return NegativeBinomial(self.readings, self.limits, self.sides, self.sizes)
