"""Volatility: one factor on all the noises at a time, the heat, follows the season and the regional level."""

from typing import Any, ClassVar

import numpy as np

from hamst_pymc.model.equations import Slopes, Values
from hamst_pymc.model.options import Options
from hamst_pymc.model.part import Part
from hamst_pymc.model.priors import Normal, Prior
from hamst_pymc.numerics.compiled import Array


class Volatility(Part):
    """The log heat is linear in the season's first wave, and quadratic in the squashed regional anomaly."""

    units: ClassVar[dict[str, str]] = {"volatility": "log factor on the variance"}
    couples_sites = True

    @staticmethod
    def wanted(options: Options) -> bool:
        """Read the switch."""
        return bool(options.volatility)

    def priors(self) -> dict[str, Prior | Array]:
        """Shrink toward a constant heat."""
        return {"volatility": Normal(0.0, 0.4)}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name what drives the heat."""
        return {"volatility": ("driver", ["level", "level squared", *self.frame.mean.waves[:2]])}

    @property
    def needs(self) -> tuple[str, ...]:
        """The coefficients."""
        return ("volatility",)

    def inputs(self, p: Values, positions: Array, xp: Any) -> dict[str, Any]:
        """Return the heat's terms."""
        waves = self.frame.mean.waves_at(positions)[:, :2]
        seasonal = {"log_heat": xp.dot(waves, p["volatility"][2:])} if waves.size else {}
        return {"heat_by_level": p["volatility"][:2] * 1.0, **seasonal}

    def pull(self, q: Values, d: Slopes) -> None:
        """Extend the gradient in the heat."""
        waves = self.frame.mean.waves_at(self.frame.positions)[:, :2]
        d["volatility"] = np.append(d["heat_by_level"], d["log_heat"] @ waves)
