"""Each site's mass: a light site moves more."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hamst_pymc.model.checks import given_masses
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part, Places, SiteField
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array


class Mass(Part[Frame]):
    """Learned, constant, the paper's formula, or the user's."""

    units: ClassVar[dict[str, str]] = {"mass": "1"}

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether the model has masses."""
        return options.variant != "gp"

    def site_fields(self) -> list[SiteField]:
        """List the masses, if they are learned."""
        return [SiteField("mass", "mass", True)] if self.options.mass_rule == "learned" else []

    def constants(self) -> dict[str, Array]:
        """Return the masses (site,), unless they are learned."""
        frame = self.frame
        if self.options.mass_rule == "given":
            return {"mass": given_masses(self.options.mass, frame.panel.sites)[frame.fitted]}
        return self._by_rule(frame.data.coords)

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Give new places their masses, unless they are learned."""
        mass = self.options.mass
        if self.options.mass_rule != "given":
            known = self._by_rule(places.coords)
        elif places.masses is not None:
            known = {"mass": places.masses}
        elif np.ndim(mass) == 0 and not isinstance(mass, dict):
            known = {"mass": np.full(len(places.coords), float(mass))}
        else:
            raise ValueError("The fit was given its masses, so new sites need theirs. Add a column 'mass'.")
        return lambda p: known

    def _by_rule(self, coords: Array) -> dict[str, Array]:
        if self.options.mass_rule == "paper":
            return {"mass": self.frame.space.paper_masses(coords, self.options.c)}
        return {"mass": np.ones(len(coords))} if self.options.mass_rule == "constant" else {}
