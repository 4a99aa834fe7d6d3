"""Several variables in one model: each one's own design, side by side, and the links between them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.data.variables import Data, aligned, naming
from hamst_pymc.model import choices
from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.checks import check_panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.mean.covariates import static_covariates
from hamst_pymc.model.names import Namespace
from hamst_pymc.model.options import SHARED_OPTIONS, Options
from hamst_pymc.model.parts.each_variable import EachVariable
from hamst_pymc.model.parts.lags import Lags
from hamst_pymc.model.parts.links import Links
from hamst_pymc.model.parts.tails import Tails
from hamst_pymc.model.priors.joint_unknowns import JointUnknowns
from hamst_pymc.model.priors.linked_effects import LinkedEffects, shared_effects
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.positions import Space
from hamst_pymc.model.values.censoring import as_censored
from hamst_pymc.model.values.copies import fitted_sites
from hamst_pymc.model.values.observations import with_size_everywhere
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor


def _side_by_side(designs: Mapping[str, Design]) -> Panel:
    """Return the data with a column for each series."""
    panels = [design.data for design in designs.values()]
    limits = [np.full(own.values.shape, np.nan) if own.limits is None else own.limits for own in panels]
    return Panel(
        np.hstack([own.values for own in panels]),
        panels[0].times,
        pd.Index([f"{variable} at {site}" for variable, own in designs.items() for site in own.data.sites]),
        np.vstack([own.coords for own in panels]),
        panels[0].geographic,
        panels[0].calendar,
        limits=np.hstack(limits),
    )


class JointDesign(BaseDesign):
    """The ``designs`` of some variables, whose panels have the same times and sites, and which share one space."""

    def __init__(self, designs: Mapping[str, Design], options: Options) -> None:
        each = list(designs.values())
        counts = [len(design.fitted) for design in each]
        ends = np.cumsum([0, *counts]).tolist()
        self._members = [
            Member(design, slice(ends[index], ends[index + 1]), Namespace.of(variable))
            for index, (variable, design) in enumerate(designs.items())
        ]
        options = options.changed(by_variable={variable: design.options for variable, design in designs.items()})
        self.data = data = _side_by_side(designs)
        axes = np.vstack([design.axes for design in each])
        super().__init__(options, data.coords, data.geographic, axes, each[0].positions, each[0].space)
        self.series = Series(np.repeat(np.arange(len(each)), counts), np.concatenate([own.fitted for own in each]))
        self.reach = max(design.reach for design in each)
        self.centre = np.repeat([design.centre for design in each], counts)
        self.scale = np.repeat([design.scale for design in each], counts)
        for name in ("values", "stand_ins", "missing", "partial", "indirect", "censored", "set_aside"):
            setattr(self, name, np.hstack([getattr(design, name) for design in each]))
        self.family = self.family_of([design.family for design in each])

        effects = shared_effects(self.members) if options.linked_effects else {}
        self.linked_effects = LinkedEffects(self, effects) if effects else None
        links = Links(self)
        self.parts = [EachVariable(self), Lags(self), links]
        self.unknowns = JointUnknowns(self, self.parts)
        self.parts += [part for part in each[0].parts if isinstance(part, Tails)]
        self.equations = replace(each[0].equations, terms=links.terms(()))
        self.guess = {}
        self.constants = dict(self.unknowns.fixed)
        for member in self.members:
            self.guess |= member.names.in_full(member.design.guess)
            self.constants |= member.names.in_full(member.design.constants)
        self._find_gaps()

    @property
    def members(self) -> list[Member]:
        """The variables."""
        return self._members

    def _of(self, remake: Callable[[Member], Design], options: Options) -> "JointDesign":
        designs = {}
        for member in self.members:
            with naming(member.variable):
                designs[str(member.variable)] = remake(member)
        return JointDesign(designs, options)

    def remade(self, remake: Callable[[Member], Design]) -> "JointDesign":
        """Return the design whose variables are what ``remake`` makes of these, with the same additions."""
        design = self._of(remake, self.options)
        return design.with_additions(design.options, self.additions)

    def with_interventions(self, interventions: Mapping[str, Array]) -> "JointDesign":
        """Return the design in which some parameters are held at these values."""
        options = self.options.changed(interventions=interventions)
        return self._of(lambda member: member.design.with_interventions(member.own(interventions)), options)

    def with_values(self, values: Array) -> "JointDesign":
        """Return the same design, with the same scaling, for other transformed ``values`` (time, series)."""
        return self.remade(lambda member: member.design.with_values(values[:, member.columns]))

    def departures(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, series) and subtract each variable's regression."""
        each = [member.design.departures(values[..., member.columns], member.own(p)) for member in self.members]
        return np.concatenate(each, axis=-1)

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, series) and subtract each variable's whole mean."""
        each = [member.design.anomalies(values[..., member.columns], member.own(p)) for member in self.members]
        return np.concatenate(each, axis=-1)

    def from_anomalies(self, anomalies: Tensor, p: Values, xp: ArrayModule = np) -> Tensor:
        """Undo ``anomalies``."""
        means = [
            xp.broadcast_to(member.design.from_anomalies(0.0, member.own(p), xp), member.design.values.shape)
            for member in self.members
        ]
        return xp.concatenate(means, axis=1) + anomalies * self.scale


def panels_to_fit(data: Data, options: Options) -> dict[str | None, Panel]:
    """Return each variable's panel. Those of several have the same times and sites."""
    if isinstance(data, Panel):
        return {None: data}
    if not options.by_variable:
        return dict(data.items())
    panels = aligned(data)
    return {variable: with_size_everywhere(panels[variable], own) for variable, own in options.by_variable.items()}


def shared_space(panels: list[Panel], options: Options) -> Space:
    """Return the unit-free positions of the sites at which any of some aligned ``panels`` has data."""
    seen = np.array([has_data(panel).any(axis=0) for panel in panels])
    axes = np.zeros((seen.shape[1], len(options.axes)))
    for panel, own in zip(panels, seen, strict=True):
        axes[own] = static_covariates(panel.isel(site=own), options.axes)
    used = seen.any(axis=0)
    return Space(panels[0].coords[used], panels[0].geographic, False, axes[used])


def design_for(data: Data, options: Options) -> BaseDesign:
    """Return the design of a panel, or of a dict of panels, with the ``options`` that `options_for` gave."""
    panels = panels_to_fit(data, options)
    if not options.by_variable:
        return Design(panels[options.variable], options)
    most_censored = 0.0
    for variable, own in options.by_variable.items():
        with naming(variable):
            limited = as_censored(panels[variable], own.limits)
            check_panel(limited, own.discrete)
        most_censored = max(most_censored, limited.censored.sum() / has_data(limited).sum())
    each = list(panels.values())
    seen = np.array([fitted_sites(panel, own) for panel, own in zip(each, options.each, strict=True)])
    size = choices.Size(len(each[0].times), int(seen.sum()), most_censored, seen.sum() / seen.any(axis=0).sum())
    options = choices.for_variables(options, size)
    shared = {name: getattr(options, name) for name in SHARED_OPTIONS}
    space = shared_space(each, options)
    designs = {}
    for variable, own in options.by_variable.items():
        with naming(variable):
            designs[variable] = Design(panels[variable], own.changed(**shared), space=space)
    return JointDesign(designs, options)
