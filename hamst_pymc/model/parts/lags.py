"""Lagged effects: each variable's last anomaly drives the others.

One variable acts on another from the same site, or from the nearest sites that measure it. The many contrasts between
sites set that local effect, so an anomaly that the whole region shares has a further effect of its own.
"""

from collections.abc import Callable
from itertools import permutations
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hamst_pymc.model.parts.base import Part, Places
from hamst_pymc.model.parts.transport import inflow_inputs, regional_sources
from hamst_pymc.model.priors.distributions import Logistic, Normal, Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign

LAGS = LOCAL, REGIONAL, OWN = "lag", "regional_lag", "own_lag"
_NEAREST = 4
_REGIONAL_SOURCES = 16


def directed_pairs(count: int) -> list[tuple[int, int]]:
    """List each pair of so many variables as (from, to)."""
    return list(permutations(range(count), 2))  # type: ignore[arg-type]


class _Sources:
    """The other variables' series that drive some ``points`` (place, axis) of these ``variables`` (place,)."""

    def __init__(self, design: "BaseDesign", points: Array, variables: Array) -> None:
        members = design.members
        pairs = directed_pairs(len(members))
        sources, shares, coefficients = [], [], []
        for number, member in enumerate(members):
            known = member.design.points
            near = nearest(known, points, _NEAREST)
            closeness = 1 / (((known[near] - points[:, None]) ** 2).sum(axis=-1) + 1e-12)
            region = np.tile(regional_sources(known, _REGIONAL_SOURCES), (len(points), 1))
            sources += [member.columns.start + near, member.columns.start + region]
            is_other = (variables != number)[:, None]
            shares += [
                is_other * closeness / closeness.sum(axis=1, keepdims=True),
                is_other / np.full(region.shape, region.shape[1]),
            ]
            pair = np.array([pairs.index((number, to)) if to != number else 0 for to in range(len(members))])
            coefficients += [np.tile(pair[variables, None], near.shape[1])]
            coefficients += [np.tile(len(pairs) + pair[variables, None], region.shape[1])]
        self.sources = np.hstack(sources)
        self._shares = np.hstack(shares)
        self._coefficients = np.hstack(coefficients)  # among the local ones, and then the regional

    def weights(self, p: Values, xp: ArrayModule) -> Tensor:
        """Return the weights (place, source)."""
        return xp.concatenate([p[LOCAL], p[REGIONAL]])[self._coefficients] * self._shares


class Lags(Part["BaseDesign"]):
    """The effects add to the inflow, and so does the departure of each variable's own memory from the shared one."""

    units: ClassVar[dict[str, str]] = dict.fromkeys(LAGS, "share passed on in one step")

    def __init__(self, frame: "BaseDesign") -> None:
        super().__init__(frame)
        self._sources = _Sources(frame, frame.points, frame.series.variables)

    def priors(self) -> dict[str, Prior | Array]:
        """Shrink toward no effect. The Gaussian process has no β, so each variable gets a memory of its own here."""
        own: dict[str, Prior | Array] = {OWN: Normal(0.0, 0.2)} if self.options.variant == "gp" else {}
        return {LOCAL: Logistic(0.1), REGIONAL: Logistic(0.1), **own}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the pairs."""
        names = list(self.options.by_variable)
        pairs = [f"{names[source]} to {names[target]}" for source, target in directed_pairs(len(names))]
        return {LOCAL: ("lagged", pairs), REGIONAL: ("lagged", pairs), OWN: ("variable", names)}

    @property
    def needs(self) -> tuple[str, ...]:
        """The effects."""
        return LAGS

    def _own_memories(self, p: Values, xp: ArrayModule) -> Tensor:
        """Return what each variable (variable,) keeps of its last anomaly, beyond what the equations keep."""
        if OWN in p:
            return p[OWN]
        betas = xp.stack([p[member.names.full("beta")] for member in self.frame.members])
        return betas - betas.sum() / len(self.frame.members)

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Add to the inflow's terms."""
        variables = self.frame.series.variables
        weights = [p["inflow_weights"], self._sources.weights(p, xp), self._own_memories(p, xp)[variables[:, None]]]
        return {
            "inflow_sources": np.column_stack([p["inflow_sources"], self._sources.sources, np.arange(len(variables))]),
            "inflow_weights": xp.concatenate(weights, axis=1),
            "own_weight": np.zeros(len(variables)),
            **inflow_inputs(self.frame, positions),
        }

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Give new places their sources. A new place is no source, so its own memory has an input of its own."""
        variables = places.series.variables
        own = _Sources(self.frame, self.frame.points_of(places.coords), variables)
        return lambda p: {
            "inflow_sources": np.hstack([p["inflow_sources"], own.sources]),
            "inflow_weights": np.hstack([p["inflow_weights"], own.weights(p, np)]),
            "own_weight": self._own_memories(p, np)[variables],
        }
