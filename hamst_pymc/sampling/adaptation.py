"""Tuning the step size and the metric of one chain."""

from dataclasses import dataclass, field

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.sampling.hmc import Report, State
from hamst_pymc.sampling.metric import Metric, refine

_WINDOW_ENDS = (0.12, 0.35, 0.75)  # shares of the tuning after which the metric is updated
_SHORTEST_WINDOW = 10
_LONGEST_STEP = 1.2  # on a Gaussian every step is accepted, but a whole turn goes nowhere


@dataclass
class Adaptation:
    """A chain's tuning parameters, and what is needed to improve them."""

    metric: Metric
    step_size: float
    target_accept: float
    n_tune: int = 0
    iteration: int = 0
    since_update: int = 0
    positions: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)

    def learn(self, state: State, report: Report) -> None:
        """Take one tuning iteration into account."""
        self.iteration += 1
        self.since_update += 1
        # Robbins-Monro: unlike dual averaging it tries no tiny steps, which make long paths.
        self.step_size *= np.exp((report.acceptance_rate - self.target_accept) / (2 + self.since_update) ** 0.75)
        self.step_size = min(self.step_size, _LONGEST_STEP)
        if self.iteration > _WINDOW_ENDS[-1] * self.n_tune + 1:
            self.positions, self.gradients = [], []
            return
        self.positions.append(state.position)
        self.gradients.append(state.gradient)
        ends = [round(share * self.n_tune) for share in _WINDOW_ENDS]
        if self.iteration in ends and len(self.positions) >= _SHORTEST_WINDOW:
            self.metric = refine(self.metric, np.array(self.positions), np.array(self.gradients))
            self.since_update = 0
            if self.iteration == ends[0]:
                self.positions, self.gradients = [], []
