"""The parameters as one unconstrained vector, in which the posterior is close to Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.model import choices
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.names import unqualified
from hamst_pymc.model.priors.distributions import LogNormal, UpperLogitNormal
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, Tensor, Tensors
from hamst_pymc.sampling.coordinates.charts import SMOOTH, Chart, CorrelatedFieldChart, FieldChart, ScaleChart
from hamst_pymc.sampling.coordinates.field_sds import Splits
from hamst_pymc.sampling.coordinates.moving_chart import MovingFieldChart
from hamst_pymc.sampling.coordinates.variance_shares import Straightening

_LEAST_SPACING = 0.01


def _charts(design: BaseDesign, held: Values) -> list[Chart]:
    """Return a chart for each vector that is not ``held``, with the time-invariant ones first."""
    charts = list[Chart]()
    for member in design.members:
        own = list[Chart]()
        for field in member.design.unknowns.fields:
            kind = MovingFieldChart if field.curves is not None else CorrelatedFieldChart if field.space else FieldChart
            if member.names.full(field.modes) not in held:
                own.append(kind(field, member.design))
        for chart in own:
            chart.names = member.names
            if isinstance(chart, MovingFieldChart):
                chart.mask(own)
        charts += own
    if design.unknowns.student_scales:
        charts.append(ScaleChart(design.unknowns.student_scales, design))
    return sorted(charts, key=lambda chart: not chart.time_invariant)


class Unpacked(NamedTuple):
    """The variables and the log prior at one vector of coordinates."""

    variables: Tensors
    unconstrained: Tensors  # each variable as PyMC holds it
    log_prior: Tensor  # of the vector
    transient: Tensor  # the part of that which belongs to what changes over time


class Coordinates:
    """Lays out the ``n_global`` entries of the parameters that have priors, then the charts' coordinates.

    The first ``n_leading`` entries add the charts' leading ones, and the first ``n_time_invariant`` add the fields.
    The rest, up to ``size``, change over time. A modeller's additions count as priors. If the parameters and the fields
    are ``held`` at some values, only the Student-t scales are left.
    """

    def __init__(self, design: BaseDesign, held: Values | None = None) -> None:
        self.design = design
        unknowns = design.unknowns
        self.held = held or {}
        self.additions = additions = None if held else design.additions
        self.charts = _charts(design, self.held)
        self.priors = {name: prior for name, prior in unknowns.priors.items() if name not in self.held}
        if additions:
            self.priors |= additions.priors
        self.centres = {name: prior.centre(unknowns.shape(name)) for name, prior in self.priors.items()}
        ends = np.cumsum([0, *(centre.size for centre in self.centres.values())]).tolist()
        self.slices = {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.centres)}
        self.n_global = lead = ends[-1]
        self.n_leading = self.size = lead + sum(chart.n_leading for chart in self.charts)
        self.n_time_invariant = self.n_leading + sum(chart.size for chart in self.charts if chart.time_invariant)
        self.indices: dict[str, Array] = {}
        for chart in self.charts:
            rest = chart.size - chart.n_leading
            self.indices[chart.full_name] = np.r_[lead : lead + chart.n_leading, self.size : self.size + rest]
            lead = lead + chart.n_leading
            self.size = self.size + rest
        plain = {name for name, prior in self.priors.items() if isinstance(prior, LogNormal)}
        pairs = sorted(
            {field.sds for field in unknowns.fields if field.curves is None and len(plain & {*field.sds}) == 2}
        )
        smooth, rough = ([self.slices[pair[side]].start for pair in pairs] for side in (0, 1))
        self.splits = Splits(smooth, rough) if pairs else None
        self.straightenings = []
        for member in design.members:
            slices = dict(member.own(self.slices))
            if isinstance(self.priors.get("alpha"), UpperLogitNormal):
                del slices["alpha"]  # the weights would read its coordinate as a logit, and bend a straight ridge
            if {"noise", "shares"} <= slices.keys():
                points = member.design.points
                spacing = max(float(np.median(KDTree(points).query(points, [2])[0])), _LEAST_SPACING)
                self.straightenings.append(Straightening(slices, self.n_global, member.design.unknowns.shared, spacing))

    @property
    def dense_curvature(self) -> bool:
        """Whether the Hessian is measured in all the time-invariant coordinates, and not in the leading ones alone."""
        return bool(choices.dense_curvature(self.design.options, self.n_time_invariant).value)

    def entries(self, name: str) -> Array:
        """Return the indices of the parameter of this ``name`` in every measured variable that has it."""
        own = [np.arange(self.n_global)[where] for full, where in self.slices.items() if unqualified(full) == name]
        return np.concatenate([np.zeros(0, dtype=int), *own])

    def _shared(self, variables: Values) -> Tensors:
        p = {**self.design.constants, **variables}
        p |= self.design.unknowns.variances(p)
        for member in self.design.members:
            space = member.design.unknowns.space
            if space and space.learned and not self.held:
                p[member.names.full(SMOOTH)] = space.mode_correlation(member.own(p))
        return p

    def _evaluate(self, unconstrained: Values) -> tuple[Tensors, Tensor]:
        found = {name: prior.evaluate(unconstrained[name]) for name, prior in self.priors.items()}
        return {name: own[0] for name, own in found.items()}, sum(own[1] for own in found.values())

    def unpack(self, vector: Tensor, held: Values | None = None) -> Unpacked:
        """Return the variables and the log prior, for a plain or traced ``vector``."""
        head = vector[: self.n_global].copy()
        if self.splits:
            self.splits.to_pymc(head)
        log_jacobian = sum(straightening.to_pymc(head) for straightening in self.straightenings)
        unconstrained = {name: head[own].reshape(self.centres[name].shape)[()] for name, own in self.slices.items()}
        variables, total = self._evaluate(unconstrained)
        variables = {**(held or self.held), **variables}
        transient = 0.0
        shared = self._shared(variables)
        for chart in self.charts:
            name = chart.full_name
            value, density = chart.unpack(chart.names.own(shared), vector[self.indices[name]])
            # On a tape, the gradient in this copy leaves out the chart's own density.
            variables[name] = shared[name] = value = value + 0.0
            unconstrained[name] = chart.unconstrained(value)
            total = total + density
            transient = transient if chart.time_invariant else transient + density
        if (linked := self.design.linked_effects) and not self.held:
            smooth = [shared.get(member.names.full(SMOOTH)) for member in self.design.members]
            total = total + linked.log_ratio(shared, smooth)
        if self.additions:
            added, mean_inputs = self.additions.evaluate(unconstrained)
            total = total + added
            variables |= mean_inputs
        return Unpacked(variables, unconstrained, total + log_jacobian, transient)

    def pack(self, unconstrained: Values) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value of each variable. A chart without one gets zeros."""
        variables = self._evaluate({name: np.asarray(unconstrained[name])[()] for name in self.priors})[0]
        vector = np.zeros(self.size)
        shared = self._shared({**self.held, **variables})
        for name in self.centres:
            vector[self.slices[name]] = np.ravel(unconstrained[name])
        for straightening in self.straightenings:
            vector[: self.n_global] = straightening.from_pymc(vector[: self.n_global])
        if self.splits:
            self.splits.from_pymc(vector)
        for chart in self.charts:
            name = chart.full_name
            own = chart.names.own(shared)
            if name in unconstrained:
                vector[self.indices[name]] = chart.pack(own, unconstrained[name])
            if chart.time_invariant:
                shared[name] = chart.unpack(own, vector[self.indices[name]])[0]
        return vector

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """Undo ``pack``."""
        return self.unpack(vector).unconstrained
