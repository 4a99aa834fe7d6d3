"""The process over blocks of sites, in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.process.block_sums import BlockFilter, Factor, Totals
from hamst_pymc.model.process.equations import Equations, Layout, Values, at_sites
from hamst_pymc.numerics.autodiff.functions import call
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.numerics.blocks import Block, signed_factors
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.evidence import BELOW, EVIDENCE_SIZE, READING
from hamst_pymc.numerics.kernels.feedback import Feedback, apply_feedback, pull_feedback
from hamst_pymc.numerics.kernels.filter import reusable_history, up_to
from hamst_pymc.numerics.kernels.innovations import draw_given, select_sites
from hamst_pymc.numerics.kernels.laws import predictive_laws
from hamst_pymc.numerics.kernels.momentum import momentum_from_normals
from hamst_pymc.numerics.kernels.noise_terms import TermSlopes, TermTable
from hamst_pymc.numerics.kernels.stack import stack_of
from hamst_pymc.numerics.kernels.student_scales import ScaleLaw
from hamst_pymc.numerics.kernels.system import System, for_kernels
from hamst_pymc.numerics.kernels.unseen import draw_onward
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

_FED_BACK = {"inflow_weights", "log_heat", "log_scale_path", "volatility_by_level"}


class OneStepLaws(NamedTuple):
    """Predictions of each row from 1 to ``horizon`` rows before."""

    log_density: Array  # (horizon, time), joint over the observed cells
    mean: Array  # (horizon, time from the first asked for, site)
    variance: Array  # the same
    scaled_part: Array  # the part of the variance that the last Student-t scale multiplies
    by_variable: Array  # (horizon, time, variable), the log density of each variable by itself, if it was asked for


def require_finite(*draws: Array) -> None:
    """Raise if a draw failed."""
    if not all(np.isfinite(draw).all() for draw in draws):
        raise np.linalg.LinAlgError(
            "A covariance matrix is not positive definite, or the process overflowed. "
            "Raise the ridge or the nuggets, or narrow their priors."
        )


def volatility_inputs(q: Values, logs: Tensor, xp: ArrayModule = np) -> Tensors:
    """Return the equations' inputs that follow from the log volatilities (time, variable)."""
    shared = logs.mean(axis=1)
    inputs = {"volatility_path": xp.exp(shared)}
    if "regional_variance" in q and "log_scale_path" in q:  # the Student-t scales leave the regional noise alone
        inputs["regional_path"] = xp.exp(-q["log_scale_path"])
    if "log_heat" in q and q["log_heat"].ndim == 2:
        inputs["relative_sds"] = xp.exp((logs - shared[:, None]) / 2)
    return inputs


def _by_variable(values: Tensor) -> Tensor:
    """Give one variable's ``values`` (time,) the axis that several have."""
    return values if values.ndim == 2 else values[:, None]


def _fed_back(_: type | None, feedback: Feedback, anomalies: Array) -> tuple[tuple[Array, Array], Pullback]:
    """Return the inflow and the log volatilities."""
    anomalies = as_floats(anomalies)

    def pull(d_inflow: Array, d_logs: Array) -> tuple[Feedback, Array]:
        d_anomalies = np.zeros(anomalies.shape)
        weights, by_level, offset = run(pull_feedback, feedback, anomalies, d_inflow, d_logs, d_anomalies)
        return Feedback(None, weights, None, None, d_logs, by_level, offset, None), d_anomalies

    return run(apply_feedback, feedback, anomalies), pull


