"""How much of its position and of its momentum a site keeps from one time to the next."""

from typing import ClassVar

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogitNormal, Prior, TanhNormal
from hamst_pymc.runtime.types import Array


class Dynamics(Part[Frame]):
    """The memories: α and β, or the Gaussian process's ρ."""

    units: ClassVar[dict[str, str]] = dict.fromkeys(["alpha", "beta", "rho"], "share kept in one step")

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors. Irregular times need positive memories."""
        memory = TanhNormal(0.5, 1.5) if self.frame.data.calendar.regular else LogitNormal(0.0, 1.5)
        return {"rho": memory} if self.options.variant == "gp" else {"alpha": LogitNormal(1.0, 1.0), "beta": memory}
