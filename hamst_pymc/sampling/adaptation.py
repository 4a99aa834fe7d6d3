"""One chain's step size, metric and velocity, and the tuning of the first two."""

from dataclasses import dataclass, field

import numpy as np

from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.hmc import Report, transition
from hamst_pymc.sampling.metric import Metric, Moments, refine
from hamst_pymc.sampling.mode_jump import ModeJump
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.target import Evaluation, Target

_WINDOW_ENDS = (0.1, 0.22, 0.4, 0.6, 0.8)  # shares of the tuning after which the metric is updated
_FORGOTTEN = 2  # windows, whose states may lie on the way in
_FEWEST_STATES = 20
_LONGEST_STEP = 1.0  # on a Gaussian every step is accepted, but a whole turn goes nowhere
_BATCH = 64  # states that are summed at once
_SPARE_CROSSINGS, _CROSSING_SHARE = 8, 0.1  # between the modes while tuning: so many, plus this share of the moves
_RETRIES = 2  # of an unstable path; while tuning, the step size shrinks instead


@dataclass
class Adaptation:
    """A chain's tuning parameters, and what is needed to improve them in its first ``n_tune`` moves."""

    metric: Metric
    step_size: float
    target_accept: float
    n_tune: int = 0
    mode_jump: ModeJump | None = None  # to a second mode; the tuning is for the first
    kept: float = 0.65  # of the velocity; with more, the coordinates' squares would mix slowly
    always_observes: bool = False  # even after the tuning, for a later round
    iteration: int = 0
    since_update: int = 0
    n_crossings: int = 0
    summed: Moments | None = None
    recent: list[State] = field(default_factory=list)
    velocity: Array | None = None

    def move(
        self, target: Target, start: Evaluation, duration: float, rng: np.random.Generator, tune: bool
    ) -> tuple[Evaluation, Report]:
        """Follow one trajectory and, if asked to ``tune``, learn from it."""
        velocity = rng.standard_normal(len(start.position))
        if self.velocity is not None:
            velocity = self.kept * self.velocity + np.sqrt(1 - self.kept**2) * velocity
        mode_jump = self.mode_jump
        retries = 0 if tune else _RETRIES
        side = mode_jump.side(start.position) if mode_jump else 0
        metric = mode_jump.carried(self.metric) if mode_jump and side else self.metric
        end, report = transition(target, start, velocity, metric, self.step_size, duration, rng, retries)
        if mode_jump and mode_jump.side(end.position) != side:
            end = start
            report = report._replace(velocity=-velocity, states=[])
            if tune:
                self._count_crossing()
        self.velocity = report.velocity
        if (tune or self.always_observes) and not side:
            self.recent += report.states  # each is nearly a draw, and its gradient is paid for
        if len(self.recent) >= _BATCH:
            self.experience()
        if tune:
            self._learn(report, target.coordinates.n_global)
        return mode_jump.jump(target, end, rng) if mode_jump and not tune else end, report

    def experience(self) -> Moments | None:
        """Return the sums over all the observed states."""
        if self.recent:
            positions, _, gradients = map(np.array, zip(*self.recent, strict=True))
            new = Moments.of(positions, gradients, len(self.metric.head))
            self.summed = new if self.summed is None else self.summed.plus(new)
            self.recent = []
        return self.summed

    def _count_crossing(self) -> None:
        """Drop the mode jump if no valley divides its peaks, since stopping between them would cut the posterior."""
        self.n_crossings += 1
        if self.n_crossings > _SPARE_CROSSINGS + _CROSSING_SHARE * self.iteration:
            self.mode_jump = None

    def _learn(self, report: Report, n_global: int) -> None:
        self.iteration += 1
        self.since_update += 1
        # Robbins-Monro: unlike dual averaging it tries no tiny steps, which make long paths.
        self.step_size *= np.exp((report.acceptance_rate - self.target_accept) / (2 + self.since_update) ** 0.75)
        self.step_size = min(self.step_size, _LONGEST_STEP)
        ends = [round(share * self.n_tune) for share in _WINDOW_ENDS]
        if self.iteration in ends and (seen := self.experience()) and seen.n_states >= _FEWEST_STATES:
            self.metric = refine(self.metric, seen, n_global)
            self.since_update = min(self.since_update, self.iteration // 6)
            if self.iteration in ends[:_FORGOTTEN]:
                self.summed = None
