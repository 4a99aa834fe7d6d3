"""A Gaussian noise that all sites share, and that the Student-t scales leave alone.

Each time's Student-t scale is set by the many differences between the sites. If the region's own steps had to follow it
too, they would be given the same heavy tail, whatever their size. Undoing a transform would then stretch that tail into
wide intervals, inflated means and impossible extremes.
"""

from typing import ClassVar

from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.setting import Setting
from hamst_pymc.runtime.types import Array


class RegionalNoise(Part[Setting]):
    """It adds to the position's noise, and follows the season and the level as that does."""

    switch = "regional_noise"
    units: ClassVar[dict[str, str]] = {"regional_variance": "scale²"}

    def priors(self) -> dict[str, Prior | Array]:
        """Allow anything from a trace to most of a step's variance."""
        return {"regional_variance": LogNormal(-2.0, 1.25)}
