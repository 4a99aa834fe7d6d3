"""The conjugate Gaussian block."""

from typing import Any, ClassVar

from hamst_pymc.runtime.types import Tensors
from hamst_pymc.sampling.steps.base import DesignStep, Statistics
from hamst_pymc.sampling.steps.points import Point


class MomentumStep(DesignStep):
    """Draw the whole momentum, and the cells after each site's last observation, from their conditional.

    Parameters
    ----------
    vars : list, optional
        The variable ``x``.
    model : pymc.Model, optional
        From `build_model`.
    """

    name = "momentum"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"momentum_failed": (bool, [])}

    def update(self, point: Point) -> tuple[Tensors, Statistics]:
        """Return the new momentum and missing cells, and the statistics."""
        changes = self.redrawn(*self.read(point))
        return changes or {}, {"momentum_failed": changes is None}
