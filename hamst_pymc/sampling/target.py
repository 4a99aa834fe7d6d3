"""The posterior density of the parameters and the gaps, with the momentum integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.process.block_sums import BlockFilter, Totals
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.numerics.blocks import scattered_blocks, signed_factors
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.runtime.types import Array, Tensor, Tensors
from hamst_pymc.sampling.coordinates.charts import Probe
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.gaps.unknown_cells import UnknownCells
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.optimise import State

LEAST_WORK = 4e5  # times × sites³; below it, single precision would save less time than its compilation takes
_HARMLESS = 0.03  # length of the whitened gradient's error, which is about what it adds to a path's energy


class Evaluation(NamedTuple):
    """A position with its log density, and the parameters and the anomalies that it stands for."""

    position: Array
    log_density: float
    unconstrained: dict[str, Array]  # each variable as PyMC holds it
    p: Tensors
    anomalies: Array  # (time, site), with the gaps filled


class Target:
    """A log density, up to a constant, over positions: `Coordinates`, then a normal for each of the `UnknownCells`.

    It is recorded on a tape when it is first needed, and again after each `retune`. A ``composite`` target is no
    posterior: half of its log likelihood comes from blocks of far-apart sites. On a fine grid, the compact blocks alone
    would set the variance and the broad patterns' memory to suit the tiny differences between neighbours.
    """

    def __init__(self, design: BaseDesign, coordinates: Coordinates | None = None, composite: bool = False) -> None:
        self.design = design
        self.coordinates = coordinates or Coordinates(design)
        self.cells = UnknownCells(design)
        self.size = self.coordinates.size + self.cells.size
        blocks = design.likelihood_blocks
        self.partitions = [blocks, scattered_blocks(blocks)] if composite else [blocks]
        self.use_blocks(1)
        self.mapper: Mapper = map
        self.single_paths = False  # whether single precision is good enough inside a path
        self.on_evaluation: Callable[[float], None] | None = None  # reports progress
        self._has_indirect = bool(design.indirect.any())
        self._program: Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_program": None}

    def use_blocks(self, stride: int) -> None:
        """Let one block in every ``stride`` stand for them all."""
        weight = len(self.partitions[0]) / sum(len(blocks[::stride]) for blocks in self.partitions)
        sample = [block for blocks in self.partitions for block in blocks[::stride]]
        self.factors = [(sign * weight, sites) for sign, sites in signed_factors(sample)]
        self.stride = stride

    def retune(self, p: Values, anomalies: Array | None = None) -> None:
        """Suit the unknown cells' map to the parameters ``p``, and take in any change to the charts."""
        self.cells.tune(p, self.cells.given_anomalies(p) if anomalies is None else anomalies)
        self._program = None

    def unpack(self, position: Array) -> tuple[Tensors, Array]:
        """Return every parameter, and the anomalies (time, site) with their gaps filled."""
        p = self.design.parameters(self.coordinates.unpack(position).variables)
        return p, self.cells.filled(self.design.process.inputs(p), position[self.coordinates.size :])[0]

    def with_gaps(self, vector: Array, p: Values, anomalies: Array) -> Array:
        """Return the position that has the coordinates ``vector`` of ``p``, and the gaps of ``anomalies``."""
        return np.append(vector, self.cells.normals(self.design.process.inputs(p), anomalies))

    def _summed(self, blocks: BlockFilter) -> Totals:
        return blocks.summed(self.factors, self.mapper)

    def _density(self, position: Tensor, values: Tensor, *held: Tensor) -> tuple[Tensor, Tensors]:
        design, coordinates = self.design, self.coordinates
        unpacked = coordinates.unpack(position, dict(zip(coordinates.held, held, strict=True)))
        p = design.parameters(unpacked.variables)
        q = design.process.inputs(p)
        anomalies, log_jacobian = self.cells.filled(q, position[coordinates.size :], values)
        total = (
            unpacked.log_prior + log_jacobian + design.process.log_likelihood(q, anomalies, design.last, self._summed)
        )
        if self._has_indirect:
            total = total + design.indirect_log_kernel(q, anomalies, values)
        return total, {"unconstrained": unpacked.unconstrained, "p": p, "anomalies": anomalies, "q": q}

    def _run(self, position: Array, precision: type | None) -> tuple[float, Array, Program]:
        checkpoint()
        if self.on_evaluation:
            self.on_evaluation(1)
        design = self.design
        data = np.where(design.indirect, design.family.readings, design.values) if self._has_indirect else design.values
        inputs = [position, data, *self.coordinates.held.values()]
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

    def evaluate(self, position: Array) -> Evaluation:
        """Evaluate at ``position``, with no gradient."""
        total, _, program = self._run(position, None)
        return Evaluation(position, total, *map(program.value, Evaluation._fields[2:]))

    def state(self, position: Array) -> State:
        """Return the log density and its gradient at ``position``, as a state."""
        return State(position, *self(position))

    def choose_precision(self, exact: State, metric: Metric) -> None:
        """Let the paths use single precision if that is quicker, and if it agrees with an ``exact`` state."""
        work = len(self.design.values) * sum(len(sites) ** 3 for _, sites in self.factors)
        if work >= LEAST_WORK and not self.design.options.splits:
            error = self(exact.position, np.float32)[1] - exact.gradient
            self.single_paths = bool(np.linalg.norm(metric.pull(error)) < _HARMLESS)

    def path_state(self, position: Array) -> State:
        """Evaluate at ``position``, perhaps roughly: any force set by the position alone gives a valid path."""
        if self.single_paths:
            rough = State(position, *self(position, np.float32))
            if np.isfinite(rough.log_density):
                return rough
        return self.state(position)
