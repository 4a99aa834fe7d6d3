"""Smooth effects: the nonlinear part of each ``s(x)`` is a random effect, whose sd is learned."""

import numpy as np

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.priors.fields import Field, Latent
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.runtime.types import Array


class Splines(Part[Frame]):
    """The sd is the expected root mean square of the curve about its own straight line, over the fitted data."""

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether the formula has a spline."""
        return bool(options.terms.splines)

    def priors(self) -> dict[str, Prior | Array]:
        """Allow anything from a straight line to a curve that explains most of the values."""
        prior = LogNormal(float(np.log(0.2 * self.frame.spread)), 1.25)
        return {f"{name}_sd": prior for name in self.frame.mean.splines}

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List each spline's weights."""
        return [
            Field(name, (f"{name}_sd",), own.variances[None], np.eye(len(own.variances)), dims=(f"{name}_basis",) * 2)
            for name, own in self.frame.mean.splines.items()
        ]
