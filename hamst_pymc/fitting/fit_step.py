"""The collapsed step of a fit, whose chains share one warm start and go on from round to round."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pymc.step_methods.compound import Competence

from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.collapsed_step import CollapsedStep, usual_path_length
from hamst_pymc.sampling.metric import Metric, Moments, refine
from hamst_pymc.sampling.points import Point
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import WarmStart

LEARNED = "learned"  # the statistic in which a chain's last draw brings its `Adaptation` back
_SLOW = 0.25  # effective draws for each draw, below which longer paths pay
_LONGEST_PATH = 4.7


class Plan(NamedTuple):
    """What every chain of a round starts from."""

    target: Target
    start: WarmStart
    metric: Metric | None = None  # these three come from the rounds before
    step_size: float = 0.0
    moments: Moments | None = None
    stretch: float = 1.0  # of the usual path

    @property
    def tuned(self) -> bool:
        """Whether the chains can go on without tuning."""
        return self.metric is not None

    def after(self, learned: Sequence[Adaptation | None], slowest_share: float) -> "Plan":
        """Return the next round's plan, with one metric from all that the chains have ``learned``.

        A direction that is wider than the metric knows is explored by diffusion, so its ESS grows as the square of
        the path's length.
        """
        plan = self._replace(stretch=self.stretch * float(np.sqrt(max(_SLOW / max(slowest_share, 1e-3), 1.0))))
        sums = [own.moments() if own else None for own in learned]
        if any(own is None for own in sums):  # a chain had coordinates of its own, or never moved
            return plan._replace(metric=None)
        moments = reduce(Moments.plus, filter(None, [self.moments, *sums]))
        step_size = float(np.mean([own.step_size for own in learned if own]))
        return plan._replace(
            metric=refine(self.metric or self.start.metric, moments), step_size=step_size, moments=moments
        )


class FitStep(CollapsedStep):
    """Follows a `Plan`."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = CollapsedStep.stats_dtypes_shapes | {LEARNED: (object, [])}

    def __new__(cls, plan: Plan | None = None, **keywords: Any) -> Any:
        """Keep the plan from PyMC, which would take it for a list of variables."""
        return super().__new__(cls, **keywords)

    def __init__(self, plan: Plan, **keywords: Any) -> None:
        self.plan, length = plan, min(usual_path_length(plan.target.design) * plan.stretch, _LONGEST_PATH)
        super().__init__(**{"path_length": length} | keywords)

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        """Claim nothing unasked."""
        return Competence.INCOMPATIBLE

    def prepare(self) -> tuple[Target, WarmStart]:
        """Return the plan's."""
        return self.plan.target, self.plan.start

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Take the chain's generator, and the tuning of the rounds before."""
        super().setup_chain(rng, tune, draws)
        self.sweeps_left, self.keeps_observing = tune + draws, True
        if self.plan.metric is not None:
            self.adaptation.metric, self.adaptation.step_size = self.plan.metric, self.plan.step_size

    def update(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the new parameters and gaps, and the statistics."""
        changes, stats = super().update(point)
        self.sweeps_left -= 1
        shared = not self.sweeps_left and self.target is self.plan.target
        return changes, stats | {LEARNED: self.adaptation if shared else None}
