"""Random effects of groups: each level of a ``(1 | group)`` shifts the mean, by a normal whose sd is learned."""

import numpy as np

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Prior
from hamst_pymc.model.priors.fields import Field, Latent
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.runtime.types import Array


class Groups(Part[Frame]):
    """The effects are independent, so a level that the fit did not see is drawn from their prior."""

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether the formula has a group."""
        return bool(options.terms.groups)

    def priors(self) -> dict[str, Prior | Array]:
        """Expect groups to differ about as much as the sites' levels do."""
        prior = LogNormal(float(np.log(0.3 * self.frame.spread)), 1.25)
        return {f"{name}_sd": prior for name in self.frame.mean.groups}

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List each group's effects."""
        fields = list[Latent]()
        for name, group in self.frame.mean.groups.items():
            count = len(group.levels)
            fields.append(Field(name, (f"{name}_sd",), np.ones((1, count)), np.eye(count), dims=(f"{name}_level",) * 2))
        return fields
