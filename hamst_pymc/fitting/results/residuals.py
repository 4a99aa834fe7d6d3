"""Checking a fit against its own data, each value predicted from the times before it."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import chdtri, log_ndtr, ndtri_exp

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.values.censoring import as_reported, limits_in_force
from hamst_pymc.model.values.transforms import log_slopes, restored, transformed
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.shocks import mean_shock
from hamst_pymc.prediction.laws import Laws, rolling_laws

_SHOCK_QUANTILES = (np.arange(16) + 0.5) / 16


def own_laws(design: Design, posterior: xr.Dataset) -> Laws:
    """Predict each row of the fitted data from the rows before it, with any wild readings left out."""
    values = design.panel.values.copy()
    values[:, design.fitted] = np.where(design.wild, np.nan, values[:, design.fitted])
    panel: Panel = replace(design.panel, values=values)
    return rolling_laws(design, posterior, panel, 0, 1)


def _randomised(errors: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Replace the ``errors`` of the limits in ``censored`` cells by standard normals below them (Dunn and Smyth)."""
    errors[censored] = ndtri_exp(log_ndtr(errors[censored]) - rng.exponential(size=censored.sum()))
    return errors


def standardised_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Return each transformed value's error (time, site) over the sd of its prediction."""
    laws, data = own_laws(design, posterior), design.data
    means, variances = laws.mean[:, 0], laws.variance[:, 0]
    reported, sds = np.fmin(design.values, design.bounds), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    errors = _randomised((reported - means.mean(axis=0)) / sds, design.censored, rng)
    coords = data.labels()
    return xr.DataArray(errors, coords, ["time", "site"], "residual", {"long_name": "standardised one-step residual"})


def simulated_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> Array:
    """Return such residuals (draw, time, site) of panels that the model itself makes, with the same gaps and limits."""
    process, (n_times, n_sites), found = design.process, design.values.shape, []
    limits = limits_in_force(design.data)
    floors = transformed(
        replace(design.data, values=np.where(limits > -np.inf, limits, np.nan)), design.options.transform
    )
    for point in as_points(posterior, design.unknowns.names):
        p = design.parameters(point)
        for part in design.parts:
            p |= part.later(p, 0, n_times, rng)
        q = process.inputs(p)
        anomalies = process.draw(q, np.zeros((n_times, n_sites)), np.full(n_sites, -1), rng)[0]
        anomalies[design.missing & ~design.censored] = np.nan
        censored = anomalies <= (bounds := design.anomalies(floors, p))
        anomalies, bounds = np.where(censored, np.nan, anomalies), np.where(censored, bounds, np.nan)
        laws = process.one_step_laws(q, anomalies, bounds=bounds if censored.any() else None)
        found.append(
            _randomised((np.fmin(anomalies, bounds) - laws.mean[0]) / np.sqrt(laws.variance[0]), censored, rng)
        )
    return np.array(found)


def one_step_groups(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the observed cells, a draw of each given the earlier times, and its log density, as ArviZ's groups."""
    laws, data, transform = own_laws(design, posterior), design.data, design.options.transform
    seen = ~design.missing | design.censored
    reported, censored = as_reported(data)[seen], design.censored[seen]
    means, variances = laws.mean[:, 0, seen], laws.variance[:, 0, seen]

    def variances_at(levels: Array | float) -> Array:
        if laws.dof is None or laws.shocked is None:
            return variances
        usual = np.array([mean_shock.py_func(dof) for dof in laws.dof])  # type: ignore[attr-defined]
        shocks = (laws.dof / usual)[:, None] / chdtri(laws.dof[:, None], levels)
        return variances + (shocks - 1) * laws.shocked[:, 0, seen]

    errors, density = np.fmin(design.values, design.bounds)[seen] - means, np.full(means.shape, -np.inf)
    for spread in map(variances_at, _SHOCK_QUANTILES):
        terms = -(errors**2 / spread + np.log(spread) + LOG_TWO_PI) / 2
        terms[:, censored] = log_ndtr(errors[:, censored] / np.sqrt(spread[:, censored]))
        density = np.logaddexp(density, terms)
    density += log_slopes(data.values, transform)[seen] - np.log(len(_SHOCK_QUANTILES))
    sds = np.sqrt(variances_at(rng.random(means.shape)))
    draws = np.maximum(restored(means + sds * rng.standard_normal(means.shape), transform), limits_in_force(data)[seen])
    rows, columns = np.nonzero(seen)
    cells = {"time": ("cell", data.times[rows].to_numpy()), "site": ("cell", data.sites[columns].to_numpy())}
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape, dims = (*map(len, sample.values()), -1), (*sample, "cell")
    cells |= {"cell": ("cell", np.arange(len(rows)))}
    return {
        "observed_data": xr.Dataset({"y": ("cell", reported)}, cells),
        "posterior_predictive": xr.Dataset({"y": (dims, draws.reshape(shape))}, {**sample, **cells}),
        "log_likelihood": xr.Dataset({"y": (dims, density.reshape(shape))}, {**sample, **cells}),
    }
