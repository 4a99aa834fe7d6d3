"""How much of its position and of its momentum a site keeps from one time to the next."""

from typing import ClassVar

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogitNormal, Prior, TanhNormal, UpperLogitNormal
from hamst_pymc.runtime.types import Array


class Dynamics(Part[Frame]):
    """The memories: α and β, or the Gaussian process's ρ."""

    units: ClassVar[dict[str, str]] = dict.fromkeys(["alpha", "beta", "rho"], "share kept in one step")

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors. Irregular times need positive memories."""
        regular = self.frame.data.calendar.regular
        memory = TanhNormal(0.5, 1.5) if regular else LogitNormal(0.0, 1.5)
        if self.options.variant == "gp":
            return {"rho": memory}
        if self.options.discrete and self.options.variant == "spatial":
            # Counts can hardly tell the two memories apart, so the long one is left to the momentum.
            memory = TanhNormal(0.0, 0.4) if regular else LogitNormal(-1.5, 0.5)
        if self.options.n_variables > 1:
            # A shared momentum with no memory is just a second noise, which would give each variable a second mode.
            return {"alpha": UpperLogitNormal(0.0, 1.0), "beta": memory}
        return {"alpha": LogitNormal(1.0, 1.0), "beta": memory}
