"""A fitted panel split into the parts of its mean, and the anomaly that is left."""

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import labels
from hamst_pymc.fitting.effects import unit_of_values
from hamst_pymc.model.build import MISSING
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import stacked
from hamst_pymc.runtime.memory import require_memory

_BY_COLUMNS = {"intercept": "level", "trend": "trend", "season": "season", "coefficient": "covariates"}


def component_draws(design: Design, posterior: xr.Dataset) -> xr.Dataset:
    """Return the five components (chain, draw, time, site), which add up to the transformed values."""
    regressors, data, sample = design.mean.fitted, design.data, (posterior.sizes["chain"], posterior.sizes["draw"])
    shape = (int(np.prod(sample)), *design.values.shape)
    require_memory(4.0 * np.prod(shape), f"Splitting {shape[0]:,} draws of the panel", "Pass a smaller draws=.")
    p = stacked(design, posterior, [*regressors.columns, *regressors.loadings])
    parts = dict.fromkeys(_BY_COLUMNS.values(), np.zeros((1, 1, 1)))
    for name, columns in regressors.columns.items():
        parts[_BY_COLUMNS[name]] = np.einsum("dk,tsk->dts", p[name].reshape(shape[0], -1), columns)
    for name, loading in regressors.loadings.items():
        part = "level" if name == "site_effect" else "season"
        parts[part] = parts[part] + loading[:, None] * p[name][:, None]
    parts = {name: design.scale * values + design.centre * (name == "level") for name, values in parts.items()}
    anomaly = np.broadcast_to(design.values, shape).copy()
    if design.missing.any():
        anomaly[:, design.missing] = stacked(design, posterior, [MISSING])[MISSING]
    for values in parts.values():
        anomaly -= values
    variables = {
        name: (
            ("chain", "draw", "time", "site"),
            np.broadcast_to(values, shape).reshape(*sample, *shape[1:]),
            {"long_name": name, "units": unit_of_values(design)},
        )
        for name, values in (parts | {"anomaly": anomaly}).items()
    }
    coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    return xr.Dataset(variables, coords | labels(data.times, data.sites, data.coords, data.geographic))
