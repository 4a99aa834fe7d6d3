"""A nugget for each site: some instruments and surroundings are noisier than others."""

from typing import ClassVar

from hamst_pymc.model.equations import Term
from hamst_pymc.model.options import Options
from hamst_pymc.model.part import Part, SiteField, scaled


class SiteNoise(Part):
    """A factor on the sd of every nugget at a site."""

    units: ClassVar[dict[str, str]] = {"site_nugget": "factor on the sd"}

    @staticmethod
    def wanted(options: Options) -> bool:
        """Read the switch."""
        return bool(options.site_noise)

    def site_fields(self) -> list[SiteField]:
        """List the factors."""
        return [SiteField("site_nugget", "site_nugget", True)]

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Scale the nuggets."""
        return scaled(terms, {"nugget", "nugget_y", "nugget_x"}, "site_nugget")
