"""The priors of the mean: its coefficients, and each site's departures from them."""

from typing import ClassVar

import numpy as np

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part, SiteField
from hamst_pymc.model.priors.distributions import LogNormal, Normal, Prior
from hamst_pymc.model.priors.fields import sd_names
from hamst_pymc.runtime.types import Array


class Regression(Part[Frame]):
    """An intercept, a trend, a season and covariates. `Mean` builds their regressors at any time and place."""

    units: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["intercept", "season", "site_effect"], "scale"),
        **dict.fromkeys(["trend", "site_trend"], "scale over the fitted period"),
        "coefficient": "scale for each sd of the covariate, or against a category's first level",
    }

    def priors(self) -> dict[str, Prior | Array]:
        """Return priors as wide as the values' whole spread."""
        spread = self.frame.spread
        columns = self.frame.mean.linear
        priors: dict[str, Prior | Array] = {n: Normal(0.0, (5.0 if n == "trend" else 2.0) * spread) for n in columns}
        for field in self.site_fields():
            size = 0.3 if field.name in ("site_effect", "site_trend") else 0.1
            priors |= dict.fromkeys(sd_names(field.group), LogNormal(float(np.log(size * spread)), 1.25))
        return priors

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the harmonics and the covariates."""
        named = self.frame.mean.labels()
        return {"season": ("wave", named["season"]), "coefficient": ("covariate", named["coefficient"])}

    def site_fields(self) -> list[SiteField]:
        """List each site's level, harmonics and slopes. The cosine and the sine of one harmonic are shrunk alike."""
        groups = {f"site_{harmonic}": f"site_season{harmonic[3:]}" for harmonic in self.frame.mean.harmonic_names}
        return [SiteField(name, groups.get(name, name)) for name in self.frame.mean.fitted.by_site]
