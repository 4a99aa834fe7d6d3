"""The conjugate inverse-gamma block."""

from typing import Any, ClassVar

import numpy as np

from hamst_pymc.model.graph.pymc_internals import StepMethodState, dataclass_state
from hamst_pymc.numerics.kernels.compiled import as_floats
from hamst_pymc.numerics.kernels.innovations import measure_noises
from hamst_pymc.runtime.types import Seed, Tensors
from hamst_pymc.sampling.steps.base import DesignStep, Statistics
from hamst_pymc.sampling.steps.points import Point

# The (time, equation) entries whose covariance a variance scales; the others scale every later time.
_SCALED: dict[str, Any] = {"sigma2_y0": (0, 0), "sigma2_x0": (0, 1)}


@dataclass_state
class VarianceState(StepMethodState):
    """All that changes while a chain runs."""

    begun: bool


class VarianceStep(DesignStep):
    """Draw each variance that scales whole covariance matrices, given the momentum.

    Parameters
    ----------
    vars : list, optional
        Those of ``sigma2_y0``, ``sigma2_x0`` and ``noise`` (or the paper's ``sigma2``) with
        inverse-gamma priors.
    model : pymc.Model, optional
        From `build_model`.
    chance : float, default 1
        The probability of acting in a sweep. Lower it only if another step moves these variances too.
    """

    name = "variance"
    state_class = VarianceState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"variance_failed": (bool, [])}

    def __init__(self, vars: Any = None, *, chance: float = 1.0, **keywords: Any) -> None:
        super().__init__(vars, **keywords)
        if not 0 < chance <= 1:
            raise ValueError(f"chance={chance} must be above 0 and at most 1.")
        self.chance = chance
        self.begun = False

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Take the chain's generator."""
        super().setup_chain(rng, tune, draws)
        self.begun = False

    def update(self, point: Point) -> tuple[Tensors, Statistics]:
        """Return the logs of the new variances, and the statistics."""
        # A chain's first x is not a draw, and its first variances may be the user's choice.
        waiting = not self.begun
        self.begun = True
        if waiting or (self.chance < 1 and self.rng.random() >= self.chance):
            return {}, {"variance_failed": False}
        p, anomalies = self.read(point)
        lengths = measure_noises(self.design.system(p, anomalies), anomalies, as_floats(point[self.keys["x"]]))[..., 1]
        if not np.isfinite(lengths.sum()):
            return {}, {"variance_failed": True}
        changes = {}
        assigned = {variable.name for variable in self.vars}
        for name, prior in self.design.conjugate.items():
            if self.keys[name] in assigned:
                own = lengths[_SCALED.get(name, slice(1, None))]
                shape = prior.shape + own.size * anomalies.shape[1] / 2
                scale = prior.scale + own.sum() * p[name] / 2
                changes[name] = np.log(scale / self.rng.gamma(shape))
        return changes, {"variance_failed": False}
