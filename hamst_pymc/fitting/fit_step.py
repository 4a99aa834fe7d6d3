"""The collapsed step of a fit, whose chains share one warm start and go on from round to round."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import Competence

from hamst_pymc.runtime.types import Seed, Tensors
from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.metric import Metric, Moments, refine
from hamst_pymc.sampling.steps.base import Assignment, Statistics
from hamst_pymc.sampling.steps.collapsed import CollapsedStep
from hamst_pymc.sampling.steps.points import Point, point_keys
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import WarmStart

LEARNED = "learned"  # the statistic in which a chain's last draw brings its `Adaptation` back


class Plan(NamedTuple):
    """What every chain of a round starts from."""

    target: Target
    start: WarmStart
    extra_trajectories: int = 0  # for each draw
    started_by_user: bool = False
    metric: Metric | None = None  # these come from the rounds before
    step_size: float = 0.0
    experience: Moments | None = None

    @property
    def tuned(self) -> bool:
        """Whether the chains can go on without tuning."""
        return self.metric is not None

    def after(self, learned: Sequence[Adaptation | None]) -> "Plan":
        """Return the next round's plan, with one metric from all that the chains have ``learned``."""
        sums = [own.experience() if own else None for own in learned]
        if any(own is None for own in sums):  # a chain had coordinates of its own, or never moved
            return self._replace(metric=None, started_by_user=True)
        seen = reduce(Moments.plus, filter(None, [self.experience, *sums]))
        step_size = float(np.mean([own.step_size for own in learned if own]))
        metric = refine(self.metric or self.start.metric, seen, self.target.coordinates.n_global)
        start = self.start if all(own and own.mode_jump for own in learned) else self.start._replace(mode_jump=None)
        return self._replace(start=start, metric=metric, step_size=step_size, experience=seen, started_by_user=False)


class FitStep(CollapsedStep):
    """The collapsed step as a fit runs it: with the target, the start and the tuning that a `Plan` gives."""

    alone = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = CollapsedStep.stats_dtypes_shapes | {LEARNED: (object, [])}

    def __new__(cls, plan: Plan | None = None, **keywords: Any) -> Any:
        """Keep the plan from PyMC, which would take it for a list of variables."""
        return super().__new__(cls, **keywords)

    def __init__(self, plan: Plan, **keywords: Any) -> None:
        self.plan = plan
        self.extra_trajectories = plan.extra_trajectories
        super().__init__(**keywords)

    @classmethod
    def competence(cls, var: pt.TensorVariable, has_grad: bool) -> Competence:
        """Decline every variable, so that PyMC never assigns this step by itself."""
        return Competence.INCOMPATIBLE

    def assignment(self, model: pm.Model, variables: Any) -> Assignment:
        """Take every variable of a stand-in ``model`` for the plan's design."""
        keys = point_keys(model)
        return Assignment(self.plan.target.design, keys, dict.fromkeys(keys, self.name))

    def pymcs_start(self, model: pm.Model | None) -> Point | None:
        """Spare a fit the search for it, unless the user has given ``initvals``."""
        return super().pymcs_start(model) if self.plan.started_by_user else None

    def prepare(self) -> tuple[Target, WarmStart]:
        """Return the target and the warm start that the plan holds."""
        return self.plan.target, self.plan.start

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Take the chain's generator, and the tuning of the rounds before."""
        super().setup_chain(rng, tune, draws)
        self.sweeps_left = tune + draws
        self.adaptation.always_observes = True
        if self.plan.metric is not None:
            self.adaptation.metric, self.adaptation.step_size = self.plan.metric, self.plan.step_size

    def update(self, point: Point) -> tuple[Tensors, Statistics]:
        """Return the new parameters and gaps, and the statistics."""
        changes, stats = super().update(point)
        self.sweeps_left -= 1
        shared = not self.sweeps_left and self.target is self.plan.target
        return changes, stats | {LEARNED: self.adaptation if shared else None}
