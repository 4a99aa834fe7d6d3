"""The persistent potential of a fit."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.numerics.kernels.force import expanded_force

_GRID_POINTS = 201


def potential_draws(design: Design, posterior: xr.Dataset, values: Any) -> xr.Dataset:
    """Return V and the force -V' (chain, draw, anomaly), in the units of the transformed values."""
    if design.options.potential != "persistent":
        raise ValueError("Only a persistent potential has a shape to show. Fit with potential='persistent'.")
    reach = design.equations.force_range
    scale = design.scale
    if values is None:
        visited = design.departures(design.values, design.guess) * scale
        values = np.linspace(np.nanmin(visited), np.nanmax(visited), _GRID_POINTS)
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("values must be a sequence of finite anomalies.")
    weights = posterior["force_weights"].to_numpy()
    each = np.eye(weights.shape[-1])
    fine = np.linspace(-reach, reach, 20 * _GRID_POINTS + 1)
    forces = [expanded_force(fine, unit, reach) for unit in each]
    integrals = scipy.integrate.cumulative_trapezoid(forces, fine, initial=0)
    heights = np.array([np.interp(values / scale, fine, row - row[len(fine) // 2]) for row in integrals])
    slopes = np.array([expanded_force(values / scale, unit, reach) for unit in each])
    dims = ("chain", "draw", "anomaly")
    units = design.panel.units
    name = design.family.unit(design.panel.name)
    label = {"long_name": f"anomaly in {name}", "units": units if design.options.transform is None else ""}
    return xr.Dataset(
        {"potential": (dims, scale**2 * weights @ heights), "force": (dims, -scale * weights @ slopes)},
        {"chain": posterior["chain"], "draw": posterior["draw"], "anomaly": ("anomaly", values, label)},
    )
