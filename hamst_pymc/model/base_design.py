"""What the sampler, the graph and the predictions need of a model, however many variables it has.

A *series* is one variable at one site that has data. Arrays here are (time, series), and the equations treat a series
as they do a site. Whatever belongs to one variable, such as its mean or its family, is found among the ``members``.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.variables import Data
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.families.several import Families
from hamst_pymc.model.graph.additions import Additions
from hamst_pymc.model.names import MISSING, Namespace, is_added
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import InverseGamma
from hamst_pymc.model.priors.unknowns import Unknowns
from hamst_pymc.model.process.equations import Equations, Layout, Values
from hamst_pymc.model.process.process import Process
from hamst_pymc.model.setting import UnitFreeSetting
from hamst_pymc.numerics.blocks import Block, Series, ordered_blocks
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.design import Design
    from hamst_pymc.model.priors.linked_effects import LinkedEffects


@dataclass(frozen=True, eq=False)
class Member:
    """One variable of a model: its own ``design``, its ``columns`` among the series, and its parameters' ``names``."""

    design: "Design"
    columns: slice
    names: Namespace

    @property
    def variable(self) -> str | None:
        """The name under which its panel was given; None for a bare panel."""
        return self.design.options.variable

    def says(self, sentence: str) -> str:
        """Begin a ``sentence`` with the variable's name, if it has one."""
        return sentence if self.variable is None else f"{self.variable}: {sentence}"

    def own(self, p: Values) -> Tensors:
        """Return the parameters as this variable's own design knows them."""
        return self.names.own(p)


def with_added_mean(p: Values, added: Tensor) -> Tensors:
    """Put beside the parameters what the parts add to the mean (time, site), and its mean over the sites."""
    return {**p, "added_mean": added, "added_level": added.mean(axis=1)}


