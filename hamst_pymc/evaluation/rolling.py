"""Forecasts of later data from a fit, with its parameters held at their posterior."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.fit import Fit, design_of_fit
from hamst_pymc.model.draws import as_points, thinned, variable_names
from hamst_pymc.model.likelihood import log_jacobians, one_step_laws
from hamst_pymc.model.mean import require_covariates
from hamst_pymc.model.process import require_finite
from hamst_pymc.model.scale import transformed
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.runtime.threads import in_threads


class Laws(NamedTuple):
    """Predictions of some rows, as a mixture over draws of Gaussians on the transformed scale."""

    log_density: Array  # (draw, horizon, time), joint over the observed cells, in the user's units
    mean: Array  # (draw, horizon, time, site)
    variance: Array  # (draw, horizon, time, site)
    transform: str | None


def rolling_laws(fit: Fit, panel: Panel, first: int, horizon: int, draws: int | None) -> Laws:
    """Predict the rows of ``panel`` from ``first`` on, each from the rows 1 to ``horizon`` before it.

    ``panel`` extends the fitted one in time; its sites without training data are left out. No
    forecast starts before row ``first``, so the earliest entries at longer horizons are NaN.
    """
    design = design_of_fit(fit)
    data = panel.isel(site=design.fitted)
    positions = data.calendar.positions(data.times)
    regressors = design.mean.regressors(positions, require_covariates(data, design.options.covariates))
    standardised = (transformed(data, design.options.transform) - design.centre) / design.scale
    jacobians = log_jacobians(design, data.values).sum(axis=1)

    def predict(variables: dict[str, Array]) -> tuple[Array, Array, Array]:
        p = design.parameters(variables)
        mean = regressors.evaluate(p)
        density, moments = one_step_laws(design, p, standardised - mean, positions, first, horizon)
        require_finite(density[0])
        centres = design.centre + design.scale * (moments[:, first:, 0] + mean[first:])
        return (density + jacobians)[:, first:], centres, design.scale**2 * moments[:, first:, 1]

    points = as_points(thinned(fit.idata["posterior"].to_dataset(), draws), variable_names(design))
    density, mean, variance = map(np.array, zip(*in_threads(predict, points), strict=True))
    return Laws(density, mean, variance, design.options.transform)
