"""The posterior density of the parameters and the gaps, with the momentum integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.process.block_sums import BlockFilter, Sums
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.sampling.coordinates.charts import Probe
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.gaps.gap_map import GapMap, autoregression
from hamst_pymc.sampling.gaps.steering import Steering
from hamst_pymc.sampling.optimise import State

_STEERED_SHARE = 0.05  # of the cells; fewer gaps hardly pin the parameters


class Spot(NamedTuple):
    """A position with its log density, and what it stands for."""

    position: Array
    log_density: float
    unconstrained: dict[str, Array]  # each variable as PyMC holds it
    p: dict[str, Any]
    anomalies: Array  # (time, site), with the gaps filled


class Target:
    """A log density, up to a constant, over positions: `Coordinates`, then a normal for each gap.

    The normals give the gaps times their site's mass, in sds that follow their time's heat. Otherwise the gaps of
    a site that has many would pin its mass, and those of a time its shock.
    """

    def __init__(self, design: Design, coordinates: Coordinates | None = None) -> None:
        self.design, self.coordinates = design, coordinates or Coordinates(design)
        self.factors = design.process.factors
        self.mapper: Mapper = map
        self.single_paths = False  # whether single precision is good enough inside a path
        self.size = self.coordinates.size + int(design.gaps.sum())
        self._stages: list[tuple[Array, slice, GapMap]] = []
        self._by_site, self._by_time = design.gaps.sum(axis=0), design.gaps.sum(axis=1)
        self._tuned_masses, self._unknown = np.ones(len(design.fitted)), design.missing & ~design.censored
        self._levels = np.zeros((len(design.values), 2))  # the squashed regional level and its square, when tuned
        self.on_evaluation: Callable[[float], None] | None = None  # reports progress
        self._program: Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_program": None}

    def retraced(self) -> None:
        """Record the density afresh when it is next needed, since its coordinates have changed."""
        self._program = None

    def tune_gaps(self, p: Values, anomalies: Array) -> None:
        """Choose the map from normals to gaps that suits parameters ``p``."""
        design, start, self._stages = self.design, self.coordinates.size, []
        process, self._tuned_masses = design.process, p.get("mass", self._tuned_masses)
        q, self._program = process.inputs(p), None
        if "heat_by_level" in q:
            self._levels = np.tanh(anomalies.mean(axis=1) + q["level_offset"])[:, None] ** [1, 2]
        for block in design.blocks:
            sites = block.sites
            own = np.arange(len(sites)) >= len(block.neighbours)
            gaps, unseen = design.gaps[:, sites] & own, design.missing[:, sites] & own
            if gaps.any():
                system = process.system(q, sites)
                mimic = autoregression(system, anomalies[:, sites], process.transport_among(q, sites))
                gap_map = GapMap(*mimic, process.first_covariance(system), gaps, unseen, design.censored[:, sites])
                if design.exact and not design.censored.any() and gaps.mean() >= _STEERED_SHARE:
                    pulls, own_block = gap_map.pulls(self.observed_anomalies(p)), gap_map.own_block
                    gap_map.steering = Steering(process, gaps, q, anomalies, pulls, own_block)
                self._stages.append((sites, slice(start, start + gaps.sum()), gap_map))
                start += int(gaps.sum())

    def observed_anomalies(self, p: Values, values: Any = None) -> Any:
        """Return the anomalies (time, site), with its bound in a censored cell and zero in any other missing one."""
        design = self.design
        given = np.where(design.missing, np.nan_to_num(design.bounds), design.values if values is None else values)
        return np.where(self._unknown, 0.0, design.anomalies(given, p))

    def _gap_scales(self, q: Values) -> tuple[Array, Array]:
        """Return the masses (site,) over those that the gaps' map was tuned to, and each time's log sd (time,)."""
        feedback = self.design.process.feedback(q)
        log_heat = feedback.log_heat + self._levels @ feedback.by_level
        return q.get("mass", 1.0) / self._tuned_masses, np.append(0.0, log_heat[:-1] / 2)

    def _anomalies(self, q: Values, position: Any, values: Any = None) -> tuple[Any, Any]:
        """Return the anomalies with their gaps filled, and the log determinant of the gaps in their normals."""
        if not self._stages:
            return self.observed_anomalies(q, values), 0.0
        masses, log_sds = self._gap_scales(q)
        weighted, sds = masses * self.observed_anomalies(q, values), np.exp(log_sds)
        log_jacobian = self._by_time @ log_sds - self._by_site @ np.log(masses)
        for sites, where, gap_map in self._stages:
            rows, columns = np.nonzero(gap_map.gaps)
            weighted[rows, sites[columns]], more = gap_map.filled(q, weighted[:, sites], position[where], sds)
            log_jacobian = log_jacobian + more
        return weighted / masses, log_jacobian

    def unpack(self, position: Array) -> tuple[dict[str, Any], Array]:
        """Return every parameter, and the anomalies (time, site) with their gaps filled."""
        p = self.design.parameters(self.coordinates.unpack(position)[0])
        return p, self._anomalies(self.design.process.inputs(p), position)[0]

    def with_gaps(self, vector: Array, p: Values, anomalies: Array) -> Array:
        """Return the position that has the coordinates ``vector`` of ``p``, and the gaps of ``anomalies``."""
        q = self.design.process.inputs(p)
        masses, log_sds = self._gap_scales(q)
        weighted, sds = np.where(self.design.missing & ~self.design.gaps, 0.0, anomalies * masses), np.exp(log_sds)
        bounds = masses * self.observed_anomalies(p)
        normals = [own.normals(q, weighted[:, sites], sds, bounds[:, sites]) for sites, _, own in self._stages]
        return np.concatenate([vector, *normals])

    def _summed(self, blocks: BlockFilter) -> Sums:
        return blocks.summed(self.factors, self.mapper)

    def _density(self, position: Any, values: Any, *held: Any) -> tuple[Any, dict[str, Any]]:
        design, coordinates = self.design, self.coordinates
        unpacked = coordinates.unpack(position, dict(zip(coordinates.held, held, strict=True)))
        p = design.parameters(unpacked.variables)
        q = design.process.inputs(p)
        anomalies, log_jacobian = self._anomalies(q, position, values)
        total = unpacked.log_prior + log_jacobian + design.process.log_likelihood(q, anomalies, design.last, self._summed)
        return total, {"unconstrained": unpacked.unconstrained, "p": p, "anomalies": anomalies, "q": q}

    def _run(self, position: Array, precision: type | None) -> tuple[float, Array, Program]:
        checkpoint()
        if self.on_evaluation:
            self.on_evaluation(1)
        inputs = [position, self.design.values, *self.coordinates.held.values()]
        if (program := self._program) is None:
            program = self._program = Program(self._density, list(map(np.shape, inputs)))
        total, gradient = program.run(inputs, precision)
        return total if np.isfinite(total + (gradient.sum() if precision else 0.0)) else np.nan, gradient, program

    def __call__(self, position: Array, precision: type = np.float64) -> tuple[float, Array]:
        """Return the log density, NaN if a factorisation fails, and its gradient."""
        return self._run(position, precision)[:2]

    def probe(self, position: Array) -> Probe:
        """Return the inputs at ``position``, and the gradient in them."""
        program = self._run(position, np.float64)[2]
        return program.value("q"), program.slopes("q")

    def spot(self, position: Array) -> Spot:
        """Evaluate at ``position``, with no gradient."""
        total, _, program = self._run(position, None)
        return Spot(position, total, *map(program.value, Spot._fields[2:]))

    def state(self, position: Array) -> State:
        """Evaluate at ``position``."""
        return State(position, *self(position))

    def path_state(self, position: Array) -> State:
        """Evaluate at ``position``, perhaps roughly: any force set by the position alone gives a valid path."""
        if self.single_paths and np.isfinite((rough := self(position, np.float32))[0]):
            return State(position, *rough)
        return self.state(position)
