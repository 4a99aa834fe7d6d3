"""Tuning the step size and the metric of one chain."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.sampling.hmc import Report
from hamst_pymc.sampling.metric import Metric, Moments, refine
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.slides import Trail

_WINDOW_ENDS = (0.1, 0.22, 0.4, 0.6, 0.8)  # shares of the tuning after which the metric is updated
_FORGOTTEN = 2  # windows, whose states may lie on the way in
_FEWEST_STATES = 20
_LONGEST_STEP = 1.0  # on a Gaussian every step is accepted, but a whole turn goes nowhere
_BATCH = 64  # states that are summed at once


class Experience(NamedTuple):
    """What some paths have shown of the posterior."""

    moments: Moments  # for the metric
    trail: Trail  # for the slides

    def plus(self, other: "Experience") -> "Experience":
        """Return what both sets of paths have shown."""
        return Experience(self.moments.plus(other.moments), self.trail.plus(other.trail))


@dataclass
class Adaptation:
    """A chain's tuning parameters, and what is needed to improve them."""

    metric: Metric
    step_size: float
    target_accept: float
    n_tune: int = 0
    iteration: int = 0
    since_update: int = 0
    summed: Experience | None = None
    recent: list[State] = field(default_factory=list)
    moves: list[Array] = field(default_factory=list)  # of the paths that the recent states come from

    def observe(self, states: list[State], move: Array) -> None:
        """Take in a path's states, and its end less its start. Each state is nearly a draw, with a paid gradient."""
        self.recent += states
        self.moves.append(move[: len(self.metric.head)].copy())
        if len(self.recent) >= _BATCH:
            self.experience()

    def experience(self) -> Experience | None:
        """Return what all the observed paths have shown."""
        if self.recent:
            positions, _, gradients = map(np.array, zip(*self.recent, strict=True))
            size, squared_moves = len(self.metric.head), np.square(self.moves).sum(axis=0)
            trail = Trail(positions[:, :size], gradients[:, :size], squared_moves, len(self.moves))
            new = Experience(Moments.of(positions, gradients, size), trail)
            self.summed, self.recent, self.moves = new if self.summed is None else self.summed.plus(new), [], []
        return self.summed

    def learn(self, report: Report) -> None:
        """Take one tuning iteration into account."""
        self.iteration += 1
        self.since_update += 1
        # Robbins-Monro: unlike dual averaging it tries no tiny steps, which make long paths.
        self.step_size *= np.exp((report.acceptance_rate - self.target_accept) / (2 + self.since_update) ** 0.75)
        self.step_size = min(self.step_size, _LONGEST_STEP)
        ends = [round(share * self.n_tune) for share in _WINDOW_ENDS]
        if self.iteration in ends and (seen := self.experience()) and seen.moments.n_states >= _FEWEST_STATES:
            self.metric = refine(self.metric, seen.moments)
            self.since_update = min(self.since_update, self.iteration // 6)
            if self.iteration in ends[:_FORGOTTEN]:
                self.summed = None
