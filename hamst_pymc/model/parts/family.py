"""The parameters of the family, such as a dispersion."""

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import Prior
from hamst_pymc.runtime.types import Array


class FamilyParameters(Part[Frame]):
    """Puts them among the model's other parameters, so that they have priors and draws as those do."""

    def priors(self) -> dict[str, Prior | Array]:
        """Return the family's own priors."""
        return dict(self.frame.family.parameters)
