"""Figures of several panels that take a fit apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hamst_pymc.fitting.results.fit import Fit, design_of_fit, posterior_of_fit
from hamst_pymc.fitting.results.residuals import simulated_residuals
from hamst_pymc.model.draws import thinned
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.plots.axes import (
    axes_or_new,
    chosen_variable,
    label_sites,
    label_times,
    legend_above,
    pick,
    plain,
    pooled,
    several_axes,
)
from hamst_pymc.prediction.variables import one_variable
from hamst_pymc.runtime.types import Array, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200
_REPLICATES = 20
_BINS = 8
_MOST_SITES = 300  # whose pairs are compared


def _with_data[T: (xr.Dataset, xr.DataArray)](draws: T, variable: str | None) -> T:
    """Select one variable's ``draws``, at the sites where it has data."""
    return one_variable(draws, variable).dropna("site", how="all")


def components(
    fit: Fit | xr.Dataset, site: Label = None, *, variable: str | None = None, ax: Axes | None = None
) -> Any:
    """Plot the parts of one site's series, each with its 95% band.

    Parameters
    ----------
    fit : Fit, or the result of `Fit.components`
    site : label, optional
        By default the first.
    variable : str, optional
        Which of several; by default the first.
    ax : array of matplotlib.axes.Axes, optional
        One for the level with any trend, and one each for the season, the covariates and the anomaly, if present.

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    draws = _with_data(fit if isinstance(fit, xr.Dataset) else fit.components(draws=_DRAWS), variable)
    parts = {str(name): pick(draws[name], "site", site) for name in draws.data_vars}
    level = parts.pop("level")
    trend = parts.pop("trend")
    parts = {"level and trend" if trend.any() else "level": level + trend} | {n: v for n, v in parts.items() if v.any()}
    axes = several_axes(ax, len(parts), 1, (7.0, 0.6 + 1.4 * len(parts)), sharex=True)
    for own, (name, values) in zip(axes, parts.items(), strict=True):
        low, middle, high = np.quantile(pooled(values), [0.025, 0.5, 0.975], axis=0)
        own.fill_between(draws["time"], low, high, alpha=0.3, linewidth=0)
        own.plot(draws["time"], middle, linewidth=0.9)
        own.set_ylabel(plain(f"{name}\n({draws['level'].attrs['units']})"))
    label_times(axes[-1], draws["time"])
    axes[0].set_title(f"{plain(level['site'].item())}: medians and 95% bands")
    return axes


def drift(fit: Fit, site: Label = None, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot the trend, and the trend plus the drift, over the values that the two are to explain.

    Parameters
    ----------
    fit : Fit
        With a drift.
    site : label, optional
        By default, the mean over the sites.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    slow = _with_data(fit.drift(draws=_DRAWS), variable)
    parts = _with_data(fit.components(draws=_DRAWS), variable)
    ax = axes_or_new(ax)
    trend, wander, anomaly = (
        pooled(own.mean("site") if site is None else pick(own, "site", site))
        for own in (parts["trend"], slow, parts["anomaly"])
    )
    times = slow["time"].to_numpy()
    ax.plot(times, np.median(trend + anomaly, axis=0), color="0.7", linewidth=0.6, label="values", zorder=1)
    curves = {"trend and drift": trend + wander, "trend": trend} if trend.any() else {"drift": wander}
    for (label, values), colour in zip(curves.items(), ("C0", "C3"), strict=False):
        low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(times, middle, color=colour, label=label)
    label_times(ax, times)
    ax.set_ylabel(plain(f"departure ({slow.attrs['units']})"))
    legend_above(ax, f"{'Mean over the sites' if site is None else plain(site)}: medians and 95% bands")
    return ax


def _correlations(errors: Array, bins: Array) -> Array:
    """Return the correlation (bin,) of ``errors`` (time, site) over the pairs of sites in each of ``bins``."""
    seen = np.isfinite(errors).astype(float)
    pairs = np.triu_indices(errors.shape[1], 1)
    scaled = np.nan_to_num(errors) / np.sqrt(np.nansum(errors**2, axis=0) / seen.sum(axis=0).clip(1)).clip(1e-12)
    products, counts = (np.bincount(bins, (values.T @ values)[pairs]) for values in (scaled, seen))
    return products / counts.clip(1)


def residuals(fit: Fit, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot the standardised one-step residuals by time, by site and by distance.

    By time and by site, they should centre on 0 with an sd of 1. Their correlation by distance is no fault, since
    the model expects one; it should lie in the band of panels that the model itself makes.

    Parameters
    ----------
    fit : Fit
    variable : str, optional
        Which of several; by default the first.
    ax : array of three matplotlib.axes.Axes, optional

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    member = chosen_variable(fit, variable)
    design = member.design
    errors = one_variable(fit.residuals(), variable).sel(site=design.data.sites)
    by_time, by_site, by_distance = axes = several_axes(ax, 1, 3, (11.0, 3.6), width_ratios=[3, 3, 2])
    by_time.plot(errors["time"], errors, ".", color="C0", alpha=0.3, markersize=2, rasterized=True)
    by_time.plot(errors["time"], errors.mean("site"), color="black", linewidth=0.7, label="mean over the sites")
    label_times(by_time, errors["time"])
    where = np.arange(errors.sizes["site"])
    by_site.errorbar(where, errors.mean("time"), errors.std("time"), fmt="o", markersize=3, label="mean ± sd")
    label_sites(by_site.xaxis, errors["site"].to_numpy(), rotation=90)
    for own, bound in ((by_time, 2), (by_site, 1)):
        for height in (-bound, 0, bound):
            own.axhline(height, color="grey", linewidth=0.5)
        own.set_ylabel("standardised residual")

    some = where[:: -(-len(where) // _MOST_SITES)]
    points = design.space.relative(design.coords[some]) * design.space.unit
    apart = distances(points)[np.triu_indices(len(some), 1)]
    edges = np.quantile(apart, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, apart), return_inverse=True)[1]
    centres = np.bincount(bins, apart) / np.bincount(bins)
    posterior = posterior_of_fit(fit)
    simulated = simulated_residuals(design_of_fit(fit), thinned(posterior, _REPLICATES), np.random.default_rng(0))
    simulated = simulated[..., member.columns]
    expected = np.array([_correlations(own[:, some], bins) for own in simulated])
    band = expected.min(axis=0), expected.max(axis=0)
    by_distance.fill_between(centres, *band, alpha=0.3, linewidth=0, label=f"{len(expected)} simulations")
    by_distance.plot(centres, _correlations(errors.to_numpy()[:, some], bins), "o-", color="black", label="data")
    by_distance.set(xlabel="distance (km)" if design.geographic else "distance", ylabel="correlation of residuals")
    for own in axes:
        legend_above(own)
    return axes
