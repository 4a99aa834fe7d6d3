"""Predictive distributions against true values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from hamst_pymc.plots.axes import (
    axes_or_new,
    label_of,
    label_sites,
    label_times,
    legend_above,
    pick,
    plain,
    pooled,
    time_text,
    true_values,
    with_its_panel,
)
from hamst_pymc.runtime.types import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADES = 16
_BANDS = {0.95: "#d6e6f4", 0.8: "#abcfe5", 0.5: "#6baed6"}


def density(
    draws: xr.Dataset,
    *,
    time: Label = None,
    site: Label = None,
    var: str = "y",
    truth: Any = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Shade each predictive distribution by its density, across the sites or over time.

    Parameters
    ----------
    draws : xarray.Dataset (chain, draw, time, site)
    time, site : label, optional
        Give a site to plot over time; otherwise one time, by default the last, across the sites.
    var : {"y", "x"}
    truth : Panel, Dataset or array (time, site), optional
        Drawn on top.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws, truth = with_its_panel(draws, truth, variable)
    if time is not None and site is not None:
        raise ValueError("Give time= to plot across the sites, or site= to plot over time, but not both.")
    dim, label = ("time", time) if site is None else ("site", site)
    chosen = pick(draws[var], dim, label)
    ax = axes_or_new(ax)
    edges = np.quantile(pooled(chosen), np.linspace(0.025, 0.975, _SHADES + 1), axis=0)
    heights = np.diff(edges, axis=0)
    darkness = (heights.min(axis=0) + 1e-300) / (heights + 1e-300)
    where = np.arange(edges.shape[1]) if site is None else chosen["time"].to_numpy()
    width = 0.8 if site is None or len(where) < 2 else 0.9 * np.diff(where).min()
    for bottom, height, dark in zip(edges, heights, darkness, strict=False):
        ax.bar(where, height, width, bottom, color=[(0.12, 0.35, 0.65, 0.1 + 0.8 * d) for d in dark], linewidth=0)
    ax.use_sticky_edges = False
    if truth is not None:
        ax.plot(where, pick(true_values(truth, draws[var]), dim, label), "o", color="C3", markersize=3.5, label="true")
    if site is None:
        label_sites(ax.xaxis, chosen["site"].to_numpy(), rotation=90)
    else:
        label_times(ax, where)
    name = time_text(chosen["time"]) if site is None else plain(chosen["site"].item())
    ax.set_ylabel(label_of(chosen))
    legend_above(ax, f"{name}: central 95%, shaded by density")
    return ax


def fan(
    draws: xr.Dataset | xr.DataArray,
    site: Label = None,
    *,
    truth: Any = None,
    history: int = 36,
    var: str = "y",
    variable: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Plot the median and the 50%, 80% and 95% bands at one site.

    Parameters
    ----------
    draws : xarray.Dataset (chain, draw, time, site)
        Or an array (chain, draw, time), such as the mean over an area.
    site : label, optional
        By default the first.
    truth : Panel, optional
        Its values are drawn too, from ``history`` times before the first of ``draws``.
    history : int
    var : {"y", "x"}
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws, truth = with_its_panel(draws, truth, variable)
    chosen = pick(draws[var] if isinstance(draws, xr.Dataset) else draws, "site", site)
    ax = axes_or_new(ax)
    if chosen.ndim != 3 or "time" not in chosen.dims:
        raise ValueError("A fan needs one series over time. Select one cell of the grid, or take a mean over it.")
    values = pooled(chosen)
    times = chosen["time"].to_numpy()
    for level, colour in _BANDS.items():
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if len(times) > 1:
            ax.fill_between(times, low, high, linewidth=0, color=colour, label=f"{level:.0%}")
        else:
            ax.vlines(times, low, high, linewidth=8, color=colour, label=f"{level:.0%}")
    ax.plot(times, np.median(values, axis=0), color="#08519c", marker="_" if len(times) == 1 else None, label="median")
    if truth is not None:
        if "site" not in chosen.coords:
            raise ValueError("These draws are of no one site, so the panel has no values for them. Leave out truth=.")
        seen = pick(truth.to_xarray()["value"], "site", chosen["site"].item())
        start = np.searchsorted(seen["time"], times[0])
        end = np.searchsorted(seen["time"], times[-1], side="right")
        seen = seen[max(0, start - history) : end]
        unknown = np.isin(seen["time"], times[np.ptp(values, axis=0) > 0])  # to the fit, if its draws vary
        ax.plot(seen["time"], seen, color="black", linewidth=0.6)
        for cells, face, label in ((~unknown, "black", "observed"), (unknown, "white", "held out")):
            if seen[cells].notnull().any():
                ax.plot(seen["time"][cells], seen[cells], "o", color="black", mfc=face, markersize=3, label=label)
    label_times(ax, times)
    ax.set_ylabel(label_of(chosen))
    legend_above(ax, plain(chosen["site"].item()) if "site" in chosen.coords else "")
    return ax


def pit(draws: xr.Dataset, truth: Any, *, bins: int = 10, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot where the true values fall in their predictive distributions; calibrated ones give a flat histogram.

    Parameters
    ----------
    draws : xarray.Dataset (chain, draw, time, site)
        Cells that were observed in the fit, and so never vary, are left out.
    truth : Panel, Dataset or array (time, site)
    bins : int
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws, truth = with_its_panel(draws, truth, variable)
    values = pooled(draws["y"])
    true = true_values(truth, draws["y"]).to_numpy()
    usable = np.isfinite(true) & (np.ptp(values, axis=0) > 0)
    if not usable.any():
        raise ValueError(
            "No predicted cell has a true value. Hold some values out of the fit, and pass the whole panel."
        )
    values = values[:, usable]
    true = true[usable]
    ties = np.random.default_rng(0).random(len(true)) * ((values == true).sum(axis=0) + 1)
    ax = axes_or_new(ax, (4.5, 3.4))
    ax.hist(
        ((values < true).sum(axis=0) + ties) / (len(values) + 1), np.linspace(0, 1, bins + 1), density=True, rwidth=0.94
    )
    low, high = np.array(scipy.stats.binom.interval(0.95, len(true), 1 / bins)) * bins / len(true)
    ax.axhspan(low, high, color="black", alpha=0.12, linewidth=0, label="95% range, if independent")
    ax.axhline(1.0, color="black", linewidth=0.8)
    ax.set(xlabel="probability below the true value (PIT)", ylabel="density", xlim=(0, 1))
    legend_above(ax)
    return ax
