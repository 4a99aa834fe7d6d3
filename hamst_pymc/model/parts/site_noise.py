"""A nugget for each site: some instruments and surroundings are noisier than others."""

from typing import ClassVar

from hamst_pymc.model.parts.base import Part, SiteField, scaled
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.process.equations import Term, Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.runtime.types import Array, Tensor


def _nuggets_share(p: Values) -> Tensor:
    """Return the nuggets' share in the noise of a step, relative to a usual tenth. A small nugget hides its factors."""
    nuggets, fields = (p[f"{name}_y"] + p["alpha"] ** 2 * p[f"{name}_x"] for name in ("nugget", "field"))
    return 0.01 + 10 * nuggets / (nuggets + fields + 1e-12)


class SiteNoise(Part[Setting]):
    """A factor on the sd of every nugget at a site."""

    switch = "site_noise"
    units: ClassVar[dict[str, str]] = {"site_nugget": "factor on the sd"}

    def priors(self) -> dict[str, Prior | Array]:
        """Keep the factors' spread moderate: a nugget near zero has a flat likelihood, in which chains would wander."""
        spread = {"site_nugget_smooth_sd": LogNormal(-1.6, 0.25), "site_nugget_rough_sd": LogNormal(-1.3, 0.2)}
        return dict(spread) if self.options.stationary else {}

    def site_fields(self) -> list[SiteField]:
        """List the field of the sites' factors on the nuggets."""
        return [
            SiteField("site_nugget", "site_nugget", True, _nuggets_share if self.options.variant == "spatial" else None)
        ]

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Scale the nuggets. A site with a small learned mass has a large nugget too, so the two are tied."""
        if self.options.mass_rule == "learned" and self.options.tied_nugget:
            terms = tuple(term._replace(scales=()) if "nugget_y" in term.factors else term for term in terms)
        return scaled(terms, {"nugget", "nugget_y", "nugget_x"}, "site_nugget")