@dataclass(frozen=True, eq=False)
class Process:
    """Equations laid out over blocks of sites, at some times. Its methods take ``inputs``' result as ``q``.

    Draws and predictive laws use the ``blocks``. So does the likelihood of complete values, unless it has its own.
    """

    equations: Equations
    layout: Layout
    blocks: list[Block]
    positions: Array  # (time,), on the calendar
    parts: list[Part] = field(default_factory=list)
    likelihood_blocks: list[Block] | None = None
    _nearest: dict[bytes, Array] = field(default_factory=dict)  # shared with copies at other times
    _layouts: dict[bytes, Layout] = field(default_factory=dict)

    @cached_property
    def factors(self) -> list[Factor]:
        """The terms of the log likelihood."""
        return signed_factors(self.likelihood_blocks or self.blocks)

    def at(self, positions: Array) -> "Process":
        """Return the same process at other calendar ``positions`` (time,)."""
        layout = replace(self.layout, intervals=np.diff(positions))
        return replace(self, layout=layout, positions=positions, _layouts={})

    def select(self, p: Values) -> Tensors:
        """Keep the parameters that the process depends on."""
        used = self.equations.names.union(*(part.needs for part in self.parts))
        return {name: value for name, value in p.items() if name in used}

    def inputs(self, p: Values, xp: ArrayModule = np) -> Tensors:
        """Return the parameters ``p`` with what each part makes of them."""
        q = dict(p)
        for part in self.parts:
            q |= part.inputs(q, self.positions, xp)
        return q

    def layout_of(self, sites: Array) -> Layout:
        """Return the layout of some ``sites``."""
        if (key := sites.tobytes()) not in self._layouts:
            self._layouts[key] = self.layout.select(sites)
        return self._layouts[key]

    def feedback(self, q: Values, student_scales: bool = True) -> Feedback:
        """Return how each row acts on the next step, with or without the ``student_scales``."""
        none = self._no_feedback
        log_volatility = _by_variable(q.get("log_heat", none.log_volatility))
        if student_scales and "log_scale_path" in q:
            log_volatility = log_volatility + q["log_scale_path"][:, None]
        return Feedback(
            q.get("inflow_sources", none.sources),
            q.get("inflow_weights", none.weights),
            q.get("inflow_pace", none.pace),
            q.get("inflow_limit", none.limit),
            log_volatility,
            q.get("volatility_by_level", none.by_level).reshape(none.by_level.shape),
            _by_variable(q.get("level_offset", none.offset)),
            none.variables,
        )

    @cached_property
    def _no_feedback(self) -> Feedback:
        weights = np.zeros((len(self.layout.points), 0))
        variables = self.layout.variables
        pace = np.zeros(len(self.positions) - 1)
        rows = np.zeros((len(self.positions), variables.max() + 1))
        by_level = np.zeros((variables.max() + 1, 2))
        return Feedback(weights.astype(np.int64), weights, pace, 0.0, rows, by_level, rows, variables)

    def _padded_feedback(self, q: Values, student_scales: bool = True) -> Feedback:
        feedback = self.feedback(q, student_scales)
        padded = self.equations.padded
        return feedback._replace(
            **{name: padded(getattr(feedback, name)) for name in ("pace", "log_volatility", "offset")}
        )

    @staticmethod
    def feeds_back(q: Values) -> bool:
        """Whether the inflow or the volatility can differ from zero and one."""
        return not _FED_BACK.isdisjoint(q)

    def fed_back(self, q: Values, anomalies: Array) -> Values:
        """Add to ``q`` the inflow and the volatility that follow from complete ``anomalies`` (time, site)."""
        if not self.feeds_back(q):
            return q
        feedback = self.feedback(q)
        shapes = [(len(anomalies) - 1, len(feedback.weights)), feedback.offset.shape]
        inflow, logs = call(_fed_back, shapes, feedback, anomalies)
        return {**q, "inflow": inflow, **volatility_inputs(q, logs)}

    def given(self, q: Values, anomalies: Array) -> Values:
        """Do what `fed_back` does, with any relative sds folded into the inflow, as the filter takes them."""
        q = self.fed_back(q, anomalies)
        if "relative_sds" not in q:
            return q
        return {**q, "inflow": self.equations.folded_inflow(q, self.layout, anomalies)}

    def log_jacobians(self, q: Values, counted: Array, xp: ArrayModule = np) -> Tensor:
        """Return what any relative sds add to the log density (time,) of the ``counted`` cells (time, site)."""
        if "relative_sds" not in q:
            return np.zeros(len(counted))
        counts = 1.0 * counted[1:] @ (self.layout.variables[:, None] == np.unique(self.layout.variables))
        return xp.concatenate([np.zeros(1), -(counts * xp.log(q["relative_sds"][:-1])).sum(axis=1)])

    def system(self, q: Values, sites: Array | None = None) -> System:
        """Return the system of some ``sites``, by default all, ready for the kernels."""
        if sites is None:
            return for_kernels(self.equations.system(q, self.layout))
        return for_kernels(self.equations.system(at_sites(q, sites), self.layout_of(sites)))

    def first_covariance(self, system: System) -> Array:
        """Return the covariance (site, site) of the first row of data."""
        return system.start_x + system.noise_y if self.equations.latent else system.start_y

    def transport_among(self, q: Values, sites: Array) -> Array:
        """Return the transport (site, site) within ``sites``. The nearest of its variable stands in for any other."""
        key = sites.tobytes()
        feedback = self.feedback(q)
        if key not in self._nearest:
            used, inverse = np.unique(feedback.sources[sites], return_inverse=True)
            apart = distances(self.layout.points[used], self.layout.points[sites]) - (used[:, None] == sites)
            apart[self.layout.variables[used, None] != self.layout.variables[sites]] = np.inf
            columns = np.where(np.isinf(apart).all(axis=1), len(sites), apart.argmin(axis=1))  # the last is dropped
            self._nearest[key] = (len(sites) + 1) * np.arange(len(sites))[:, None] + columns[inverse]
        cells = np.bincount(self._nearest[key].ravel(), feedback.weights[sites].ravel(), len(sites) * (len(sites) + 1))
        return cells.reshape(len(sites), -1)[:, :-1]

    def _block_filter(
        self, precision: type | None, dynamics: System, table: TermTable, values: Array, counted: Array
    ) -> BlockFilter:
        table = table._replace(**{name: as_floats(getattr(table, name)) for name in TermSlopes._fields})
        return BlockFilter(self.equations, for_kernels(dynamics), table, as_floats(values), counted, precision)

    def _filter_inputs(self, q: Values, anomalies: Tensor, counted: Array) -> tuple[System, TermTable, Tensor, Array]:
        equations = self.equations
        layout = self.layout
        padded = equations.padded(anomalies), equations.padded(counted).astype(bool)
        with np.errstate(all="ignore"):
            return equations.dynamics(q, layout), equations.table(q, layout), *padded

    def log_terms(self, q: Values, anomalies: Array, counted: Array) -> Array:
        """Return log p(a time's ``counted`` cells of complete ``anomalies`` | the earlier ones), of shape (time,)."""
        q = self.given(q, anomalies)
        blocks = self._block_filter(None, *self._filter_inputs(q, anomalies, counted))
        terms = replace(blocks, by_time=True).summed(self.factors, map)[0].terms
        return self.equations.unpadded(terms) + self.log_jacobians(q, counted)

    def log_likelihood(
        self, q: Values, anomalies: Tensor, last: Array, summed: Callable[[BlockFilter], Totals] | None = None
    ) -> Tensor:
        """Return log p(anomalies up to each site's ``last`` row). On a tape, it must enter the total with weight one.

        ``summed`` may run the blocks its own way.
        """

        def filtered(precision: type | None, *inputs: Tensor) -> tuple[tuple[float], Pullback]:
            blocks = self._block_filter(precision, *inputs)
            sums, d_table = summed(blocks) if summed else blocks.summed(self.factors, map)
            return (self.equations.unpadded(sums.terms).sum(),), lambda _: (*blocks.slopes(sums, d_table), None)

        q = self.given(q, anomalies)
        counted = up_to(last, len(anomalies))
        (total,) = call(filtered, [()], *self._filter_inputs(q, anomalies, counted))
        return total + self.log_jacobians(q, counted).sum()

    def row_log_densities(
        self, q: Values, anomalies: Array, bounds: Array | None = None, evidence: Array | None = None
    ) -> Array:
        """Return log p(a time's observed ``anomalies`` | the earlier ones), of shape (time,)."""
        seen = ~np.isnan(anomalies)
        if "scale_law" in q or not seen.all():
            return self.one_step_laws(q, anomalies, len(anomalies), 1, bounds, None, evidence).log_density[0]
        return self.log_terms(q, anomalies, seen)

    def one_step_laws(
        self,
        q: Values,
        anomalies: Array,
        first: int = 0,
        horizon: int = 1,
        bounds: Array | None = None,
        shifts: Array | None = None,
        evidence: Array | None = None,
        by_variable: bool = False,
    ) -> OneStepLaws:
        """Predict each row of ``anomalies`` (time, site; NaN where unseen) from the observed cells before it.

        Forecasts beyond one step start at row ``first``. A site's moments are those within its own block.
        A cell with a finite entry in ``bounds`` (time, site) adds the probability of its ``evidence``
        (time, site, entry), which by default is that it lies below that bound.
        ``shifts`` (horizon, time from ``first``, site) is what an anomaly gains if its mean is forecast from that far.
        """
        factors = signed_factors(self.blocks)
        systems = [self.system(q, sites) for _, sites in factors]
        lead = int(self.equations.latent)
        given = [len(block.neighbours) for block in self.blocks] + [len(s) for _, s in factors[len(self.blocks) :]]
        transports = None
        if "inflow_weights" in q and (horizon > 1 or np.isnan(anomalies).any()):
            pairs = zip(systems, factors, strict=True)
            transports = [self.transport_among(q, sites) * s.mass[:, None] / s.mass for s, (_, sites) in pairs]
        sets = [(sign, count, sites) for (sign, sites), count in zip(factors, given, strict=True)]
        student_scales = ScaleLaw(*map(float, q.get("scale_law", ())))
        laws = stack_of(systems, sets, transports), self._padded_feedback(q, False), student_scales
        if bounds is not None and evidence is not None:
            is_reading = evidence[..., 0] == READING
            anomalies = np.where(is_reading, bounds, anomalies)
            bounds = np.where(is_reading, np.nan, bounds)
        values = as_floats(self.equations.padded(anomalies))
        limits = np.zeros((len(values), 0)) if bounds is None else as_floats(self.equations.padded(bounds, np, np.nan))
        evidence = (
            np.full((*limits.shape, EVIDENCE_SIZE), BELOW) if evidence is None else self.equations.padded(evidence)
        )
        shifts = np.zeros((horizon, *anomalies[first:].shape)) if shifts is None else as_floats(shifts)
        n_scored = int(self.layout.variables.max()) + 1 if by_variable else 0
        data = values, limits, as_floats(evidence), shifts
        density, moments, marginals = run(predictive_laws, *laws, *data, lead, n_scored)
        return OneStepLaws._make([density[:, lead:], *np.moveaxis(moments, 2, 0), marginals[:, lead:]])

    def draw(
        self, q: Values, anomalies: Array, last: Array, rng: np.random.Generator, momentum: Array | None = None
    ) -> tuple[Array, Array]:
        """Return ``anomalies`` (time, site), drawn after each site's ``last`` row, and the momentum.

        ``last`` is -1 at all sites or at none. The momentum up to those rows is drawn too, unless it is given.
        """
        equations = self.equations
        n_times = len(anomalies)
        values = equations.padded(anomalies)
        ends = last + equations.latent
        state = np.stack([values, np.zeros(values.shape)])
        known = np.stack([ends, ends])
        q = self.given(q, anomalies)
        systems = [self.system(q, block.sites) for block in self.blocks]
        if momentum is not None:
            state[1, :n_times] = momentum
        elif last.min() >= 0:
            state[1] = self._draw_momentum(systems, values, ends, rng)
        if last.min() < n_times - 1:
            if momentum is None:  # the last known momentum's volatility may depend on values that are yet to be drawn
                known[1] = np.maximum(ends - 1, -1)
            self._draw_onward(q, systems, state, known, rng)
        return equations.unpadded(state[0]), state[1, :n_times]

    def _draw_momentum(self, systems: list[System], values: Array, ends: Array, rng: np.random.Generator) -> Array:
        shifts = rng.standard_normal((len(values), 2, len(ends)))
        momentum = np.empty(values.shape)
        for block, system in zip(self.blocks, systems, strict=True):
            sites = block.sites
            n_given = len(block.neighbours)
            own_values = values.take(sites, axis=1)
            own_shifts = shifts.take(sites, axis=2)
            counted = up_to(ends[sites], len(values))
            history = reusable_history(*own_values.shape)
            drawn = run(momentum_from_normals, system, own_values, counted, own_shifts, n_given, history)
            momentum[:, block.own], shifts[..., block.own] = drawn[:, n_given:], own_shifts[..., n_given:]
        return momentum

    def _draw_onward(
        self, q: Values, systems: list[System], state: Array, known: Array, rng: np.random.Generator
    ) -> None:
        ordered, sets = [], []
        for block, system in zip(self.blocks, systems, strict=True):
            n_given = len(block.neighbours)
            order = np.append(np.arange(n_given), n_given + np.argsort(-known[0, block.own], kind="stable"))
            ordered.append(select_sites(system, order) if np.ptp(known[0, block.own]) else system)
            sets.append((1.0, n_given, block.sites[order]))
        normals = np.zeros((state.shape[1], 2, state.shape[2]))
        first = known.min() + 1
        normals[first:] = rng.standard_normal(normals[first:].shape)
        run(draw_onward, stack_of(ordered, sets), self._padded_feedback(q), state, known, normals)

    def extend(self, q: Values, layout: Layout, known: Array, rng: np.random.Generator) -> Array:
        """Draw anomalies and momentum (2, time, new) at a ``layout``'s last sites, given those ``known`` at the first.

        The site-valued entries of ``q`` are over those sites, and it has what `fed_back` adds.
        """
        layout = replace(layout, intervals=self.layout.intervals)
        system = for_kernels(self.equations.system(q, layout))
        _, n_times, n_known = known.shape
        lead = int(self.equations.latent)
        state = np.zeros((2, n_times + lead, len(layout.points)))
        # A Gaussian process has one more row of momentum, past the end, on which nothing here depends.
        state[0, lead:, :n_known], state[1, :n_times, :n_known] = known
        draw_given(system, state[0], state[1], n_known, rng, self.equations.own_steps(q, layout))
        return np.stack([state[0, lead:, n_known:], state[1, :n_times, n_known:]])
