"""The predictive distribution of each row given earlier ones, for each draw of a posterior."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, stacked
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.pointwise import foreseen, log_jacobians
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.model.values.transforms import Transform
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.threads import in_threads
from hamst_pymc.runtime.types import Array


class Laws(NamedTuple):
    """Predictions of some rows, on the field's scale: a Gaussian for each draw, perhaps with a Student-t scale."""

    log_density: Array  # (draw, horizon, time), joint over the observed cells, in the user's units
    mean: Array  # (draw, horizon, time, site)
    variance: Array  # (draw, horizon, time, site)
    transform: Transform
    scaled_part: Array | None = None  # like the variance: its part that a Student-t scale multiplies
    dof: Array | None = None  # (draw,), of that Student-t scale
    family_parameters: Mapping[str, Array] = MappingProxyType({})  # each (draw,)

    @property
    def usual_parameters(self) -> dict[str, Array]:
        """The median of each of the family's parameters."""
        return {name: np.median(draws) for name, draws in self.family_parameters.items()}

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
    standardised, limits = (np.array([frame.values, frame.family.anchors]) - design.centre) / design.scale
    jacobians = (log_jacobians(frame) * ~set_aside).sum(axis=1)
    process = design.process.at(positions)

    def predict(variables: dict[str, Array]) -> tuple[Array, ...]:
        drawn = design.parameters(variables)
        regression = regressors.evaluate(drawn)
        p, added = foreseen(design, drawn, positions, frame.rough_departures(drawn), first, horizon)
        mean = regression + added.next_step
        shifts = added.next_step[first:] - added.later
        evidence = frame.family.evidence(p, design.scale)
        bounds = None if evidence is None else limits - mean
        laws = process.one_step_laws(process.inputs(p), standardised - mean, first, horizon, bounds, shifts, evidence)
        require_finite(laws.log_density[0])
        centres = design.centre + design.scale * (laws.mean + mean[first:] - shifts)
        new_levels = np.broadcast_to(frame.mean.new_level_variances(p), frame.values.shape)[first:]
        variances = design.scale**2 * (laws.variance + added.variance + guessed + new_levels)
        density = (laws.log_density + jacobians)[:, first:]
        return density, centres, variances, design.scale**2 * laws.scaled_part

    points = as_points(posterior, design.unknowns.names)
    require_memory(
        6.0 * len(points) * horizon * standardised[first:].size,
        f"Predicting {standardised[first:].size:,} cells from {len(points):,} draws",
        "Pass a smaller draws=, or use fewer times.",
    )
    density, mean, variance, scaled_part = map(np.array, zip(*in_threads(predict, points), strict=True))
    parameters = stacked(design, posterior, design.family.parameters)
    laws = Laws(density, mean, variance, design.options.transform, family_parameters=parameters)
    if design.options.tails:
        return laws._replace(scaled_part=scaled_part, dof=stacked(design, posterior, ["dof"])["dof"])
    return laws
