"""The predictive distribution of each row given earlier ones, for each draw of a posterior."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.pointwise import foreseen, log_jacobians
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.threads import in_threads
from hamst_pymc.runtime.types import Array


class Laws(NamedTuple):
    """Predictions of some rows, on the field's scale: a Gaussian for each draw, perhaps with a Student-t scale."""

    log_density: Array  # (draw, horizon, time), joint over the observed cells, in the user's units
    mean: Array  # (draw, horizon, time, site)
    variance: Array  # (draw, horizon, time, site)
    transform: str | None
    scaled_part: Array | None = None  # like the variance: its part that a Student-t scale multiplies
    dof: Array | None = None  # (draw,), of that Student-t scale

    def one_step_moments(self) -> tuple[Array, Array]:
        """Return the means and sds (time, site) one step ahead, pooled over the draws."""
        means = self.mean[:, 0]
        return means.mean(axis=0), np.sqrt(self.variance[:, 0].mean(axis=0) + means.var(axis=0))


def rolling_laws(design: Design, posterior: xr.Dataset, panel: Panel, first: int, horizon: int) -> Laws:
    """Predict the rows of ``panel`` from ``first`` on, each from the rows 1 to ``horizon`` before it.

    ``panel`` extends the fitted one in time; its sites without training data are left out. No
    forecast starts before row ``first``, so the earliest entries at longer horizons are NaN.
    """
    set_aside = np.zeros((len(panel.times), len(design.fitted)), dtype=bool)
    known = min(len(set_aside) if first == 0 else first, len(design.set_aside))
    set_aside[:known] = design.set_aside[:known]
    frame = (
        design
        if panel is design.panel and first == 0
        else Frame(panel, design.options, set_aside, design.base or design)
    )
    guessed = frame.guess_variances[first:]
    positions = frame.positions
    regressors = frame.mean.fitted
    evidence = frame.observed.evidence(design.scale)
    standardised, limits = (np.array([frame.values, frame.observed.anchors]) - design.centre) / design.scale
    jacobians = (log_jacobians(frame) * ~set_aside).sum(axis=1)
    process = design.process.at(positions)

    def predict(variables: dict[str, Array]) -> tuple[Array, ...]:
        drawn = design.parameters(variables)
        regression = regressors.evaluate(drawn)
        p, added = foreseen(design, drawn, positions, frame.rough_departures(drawn), first, horizon)
        mean = regression + added.next_step
        shifts = added.next_step[first:] - added.later
        bounds = None if evidence is None else limits - mean
        laws = process.one_step_laws(process.inputs(p), standardised - mean, first, horizon, bounds, shifts, evidence)
        require_finite(laws.log_density[0])
        centres = design.centre + design.scale * (laws.mean + mean[first:] - shifts)
        variances = design.scale**2 * (laws.variance + added.variance + guessed)
        density = (laws.log_density + jacobians)[:, first:]
        scaled_part = design.scale**2 * laws.scaled_part
        return density, centres, variances, *((scaled_part, p["dof"]) if design.options.tails else ())

    points = as_points(posterior, design.unknowns.names)
    require_memory(
        6.0 * len(points) * horizon * standardised[first:].size,
        f"Predicting {standardised[first:].size:,} cells from {len(points):,} draws",
        "Pass a smaller draws=, or use fewer times.",
    )
    density, mean, variance, *student_scales = map(np.array, zip(*in_threads(predict, points), strict=True))
    return Laws(density, mean, variance, design.options.transform, *student_scales)
