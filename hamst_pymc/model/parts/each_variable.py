"""Each variable's own parts, as inputs of the one process that several variables share.

The equations have one β, one strength of the potential and one volatility. Each is the mean of the variables' own, and
a variable's departure from it enters elsewhere: in the inflow, in its mass and in its relative sd.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hamst_pymc.model.parts.base import Part, Places
from hamst_pymc.model.parts.tails import Tails
from hamst_pymc.model.process.equations import SITE_VALUED, Values
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign, Member


def _own_parts(member: "Member") -> list[Part]:
    return [part for part in member.design.parts if not isinstance(part, Tails)]


def _site_values(each: Sequence[Values], xp: ArrayModule) -> Tensors:
    return {name: xp.concatenate([own[name] for own in each]) for name in SITE_VALUED if name in each[0]}


class EachVariable(Part["BaseDesign"]):
    """Screening, transport and the broad patterns stay within a variable."""

    couples_sites = True
    frame: "BaseDesign"

    @property
    def needs(self) -> tuple[str, ...]:
        """Whatever each variable's own process reads."""
        names: list[str] = []
        for member in self.frame.members:
            design = member.design
            own = design.equations.names.union(*(part.needs for part in design.parts))
            names += map(member.names.full, own)
        return tuple(names)

    def _inflow(self, each: Sequence[Values], counts: Sequence[int], xp: ArrayModule) -> Tensors:
        """Stack the inflows at so many places of each variable, padded to the same number of sources."""
        width = max((own["inflow_sources"].shape[1] for own in each if "inflow_sources" in own), default=0)
        sources: list[Array] = []
        weights: list[Tensor] = []
        for member, own, count in zip(self.frame.members, each, counts, strict=True):
            own_sources = own.get("inflow_sources", np.zeros((count, 0), dtype=np.int64))
            padding = np.zeros((count, width - own_sources.shape[1]), dtype=np.int64)
            sources.append(member.columns.start + np.hstack([own_sources, padding]))
            weights.append(xp.concatenate([own.get("inflow_weights", 0.0 * own_sources), 0.0 * padding], axis=1))
        return {"inflow_sources": np.vstack(sources), "inflow_weights": xp.concatenate(weights)}

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Run each variable's parts, and put their results side by side."""
        members = self.frame.members
        each = [member.own(p) for member in members]
        inputs: Tensors = {}
        for member, own in zip(members, each, strict=True):
            for part in _own_parts(member):
                own |= part.inputs(own, positions, xp)
            if "stretch" in own:
                inputs[member.names.full("stretch")] = own["stretch"]
        inputs |= _site_values(each, xp) | self._inflow(each, [len(own.design.fitted) for own in members], xp)
        for name in ("beta", "sigma2"):
            if name in each[0]:
                inputs[name] = sum(own[name] for own in each) / len(each)
        if "sigma2" in inputs:
            inputs["variable_mass"] = xp.sqrt(inputs["sigma2"] / xp.stack([own["sigma2"] for own in each]))
        if any(own.keys() & {"log_heat", "volatility_by_level"} for own in each):
            for name in ("log_heat", "level_offset"):
                inputs[name] = xp.stack([own.get(name, np.zeros(len(positions))) for own in each], axis=1)
            inputs["volatility_by_level"] = xp.stack([own.get("volatility_by_level", np.zeros(2)) for own in each])
        return inputs

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Extend each variable's parts to its own new places, which come in the variables' order."""
        members = self.frame.members
        chosen = [places.select(places.series.variables == number) for number in range(len(members))]
        functions = [
            [part.at_places(own) for part in _own_parts(member) if len(own.coords)]
            for member, own in zip(members, chosen, strict=True)
        ]

        def at_places(p: Values) -> dict[str, Array]:
            each = []
            for member, own_functions in zip(members, functions, strict=True):
                own: dict[str, Array] = {}
                for function in own_functions:
                    own |= function(member.own(p) | own)
                each.append(own)
            site_values = _site_values([own for own, at in zip(each, chosen, strict=True) if len(at.coords)], np)
            return site_values | self._inflow(each, [len(own.coords) for own in chosen], np)

        return at_places
