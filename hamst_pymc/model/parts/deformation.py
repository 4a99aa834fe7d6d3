"""A deformation of space (Sampson and Guttorp, 1992): correlation may depart from any function of distance.

Each site is displaced, and the noises' correlation follows the distances between the displaced sites. Two sites in one
valley can then move together, and two across a ridge apart. A new place takes its displacement from the sites near it.
"""

from typing import ClassVar

from hamst_pymc.model.parts.base import Part, SiteField
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.priors.fields import sd_names
from hamst_pymc.model.process.equations import DISPLACEMENTS
from hamst_pymc.model.setting import Setting
from hamst_pymc.runtime.types import Array


class Deformation(Part[Setting]):
    """A displacement of each site to the east and to the north, which shrinks to nothing unless the data show one."""

    switch = "deformation"
    units: ClassVar[dict[str, str]] = dict.fromkeys([*DISPLACEMENTS, *sd_names("displacement")], "distance_unit")

    def priors(self) -> dict[str, Prior | Array]:
        """Expect displacements that are small beside the typical distance, and mostly shared with neighbours."""
        smooth, rough = sd_names("displacement")
        return {smooth: LogNormal(-2.5, 0.75), rough: LogNormal(-3.5, 0.75)}

    def site_fields(self) -> list[SiteField]:
        """List the two displacements."""
        return [SiteField(name, "displacement") for name in DISPLACEMENTS]
