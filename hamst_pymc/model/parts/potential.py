"""The random potential over values: drawn afresh at each step, and perhaps also one for all time."""

from typing import ClassVar

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Prior, ShiftedLogNormal
from hamst_pymc.model.priors.fields import Latent, force_field, sd_names
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.numerics.kernels.force import FADE_START
from hamst_pymc.runtime.types import Array

# A potential that is much wider than the anomalies pushes all sites alike, with a variance that the contrasts between
# them cannot see. On a fine grid the likelihood would buy a better fit to those contrasts with any amount of it.
_LEAST_ETA = 0.5


def force_range(frame: Frame) -> float:
    """Let the persistent force fade only beyond the anomalies that were seen."""
    return frame.reach / FADE_START


class Potential(Part[Frame]):
    """The random potential, whose variance is one of the noise's shares."""

    units: ClassVar[dict[str, str]] = {"eta": "1 / scale²"}

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether there is a potential."""
        return options.has_potential

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors of its length, and of the persistent force's sds."""
        sds = sd_names("force") if self.options.potential == "persistent" else ()
        eta = LogNormal(-1.0, 1.0) if self.options.variant == "paper" else ShiftedLogNormal(-1.0, 1.0, _LEAST_ETA)
        return {"eta": eta, **dict.fromkeys(sds, LogNormal(-1.5, 1.25))}

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List the persistent force's weights."""
        persistent = self.options.potential == "persistent"
        return [force_field(force_range(self.frame), self.options.potential_kernel)] if persistent else []
