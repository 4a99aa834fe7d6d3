"""Everything that one panel and a set of options determine about a model, as plain arrays."""

from collections.abc import Callable, Mapping
from copy import copy

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.mean.own_mean import UNIT
from hamst_pymc.model.mean.regressors import Mean
from hamst_pymc.model.names import Namespace
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts import PARTS
from hamst_pymc.model.parts.noise import shares
from hamst_pymc.model.parts.potential import force_range
from hamst_pymc.model.priors.unknowns import Unknowns
from hamst_pymc.model.process.equations import Equations, Term, Values
from hamst_pymc.model.space.positions import Space
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor


class Design(Frame, BaseDesign):
    """A frame of one variable's data, with the parts of its model. It is its own only member."""

    family: Family
    centre: float
    scale: float

    def __init__(
        self,
        panel: Panel,
        options: Options,
        set_aside: Array | None = None,
        base: Frame | None = None,
        mean: Mean | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__(panel, options, set_aside, base, mean, space)
        options = self.options
        self.series = Series.of_one_variable(self.fitted)
        self.parts = [kind(self) for kind in PARTS if kind.wanted(options)]
        for index, part in enumerate(self.parts):
            part.follow(self.parts[:index])
        self.mean_parts = [part for part in self.parts if part.adds_to_mean]
        terms: tuple[Term, ...] = ()
        for part in self.parts:
            terms = part.terms(terms)
        smoothness = 0.5 if options.smoothness == "learned" else options.smoothness
        self.equations = Equations(
            terms,
            smoothness,
            latent=options.variant == "gp",
            force_range=force_range(self),
            kernel=options.potential_kernel,
            leapfrog=options.variant == "paper" or options.revision < 4,
        )
        self.unknowns = Unknowns(self, self.parts, shares(options), options)
        self.constants = self.unknowns.fixed | {k: v for part in self.parts for k, v in part.constants().items()}
        if UNIT in self.guess:
            self.constants[UNIT] = self.guess[UNIT]
        self._find_gaps()

    @property
    def members(self) -> list[Member]:
        """The one variable."""
        return [Member(self, slice(0, len(self.fitted)), Namespace())]

    def remade(self, remake: Callable[[Member], "Design"]) -> "Design":
        """Return what ``remake`` makes of the one variable, with the same additions."""
        return remake(self.members[0]).with_additions(self.options, self.additions)

    def with_interventions(self, interventions: Mapping[str, Array]) -> "Design":
        """Return the design in which some parameters are held at these values."""
        options = self.options.changed(interventions=interventions)
        return Design(self.panel, options, self.set_aside, self.base, self.mean, self.space)

    def with_values(self, values: Array) -> "Design":
        """Return the same design, with the same scaling, for other transformed ``values`` (time, site)."""
        other = copy(self)
        other.values = values
        other.readings = np.where(self.missing, self.readings, values)
        other.stand_ins = np.where(self.missing, self.stand_ins, values)
        return other

    def as_fitted(self) -> "Design":
        """Return this variable's design at the times that the parameters were fitted to."""
        fitted = self.base or self
        return Design(fitted.panel, self.options, fitted.set_aside, space=self.space)

    def added_mean(self, p: Values, positions: Array, xp: ArrayModule = np) -> Tensor:
        """Return what the parts add to the regression (time, site) at calendar ``positions``."""
        return sum(part.added_mean(p, positions, xp) for part in self.mean_parts)

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the whole mean."""
        return self.departures(values, p) - p["added_mean"] if self.mean_parts else self.departures(values, p)

    def from_anomalies(self, anomalies: Tensor, p: Values, xp: ArrayModule = np) -> Tensor:
        """Undo ``anomalies``."""
        return (anomalies + self.mean.fitted.evaluate(p, xp) + p.get("added_mean", 0.0)) * self.scale + self.centre