class BaseDesign(UnitFreeSetting):
    """The series, their unknowns and their process. It is never changed."""

    data: Panel  # with a column for each series
    series: Series
    family: Family | Families
    centre: Array | float
    scale: Array | float
    values: Array
    stand_ins: Array
    missing: Array
    partial: Array
    indirect: Array
    censored: Array
    set_aside: Array
    guess: dict[str, Array]
    parts: list[Part]
    equations: Equations
    unknowns: Unknowns
    constants: dict[str, Array]
    linked_effects: "LinkedEffects | None" = None
    additions: Additions | None = None  # what a modeller has added to the model

    @property
    def members(self) -> list[Member]:
        """The variables."""
        raise NotImplementedError

    def remade(self, remake: Callable[[Member], "Design"]) -> "BaseDesign":
        """Return the design whose variables are what ``remake`` makes of these, with the same additions."""
        raise NotImplementedError

    def with_interventions(self, interventions: Mapping[str, Array]) -> "BaseDesign":
        """Return the design in which some parameters are held at these values."""
        raise NotImplementedError

    def with_values(self, values: Array) -> "BaseDesign":
        """Return the same design, with the same scaling, for other transformed ``values`` (time, series)."""
        raise NotImplementedError

    def departures(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, series) and subtract the regression."""
        raise NotImplementedError

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, series) and subtract the whole mean."""
        raise NotImplementedError

    def from_anomalies(self, anomalies: Tensor, p: Values, xp: ArrayModule = np) -> Tensor:
        """Undo ``anomalies``."""
        raise NotImplementedError

    def family_of(self, families: Sequence[Family]) -> Family | Families:
        """Put each variable's family side by side."""
        if len(families) == 1:
            return families[0]
        return Families(families, [member.names for member in self.members], self.series.variables)

    def _find_gaps(self) -> None:
        # A series' cells after its ``last`` row act on nothing that was observed. The other missing ones are gaps.
        self.last = len(self.values) - 1 - (~self.missing | self.partial)[::-1].argmax(axis=0)
        # The split filter needs whole rows, and a few more gaps cost less than drawing the last row by itself.
        if self.options.splits or any(part.couples_sites for part in self.parts):
            self.last[:] = self.last.max()
        self.gaps = self.missing & (np.arange(len(self.values))[:, None] <= self.last)

    @property
    def source(self) -> Data:
        """The panel, or the dict of panels if that was given."""
        first = self.members[0]
        return first.design.panel if first.variable is None else {str(m.variable): m.design.panel for m in self.members}

    def member(self, variable: str | None) -> Member:
        """Return the named variable. If there is only one, it needs no name."""
        variables = [member.variable for member in self.members]
        if variable is None and len(variables) == 1:
            return self.members[0]
        if variables == [None]:
            raise ValueError("This fit is of one panel, and not of a dict of them. Leave out variable=.")
        if variable not in variables:
            raise ValueError(f"This fit has the variables {variables}. Choose one, as with variable={variables[0]!r}.")
        return self.members[variables.index(variable)]

    @property
    def is_updated(self) -> bool:
        """Whether it holds data that came after the parameters were fitted."""
        return self.members[0].design.base is not None

    def before_updates(self) -> "BaseDesign":
        """Return the design of the times that the parameters were fitted to."""
        return self.remade(lambda member: member.design.as_fitted()) if self.is_updated else self

    def with_additions(self, options: Options, additions: Additions | None) -> Self:
        """Return the same design with a modeller's ``additions``, and the ``options`` that name them."""
        other = copy(self)
        other.options = options
        other.additions = additions
        return other

    @property
    def variable_names(self) -> list[str]:
        """The names of all the variables that the library may put in a PyMC model."""
        parameters = [name for name in self.unknowns.names if not is_added(name)]
        observed = [] if self.missing.all() else ["y_observed"]
        for member in self.members:
            if member.design.indirect.any():
                observed.append(member.names.full(member.design.family.observed_name))
        momentum = ["x"] if self.has_momentum else []
        return [*parameters, *self.unknowns.derived_names(), "y", MISSING, *observed, *momentum]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks in which gaps are mapped, times are scored and predictions are made; perhaps a single one."""
        return ordered_blocks(self.points, int(self.options.prediction_block_size or len(self.points)), self.series)

    @cached_property
    def likelihood_blocks(self) -> list[Block]:
        """The blocks of the likelihood; a single one if it is exact."""
        if self.options.block_size == self.options.prediction_block_size:
            return self.blocks
        return ordered_blocks(self.points, self.block_size or len(self.points), self.series)

    @property
    def block_size(self) -> int | None:
        """The number of sites in a block of the likelihood, or None for all."""
        return None if self.options.block_size is None else int(self.options.block_size)

    @cached_property
    def process(self) -> Process:
        """The equations over the blocks, at the fitted times."""
        layout = Layout(self.located, np.diff(self.positions), self.n_plain, self.series)
        return Process(self.equations, layout, self.blocks, self.positions, self.parts, self.likelihood_blocks)

    @property
    def exact(self) -> bool:
        """Whether one block of the likelihood holds every site."""
        return self.block_size is None or self.block_size >= len(np.unique(self.series.places))

    @property
    def in_blocks(self) -> bool:
        """Whether the likelihood or the predictions take the sites in blocks."""
        return not self.exact or len(self.blocks) > 1

    @property
    def has_momentum(self) -> bool:
        """Whether the PyMC model has the momentum as a variable."""
        return not self.in_blocks and self.options.variant != "gp"

    @property
    def has_trailing_cells(self) -> bool:
        """Whether some cells come after all that could depend on them."""
        return bool(self.last.min() < len(self.values) - 1)

    @property
    def conjugate(self) -> dict[str, InverseGamma]:
        """The priors of the variances that are conjugate given the momentum."""
        return self.unknowns.conjugate() if self.has_momentum else {}

    def parameters(self, variables: Values, xp: ArrayModule = np, replaced: Values | None = None) -> Tensors:
        """Return every parameter, given the values of the random variables and of any ``replaced`` derived ones."""
        raw = {**self.constants, **variables}
        return self.with_added_means({**raw, **self.unknowns.derived(raw, xp), **(replaced or {})}, None, xp)

    def with_added_means(self, p: Values, positions: Array | None, xp: ArrayModule = np) -> Tensors:
        """Add to ``p`` what the parts add to each variable's mean, at calendar ``positions`` or else at its own."""
        p = dict(p)
        for member in self.members:
            design = member.design
            if design.mean_parts:
                added = design.added_mean(member.own(p), design.positions if positions is None else positions, xp)
                p |= member.names.in_full(with_added_mean({}, added))
        return p

    def extended(self, p: Values, positions: Array, rng: np.random.Generator) -> Values:
        """Return ``p`` with the parts' mean drawn on to all ``positions``, which begin with the design's."""
        for member in self.members:
            for part in member.design.mean_parts:
                p = {**p, **member.names.in_full(part.extended(member.own(p), positions, rng))}
        return self.with_added_means(p, positions)

    def system(self, p: Values, anomalies: Array) -> System:
        """Return the system of all series, given complete ``anomalies`` (time, series)."""
        return self.process.system(self.process.given(self.process.inputs(p), anomalies))

    def partial_cells(self, p: Values, family: Family | Families | None = None) -> tuple[Array | None, Array | None]:
        """Return the partial cells' anchors as anomalies (time, series), and their evidence; None if there are none."""
        family = family or self.family
        evidence = family.evidence(p, self.scale)
        return None if evidence is None else self.anomalies(family.anchors, p), evidence

    def indirect_log_kernel(self, p: Values, anomalies: Tensor, readings: Tensor = None) -> Tensor:
        """Return the indirect cells' log likelihood, but for a constant. ``readings`` (time, series) may be traced."""
        total = 0.0
        for member in self.members:
            design = member.design
            if design.indirect.any():
                own = member.own(p)
                family = design.family if readings is None else design.family.reading(readings[:, member.columns])
                field = design.from_anomalies(anomalies[:, member.columns], own)
                total = total + family.at(design.indirect).log_kernel(field[design.indirect], own).sum()
        return total

    def draw_fresh(self, p: Values, rng: np.random.Generator) -> tuple[Values, Array]:
        """Return ``p`` with whatever it has for each time drawn afresh, and anomalies from the process."""
        n_times, n_sites = self.values.shape
        for part in self.parts:
            p = {**p, **part.later(p, 0, n_times, rng)}
        return p, self.process.draw(self.process.inputs(p), np.zeros((n_times, n_sites)), np.full(n_sites, -1), rng)[0]

    def draw_hidden(self, p: Values, anomalies: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return ``anomalies`` (time, series) with a draw of the trailing cells, and a draw of the momentum."""
        return self.process.draw(self.process.inputs(p), anomalies, self.last, rng)

    def completed_anomalies(self, p: Values) -> Array:
        """Return the anomalies (time, series), with the missing cells from the draw ``p``."""
        values = self.values.copy()
        values[self.missing] = p.get(MISSING, ())
        return self.anomalies(values, p)
