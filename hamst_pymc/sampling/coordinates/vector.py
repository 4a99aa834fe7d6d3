"""The parameters as one unconstrained vector, in which the posterior is close to Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.priors.distributions import LogNormal
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, Tensor, Tensors
from hamst_pymc.sampling.coordinates.charts import SMOOTH, Chart, CorrelatedFieldChart, FieldChart, ScaleChart
from hamst_pymc.sampling.coordinates.field_sds import Splits
from hamst_pymc.sampling.coordinates.moving_chart import MovingFieldChart
from hamst_pymc.sampling.coordinates.variance_shares import Straightening

_LEAST_SPACING = 0.01


def _charts(design: Design, held: Values) -> list[Chart]:
    """Return a chart for each vector that is not ``held``, with the time-invariant ones first."""
    unknowns = design.unknowns
    charts = list[Chart]()
    for field in unknowns.fields:
        kind = MovingFieldChart if field.curves is not None else CorrelatedFieldChart if field.space else FieldChart
        if field.modes not in held:
            charts.append(kind(field, design))
    for chart in charts:
        if isinstance(chart, MovingFieldChart):
            chart.mask(charts)
    if unknowns.student_scales:
        charts.append(ScaleChart(unknowns.student_scales, design))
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

    def __init__(self, design: Design, held: Values | None = None) -> None:
        self.design = design
        unknowns = design.unknowns
        self.held = held or {}
        self.additions = additions = None if held else design.additions
        self.charts = _charts(design, self.held)
        self.priors = {name: prior for name, prior in unknowns.priors.items() if name not in self.held}
        if additions:
            self.priors |= additions.priors
        self.space = unknowns.space if unknowns.space and unknowns.space.learned and not self.held else None
        self.centres = {name: prior.centre(unknowns.shape(name)) for name, prior in self.priors.items()}
        ends = np.cumsum([0, *(centre.size for centre in self.centres.values())]).tolist()
        self.slices = {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.centres)}
        self.n_global = lead = ends[-1]
        self.n_leading = self.size = lead + sum(chart.n_leading for chart in self.charts)
        self.n_time_invariant = self.n_leading + sum(chart.size for chart in self.charts if chart.time_invariant)
        self.indices: dict[str, Array] = {}
        for chart in self.charts:
            rest = chart.size - chart.n_leading
            self.indices[chart.name] = np.r_[lead : lead + chart.n_leading, self.size : self.size + rest]
            lead = lead + chart.n_leading
            self.size = self.size + rest
        plain = {name for name, prior in self.priors.items() if isinstance(prior, LogNormal)}
        pairs = sorted(
            {field.sds for field in unknowns.fields if field.curves is None and len(plain & {*field.sds}) == 2}
        )
        smooth, rough = ([self.slices[pair[side]].start for pair in pairs] for side in (0, 1))
        self.splits = Splits(smooth, rough) if pairs else None
        self.straightening = None
        if {"noise", "shares"} <= self.centres.keys():
            nearest = KDTree(design.points).query(design.points, [2])[0]
            spacing = max(float(np.median(nearest)), _LEAST_SPACING)
            self.straightening = Straightening(self.slices, self.n_global, unknowns.shared, spacing)

    @property
    def dense_curvature(self) -> bool:
        """Whether the Hessian is measured in all the time-invariant coordinates, and not in the leading ones alone."""
        return bool(choices.dense_curvature(self.design.options, self.n_time_invariant).value)

    def _shared(self, variables: Values) -> Tensors:
        p = {**self.design.constants, **variables}
        return p | self.design.unknowns.variances(p) | ({SMOOTH: self.space.mode_correlation(p)} if self.space else {})

    def _evaluate(self, unconstrained: Values) -> tuple[Tensors, Tensor]:
        found = {name: prior.evaluate(unconstrained[name]) for name, prior in self.priors.items()}
        return {name: own[0] for name, own in found.items()}, sum(own[1] for own in found.values())

    def unpack(self, vector: Tensor, held: Values | None = None) -> Unpacked:
        """Return the variables and the log prior, for a plain or traced ``vector``."""
        head = vector[: self.n_global].copy()
        if self.splits:
            self.splits.to_pymc(head)
        log_jacobian = self.straightening.to_pymc(head) if self.straightening else 0.0
        unconstrained = {name: head[own].reshape(self.centres[name].shape)[()] for name, own in self.slices.items()}
        variables, total = self._evaluate(unconstrained)
        variables = {**(held or self.held), **variables}
        transient = 0.0
        shared = self._shared(variables)
        for chart in self.charts:
            value, density = chart.unpack(shared, vector[self.indices[chart.name]])
            # On a tape, the gradient in this copy leaves out the chart's own density.
            variables[chart.name] = shared[chart.name] = value = value + 0.0
            unconstrained[chart.name] = chart.unconstrained(value)
            total = total + density
            transient = transient if chart.time_invariant else transient + density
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
        if self.straightening:
            vector[: self.n_global] = self.straightening.from_pymc(vector[: self.n_global])
        if self.splits:
            self.splits.from_pymc(vector)
        for chart in self.charts:
            if chart.name in unconstrained:
                vector[self.indices[chart.name]] = chart.pack(shared, unconstrained[chart.name])
            if chart.time_invariant:
                shared[chart.name] = chart.unpack(shared, vector[self.indices[chart.name]])[0]
        return vector

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """Undo ``pack``."""
        return self.unpack(vector).unconstrained
