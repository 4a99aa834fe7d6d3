"""The parameters as one unconstrained vector, in which the posterior is close to Gaussian."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.model.design import Design
from hamst_pymc.model.graph.additions import Additions
from hamst_pymc.model.priors.families import LogNormal
from hamst_pymc.model.process.equations import SMOOTH, Slopes, Values
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.sampling.coordinates.charts import Chart, CorrelatedFieldChart, FieldChart, ShockChart
from hamst_pymc.sampling.coordinates.field_sds import Splits
from hamst_pymc.sampling.coordinates.moving_chart import MovingFieldChart
from hamst_pymc.sampling.coordinates.prior_table import Evaluated, PriorTable
from hamst_pymc.sampling.coordinates.skew import Skew
from hamst_pymc.sampling.coordinates.variance_shares import Straightening

_LEAST_SPACING = 0.01


def _charts(design: Design, held: Values) -> list[Chart]:
    """Return a chart for each vector that is not ``held``, with the lasting ones first."""
    unknowns, charts = design.unknowns, list[Chart]()
    for field in unknowns.fields:
        kind = MovingFieldChart if field.curves is not None else CorrelatedFieldChart if field.space else FieldChart
        charts += [] if field.modes in held else [kind(field, design)]
    charts += [ShockChart(unknowns.shocks, design)] if unknowns.shocks else []
    return sorted(charts, key=lambda chart: not chart.lasting)


class Tape(NamedTuple):
    """The derivatives met on the way from a vector to the variables."""

    priors: Evaluated
    change: Array  # of the unconstrained values in the vector
    change_score: Array  # of that matrix's log determinant
    shared: dict[str, Any]  # what the charts read
    charts: dict[str, tuple[float, Any]]  # each one's log prior and its own tape
    unconstrained: dict[str, Array]  # each variable as PyMC holds it
    added: dict[str, Array]  # the gradient of a user's additions, in the unconstrained values


class Coordinates:
    """Lays out the ``n_global`` entries of the parameters that have priors, then the charts' coordinates.

    The first ``n_leading`` entries add the charts' leading ones, and the first ``n_lasting`` add the fields.
    The rest, up to ``size``, change over time. A user's ``additions`` count as priors. If the parameters and the fields
    are ``held`` at some values, only the shocks are left.
    """

    def __init__(self, design: Design, additions: Additions | None = None, held: Values | None = None) -> None:
        self.design, unknowns, self.additions, self.held = design, design.unknowns, additions, held or {}
        self.charts = _charts(design, self.held)
        self.priors = {name: prior for name, prior in unknowns.priors.items() if name not in self.held}
        self.priors |= additions.priors if additions else {}
        self.space = unknowns.space if unknowns.space and unknowns.space.learned and not self.held else None
        self.centres = {name: prior.centre(unknowns.shape(name)) for name, prior in self.priors.items()}
        self.table = PriorTable(self.priors, self.centres)
        self.slices = self.table.slices
        self.n_global = lead = self.table.size
        self.n_leading = self.size = lead + sum(chart.n_leading for chart in self.charts)
        self.n_lasting = self.n_leading + sum(chart.size for chart in self.charts if chart.lasting)
        self.indices: dict[str, Array] = {}
        for chart in self.charts:
            rest = chart.size - chart.n_leading
            self.indices[chart.name] = np.r_[lead : lead + chart.n_leading, self.size : self.size + rest]
            lead, self.size = lead + chart.n_leading, self.size + rest
        self.skew: Skew | None = None
        plain = {name for name, prior in self.priors.items() if isinstance(prior, LogNormal)}
        pairs = sorted(
            {field.sds for field in unknowns.fields if field.curves is None and len(plain & {*field.sds}) == 2}
        )
        smooth, rough = ([self.slices[pair[side]].start for pair in pairs] for side in (0, 1))
        self.splits, self.straightening = Splits(smooth, rough) if pairs else None, None
        if {"noise", "shares"} <= self.centres.keys():
            nearest = KDTree(design.points).query(design.points, [2])[0]
            spacing = max(float(np.median(nearest)), _LEAST_SPACING)
            self.straightening = Straightening(self.slices, self.n_global, unknowns.shared, spacing)

    def _to_pymc(self, vector: Array) -> tuple[Array, Array, float, Array]:
        """Return the global variables' unconstrained values, their Jacobian, its log determinant and its gradient."""
        head = vector[: self.n_global].copy()
        head, jacobian, log_det, score = (
            self.skew.apply(head) if self.skew else (head, np.eye(len(head)), 0.0, 0 * head)
        )
        if self.splits:
            self.splits.to_pymc(head, jacobian)
        if self.straightening:
            head, outer = self.straightening.to_pymc(head)
            jacobian = outer @ jacobian
        return head, jacobian, log_det, score

    def _shared(self, variables: Values) -> dict[str, Any]:
        p = {**self.design.constants, **self.held, **variables}
        return p | ({SMOOTH: self.space.mode_correlation(p)} if self.space else {})

    def _shared_at(self, unconstrained: Values) -> dict[str, Any]:
        priors = self.priors.items()
        return self._shared({name: prior.evaluate(np.asarray(unconstrained[name])[()])[0] for name, prior in priors})

    def unpack(self, vector: Array) -> tuple[dict[str, Any], float, Tape]:
        """Return the variables, the log prior of ``vector``, and what ``pull`` needs."""
        head, change, total, change_score = self._to_pymc(vector)
        priors, unconstrained = self.table.evaluate(head), self.table.named(head)
        variables, total = {**self.held, **priors.variables}, total + priors.log_density
        shared, tapes = self._shared(variables), {}
        for chart in self.charts:
            value, density, tape = chart.unpack(shared, vector[self.indices[chart.name]])
            variables[chart.name] = shared[chart.name] = value
            total, tapes[chart.name] = total + density, (density, tape)
        added: dict[str, Array] = {}
        unconstrained |= {chart.name: chart.unconstrained(variables[chart.name]) for chart in self.charts}
        if self.additions:
            density, added = self.additions.evaluate(unconstrained)
            total += density
            for name in added.keys() & self.slices.keys():
                priors.scores[self.slices[name]] += added[name]
        return variables, total, Tape(priors, change, change_score, shared, tapes, unconstrained, added)

    def pull_chart(self, chart: Chart, vector: Array, d: Slopes, tape: Tape) -> Array:
        """Return the posterior's gradient in one chart's coordinates, and add to ``d`` that in what it reads."""
        if chart.name in tape.added:
            slopes = tape.added[chart.name] / chart.slope(tape.shared[chart.name])
            d[chart.name] = d[chart.name] + slopes.reshape(tape.shared[chart.name].shape)
        return chart.pull(tape.shared, vector[self.indices[chart.name]], tape.charts[chart.name][1], d)

    def pull(self, vector: Array, d: Slopes, tape: Tape) -> Array:
        """Turn ``d``, the likelihood's gradient in the variables, into the posterior's in ``vector``."""
        gradient = np.zeros(self.size)
        for chart in self.charts[::-1]:
            gradient[self.indices[chart.name]] = self.pull_chart(chart, vector, d, tape)
        if self.space:
            self.space.pull(tape.shared, d[SMOOTH], d)
        gradient[: self.n_global] = self.table.pull(tape.priors, d) @ tape.change + tape.change_score
        return gradient

    def pack(self, unconstrained: Values) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value of each variable. A chart without one gets zeros."""
        vector, shared = np.zeros(self.size), self._shared_at(unconstrained)
        for name in self.centres:
            vector[self.slices[name]] = np.ravel(unconstrained[name])
        if self.straightening:
            vector[: self.n_global] = self.straightening.from_pymc(vector[: self.n_global])
        if self.splits:
            self.splits.from_pymc(vector)
        if self.skew:
            vector[: self.n_global] = self.skew.undo(vector[: self.n_global])
        for chart in self.charts:
            if chart.name in unconstrained:
                vector[self.indices[chart.name]] = chart.pack(shared, unconstrained[chart.name])
            if chart.lasting:
                shared[chart.name] = chart.unpack(shared, vector[self.indices[chart.name]])[0]
        return vector

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """Undo ``pack``."""
        return self.unpack(vector)[2].unconstrained
