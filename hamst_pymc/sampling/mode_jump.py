"""Mode jumping: Metropolis moves between two modes of the posterior, along an affine map.

β and α² can swap roles, so a panel's memory may lie in the position or in the momentum. If the data allow both, no
trajectory suits the two modes and the neck between them. So trajectories stay on their own side, and jumps cross.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.bound import Bound
from hamst_pymc.sampling.metric import Metric, matrix_power
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.target import Evaluation, Target

_TRIED = 0.5  # the chance of proposing a jump from the first mode, where most would be rejected
_APART = 1.5  # on the unconstrained scale of α
_DEEPEST = 12.0  # in log density; a lower peak holds too little of the posterior, however wide it is


class ModeJump(NamedTuple):
    """Maps the surroundings of the first of two ``peaks`` (2, coordinate) onto those of the second."""

    peaks: Array
    matrices: Array  # (2, leading, leading), the map and its inverse; it only shifts the other coordinates
    log_det: float
    axis: int  # the coordinate that tells the modes apart

    @classmethod
    def between(cls, peaks: Array, first: Array, second: Array, axis: int) -> "ModeJump":
        """Return the optimal transport between Gaussians with these square roots (leading, leading) of covariances."""
        inverse = np.linalg.inv(first)
        relative = inverse @ second
        matrix = first @ matrix_power(relative @ relative.T, 0.5) @ inverse
        return cls(peaks, np.stack([matrix, np.linalg.inv(matrix)]), np.linalg.slogdet(matrix)[1], axis)

    def side(self, position: Array) -> int:
        """Return the index of the nearer peak."""
        return int(np.abs(self.peaks[:, self.axis] - position[self.axis]).argmin())

    def mapped(self, position: Array, side: int) -> Array:
        """Return the point of the other mode that matches a ``position`` on this ``side``."""
        offset = position - self.peaks[side]
        size = self.matrices.shape[1]
        return self.peaks[1 - side] + np.append(self.matrices[side] @ offset[:size], offset[size:])

    def carried(self, metric: Metric) -> Metric:
        """Return the first mode's ``metric`` as it suits the second."""
        return Metric.of(self.matrices[0] @ metric.head, metric.tail, self.mapped(np.asarray(metric.centre), 0))

    def jump(self, target: Target, start: Evaluation, rng: np.random.Generator) -> Evaluation:
        """Propose the matching point of the other mode, and accept or reject it."""
        side = self.side(start.position)
        if not side and rng.random() > _TRIED:
            return start
        position = self.mapped(start.position, side)
        if self.side(position) == side:
            return start
        end = target.evaluate(position)
        correction = (-1 if side else 1) * (self.log_det - np.log(_TRIED))
        return end if end.log_density - start.log_density + correction > -rng.exponential() else start


def find_mode_jump(bound: Bound, peak: State, metric: Metric, rivals: list[Array]) -> ModeJump | None:
    """Optimise from the parameters of ``rivals``, which are positions, and return a jump to any second mode.

    A fine grid tells the two noises' ranges so well that either may be the broad one, so they are tried swapped too.
    """
    slices = bound.target.coordinates.slices
    if "alpha" not in slices:
        return None
    axis = slices["alpha"].start
    starts = [rival for rival in rivals if abs(rival[axis] - peak.position[axis]) >= _APART]
    if {"length_y", "length_x"} <= slices.keys() and bound.target.design.options.fine_grid:
        ranges = [slices["length_y"].start, slices["length_x"].start]
        swapped = peak.position.copy()
        swapped[ranges] = swapped[ranges[::-1]]
        starts.append(swapped)
    return next(filter(None, (_jump_from(bound, peak, metric, start, axis) for start in starts)), None)


def _jump_from(bound: Bound, peak: State, metric: Metric, rival: Array, axis: int) -> ModeJump | None:
    n_global = bound.target.coordinates.n_global
    other = bound.state(np.append(rival[:n_global], peak.position[n_global:]))
    if np.isfinite(other.log_density):
        other = bound.ascend(other, bound.optimiser_metric(bound.leading_curvature(other.position)))
    if abs(other.position[axis] - peak.position[axis]) < _APART or not other.log_density > peak.log_density - _DEEPEST:
        return None
    second = bound.metric(bound.final_curvature(other.position))
    return ModeJump.between(np.stack([peak.position, other.position]), metric.head, second.head, axis)
