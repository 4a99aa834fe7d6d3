"""The random potential over values: drawn afresh at each step, and perhaps also one for all time."""

from typing import ClassVar

from hamst_pymc.model.fields import Latent, force_field, sd_names
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.part import Part
from hamst_pymc.model.priors import LogNormal, Prior
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.force import FADE_START


def force_range(frame: Frame) -> float:
    """Let the persistent force fade only beyond the anomalies that were seen."""
    return frame.reach / FADE_START


class Potential(Part[Frame]):
    """Its variance is one of the noise's shares."""

    units: ClassVar[dict[str, str]] = {"eta": "1 / scale²"}

    @staticmethod
    def wanted(options: Options) -> bool:
        """Say whether there is a potential."""
        return options.variant != "gp" and options.potential != "none"

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors of its length, and of the persistent force's sds."""
        sds = sd_names("force") if self.options.potential == "persistent" else ()
        return {"eta": LogNormal(-1.0, 1.0), **dict.fromkeys(sds, LogNormal(-1.5, 1.25))}

    def latents(self) -> list[Latent]:
        """List the persistent force's weights."""
        return [force_field(force_range(self.frame))] if self.options.potential == "persistent" else []
