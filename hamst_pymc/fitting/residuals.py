"""Checking a fit against its own data, each value predicted from the times before it."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import chdtri

from hamst_pymc.data.panel import Panel, labels
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.scale import log_slopes, restored
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.dense import LOG_TWO_PI
from hamst_pymc.numerics.shocks import mean_shock
from hamst_pymc.prediction.laws import Laws, rolling_laws

_SHOCK_QUANTILES = (np.arange(16) + 0.5) / 16


def own_laws(design: Design, posterior: xr.Dataset) -> Laws:
    """Predict each row of the fitted data from the rows before it, with any wild readings left out."""
    values = design.panel.values.copy()
    values[:, design.fitted] = np.where(design.wild, np.nan, values[:, design.fitted])
    panel: Panel = replace(design.panel, values=values)
    return rolling_laws(design, posterior, panel, 0, 1)


def standardised_residuals(design: Design, posterior: xr.Dataset) -> xr.DataArray:
    """Return each transformed value's error (time, site) over the sd of its prediction."""
    laws, data = own_laws(design, posterior), design.data
    means, variances = laws.mean[:, 0], laws.variance[:, 0]
    errors = (design.values - means.mean(axis=0)) / np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    coords = labels(data.times, data.sites, data.coords, data.geographic)
    return xr.DataArray(errors, coords, ["time", "site"], "residual", {"long_name": "standardised one-step residual"})


def simulated_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> Array:
    """Return such residuals (draw, time, site) of panels that the model itself makes, with the same gaps."""
    process, (n_times, n_sites), found = design.process, design.values.shape, []
    for point in as_points(posterior, design.unknowns.names):
        p = design.parameters(point)
        for part in design.parts:
            p |= part.later(p, 0, n_times, rng)
        q = process.inputs(p)
        anomalies = process.draw(q, np.zeros((n_times, n_sites)), np.full(n_sites, -1), rng)[0]
        anomalies[design.missing] = np.nan
        laws = process.one_step_laws(q, anomalies)
        found.append((anomalies - laws.mean[0]) / np.sqrt(laws.variance[0]))
    return np.array(found)


def one_step_groups(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the observed cells, a draw of each given the earlier times, and its log density, as ArviZ's groups."""
    laws, seen, data, transform = own_laws(design, posterior), ~design.missing, design.data, design.options.transform
    means, variances = laws.mean[:, 0, seen], laws.variance[:, 0, seen]

    def variances_at(levels: Array | float) -> Array:
        if laws.dof is None or laws.shocked is None:
            return variances
        usual = np.array([mean_shock.py_func(dof) for dof in laws.dof])  # type: ignore[attr-defined]
        shocks = (laws.dof / usual)[:, None] / chdtri(laws.dof[:, None], levels)
        return variances + (shocks - 1) * laws.shocked[:, 0, seen]

    squares, density = (design.values[seen] - means) ** 2, np.full(means.shape, -np.inf)
    for spread in map(variances_at, _SHOCK_QUANTILES):
        density = np.logaddexp(density, -(squares / spread + np.log(spread) + LOG_TWO_PI) / 2)
    density += log_slopes(data.values, transform)[seen] - np.log(len(_SHOCK_QUANTILES))
    sds = np.sqrt(variances_at(rng.random(means.shape)))
    draws = restored(means + sds * rng.standard_normal(means.shape), transform)
    rows, columns = np.nonzero(seen)
    cells = {"time": ("cell", data.times[rows].to_numpy()), "site": ("cell", data.sites[columns].to_numpy())}
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape, dims = (*map(len, sample.values()), -1), (*sample, "cell")
    cells |= {"cell": ("cell", np.arange(len(rows)))}
    return {
        "observed_data": xr.Dataset({"y": ("cell", data.values[seen])}, cells),
        "posterior_predictive": xr.Dataset({"y": (dims, draws.reshape(shape))}, {**sample, **cells}),
        "log_likelihood": xr.Dataset({"y": (dims, density.reshape(shape))}, {**sample, **cells}),
    }
