"""The conjugate Gaussian block."""

from typing import Any, ClassVar

import numpy as np

from hamst_pymc.model.likelihood import whole_system
from hamst_pymc.numerics.unseen import draw_unseen
from hamst_pymc.sampling.base import DesignStep
from hamst_pymc.sampling.points import Point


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

    def update(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the new momentum and missing cells, and the statistics."""
        p, anomalies = self.read(point)
        anomalies, momentum = draw_unseen(whole_system(self.design, p), anomalies, self.design.last, self.rng)
        if not np.isfinite(momentum.sum() + anomalies.sum()):
            return {}, {"momentum_failed": True}
        return {"x": momentum, **self.missing_cells(p, anomalies)}, {"momentum_failed": False}
