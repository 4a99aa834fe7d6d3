"""Maps of sites, of predictions and of transport."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel, site_labels
from hamst_pymc.data.sources.arrays import position_names
from hamst_pymc.fitting.results.fit import Fit, variable_of_fit
from hamst_pymc.model.checks import require_panel
from hamst_pymc.model.values.transforms import has_mean
from hamst_pymc.numerics.geometry import continuous_longitudes
from hamst_pymc.plots.axes import axes_or_new, chosen_variable, label_of, pick, plain, pooled, time_text, with_its_panel
from hamst_pymc.plots.geography import figure_size, finish_map
from hamst_pymc.runtime.types import Array, Keywords, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS: dict[str, Any] = {"mean": np.mean, "median": np.median, "sd": np.std}


def planar(coords: Array, geographic: bool, like: Array | None = None) -> tuple[Array, Array]:
    """Return the two axes of ``coords`` (site, 2), with longitudes that are continuous, or written ``like`` others."""
    first, second = coords.T
    return continuous_longitudes(first, first if like is None else like) if geographic else first, second


def sites(panel: Panel, *, time: Label = None, names: bool = False, ax: Axes | None = None) -> Any:
    """Map the sites, coloured by their mean or by their value at one time; a cross has no value.

    Parameters
    ----------
    panel : Panel
    time : label, optional
    names : bool
        Whether to write each site's name.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_panel(panel)
    values = panel.to_xarray()["value"]
    first, second = planar(panel.coords, panel.geographic)
    ax = axes_or_new(ax, figure_size(first, second, panel.geographic))
    shown = values.mean("time") if time is None else pick(values, "time", time)
    empty = shown.isnull().to_numpy()
    dots = ax.scatter(
        first[~empty], second[~empty], c=shown[~empty], edgecolors="black", linewidths=0.4, s=55, zorder=2
    )
    ax.scatter(first[empty], second[empty], marker="x", color="C3")
    for name, *where in zip(panel.sites, first, second, strict=True) if names else ():
        ax.annotate(plain(name), where, xytext=(4, 4), textcoords="offset points", fontsize="xx-small")
    ax.margins(0.03, 0.2 if np.ptp(second) < 0.25 * np.ptp(first) else 0.08)
    title = "mean at each site" if time is None else time_text(shown["time"])
    finish_map(ax, dots, label_of(values), title, panel.geographic)
    return ax


def transport(fit: Fit, site: Label = None, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Map the transport that a fit has learned, by its posterior mean.

    Each arrow shows where the transport carries a pattern in one step. The colours show the weight of each
    site's last anomaly in the next value at ``site``, which is ringed.

    Parameters
    ----------
    fit : Fit
        With ``transport=True``.
    site : label, optional
        By default the most central.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    design, posterior = variable_of_fit(fit, chosen_variable(fit, variable).variable)
    if not design.options.transport:
        raise ValueError("This fit has no transport to show. Fit with transport=True.")
    data = design.data
    space = design.space
    site = None if site is None else site_labels(design.panel.sites, [site])[0]
    if site is not None and site not in data.sites:
        raise ValueError(f"{site!r} is not a site with data. Choose from fit.panel.sites.")
    points = space.relative(data.coords)
    index = ((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin() if site is None else data.sites.get_loc(site)
    means = {name: pooled(posterior[name]).mean(axis=0) for name in design.unknowns.names}
    feedback = design.process.feedback(design.process.inputs(design.parameters(means)))
    sources, weights = feedback.sources, feedback.weights
    # What comes from the west moves east. Only the slopes tell a direction; the means spread a pattern evenly.
    slopes_only = design.parameters(means)
    slopes_only["transport"] = slopes_only["transport"] * [" " in name for name in design.unknowns.coords["feature"]]
    directed = design.process.feedback(design.process.inputs(slopes_only)).weights
    moves = np.einsum("is,isa,ida->di", directed, points[:, None] - points[sources], space.compass(data.coords))
    first, second = planar(data.coords, data.geographic)
    ax = axes_or_new(ax, figure_size(first, second, data.geographic))
    own = np.bincount(sources[index], weights[index], len(points))
    limit = np.abs(own).max()
    dots = ax.scatter(first, second, c=own, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="grey", s=70)
    ax.scatter(first[index], second[index], s=200, facecolors="none", edgecolors="black")
    ax.quiver(
        first, second, *(moves * space.unit), width=0.004, scale=14 * np.hypot(*moves).max() * space.unit + 1e-300
    )
    speed = np.hypot(*moves).max() * space.unit
    title = f"Transport; the longest arrow is {float(f'{speed:.2g}'):g}{' km' if data.geographic else ''} a step"
    ax.margins(0.08, 0.3 if np.ptp(second) < 0.25 * np.ptp(first) else 0.08)
    finish_map(ax, dots, f"weight in the next value at {plain(data.sites[index])}", title, data.geographic)
    return ax


def _reduced(chosen: xr.DataArray, statistic: Any, above: float | None) -> tuple[Array, str, str, dict[str, Any]]:
    """Return the value at each place, its name, the colour bar's label, and the colours."""
    if "draw" not in chosen.dims:
        return chosen.to_numpy(), "", label_of(chosen), {}
    draws = pooled(chosen)
    if above is not None:
        name = f"chance of more than {above:g} {plain(chosen.attrs.get('units', ''))}".strip()
        chance = np.where(np.isnan(draws[0]), np.nan, (draws > above).mean(axis=0))
        return chance, name, "probability", {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
    if statistic is None:
        statistic = "mean" if has_mean(chosen.attrs) else "median"
    if statistic in ("mean", "sd") and not has_mean(chosen.attrs):
        advice = "Map the median or a quantile instead."
        warnings.warn(
            f"Under a log or a strong root no {statistic} exists, so single draws rule it. {advice}", stacklevel=3
        )
    if callable(statistic):
        values = np.asarray(statistic(draws), dtype=float)
        name = getattr(statistic, "__name__", "").strip("<>")
        if values.shape != draws.shape[1:]:
            raise ValueError("statistic must reduce the first axis alone, as in lambda draws: draws.max(axis=0).")
        return np.where(np.isnan(draws[0]), np.nan, values), "statistic" if name == "lambda" else name, "", {}
    if isinstance(statistic, float) and 0 < statistic < 1:
        return np.quantile(draws, statistic, axis=0), f"{100 * statistic:g}% quantile", label_of(chosen), {}
    if statistic not in _STATISTICS:
        raise ValueError(
            f"statistic={statistic!r} is unknown. Give one of {list(_STATISTICS)}, a quantile or a function."
        )
    colours = {"cmap": "magma" if statistic == "sd" else "viridis"}
    label = f"sd of {label_of(chosen)}" if statistic == "sd" else label_of(chosen)
    return _STATISTICS[statistic](draws, axis=0), statistic, label, colours


def _field(ax: Axes, first: Array, second: Array, values: Array, colours: Keywords) -> Any:
    """Draw ``values`` as an image if the places form a grid, and otherwise as dots."""
    if values.ndim == 2 and min(values.shape) > 1:
        return ax.pcolormesh(first, second, values, shading="nearest", rasterized=True, **colours)
    (columns, column), (rows, row) = (np.unique(axis.ravel(), return_inverse=True) for axis in (first, second))
    if min(len(rows), len(columns)) <= 2 or len(rows) * len(columns) > 2 * values.size:
        return ax.scatter(first, second, c=values, s=55, zorder=2, **colours)
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[row, column] = values.ravel()
    return ax.pcolormesh(columns, rows, grid, shading="nearest", rasterized=True, **colours)


def prediction_map(
    draws: xr.Dataset | xr.DataArray,
    time: Label = None,
    *,
    statistic: str | float | Callable[[Array], Array] | None = None,
    above: float | None = None,
    var: str = "y",
    panel: Any = None,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Map any statistic of a prediction: as an image if the places form a grid, otherwise as dots.

    Parameters
    ----------
    draws : xarray.Dataset or DataArray
        From `Fit.predict` and its like, or a statistic of such draws that you have taken yourself.
    time : label, optional
        By default the last.
    statistic : {"mean", "median", "sd"}, float or callable, optional
        By default the mean, or the median under ``transform="log"``, where no mean exists. A number between 0 and 1
        is that quantile. A function reduces the first axis of the draws (draw, ...).
    above : float, optional
        Map the chance of exceeding this value instead.
    var : {"y", "x", "rate"}
    panel : Panel or dict of Panel, optional
        Its sites are marked. On a map of the mean or the median, their values at that time have the map's colours.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws, panel = with_its_panel(draws, panel, variable)
    chosen = pick(draws[var] if isinstance(draws, xr.Dataset) else draws, "time", time)
    if (found := position_names(chosen.coords.to_dataset(), {})) is None:
        raise ValueError("These draws have no positions. Pass the result of predict, impute or forecast.")
    values, name, label, colours = _reduced(chosen, statistic, above)
    places = [dim for dim in chosen.dims if dim not in ("chain", "draw")]
    geographic = found[2]
    given = np.stack([own.transpose(*places) for own in xr.broadcast(chosen[found[0]], chosen[found[1]])], axis=-1)
    first, second = (axis.reshape(values.shape) for axis in planar(given.reshape(-1, 2), geographic))
    ax = axes_or_new(ax, figure_size(first, second, geographic))
    measured = np.zeros(0)
    if panel is not None:
        panel = panel.isel(site=~np.isnan(panel.values).all(axis=0))
        measured = np.full(len(panel.sites), np.nan)
        if name in ("mean", "median") and chosen.name == "y" and chosen["time"].to_numpy() in panel.times.to_numpy():
            measured = panel.values[panel.times.get_loc(chosen["time"].to_numpy()[()])]
    shown = np.append(values, measured)
    image = _field(ax, first, second, values, {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)} | colours)
    if panel is not None:
        faces = np.where(np.isnan(measured)[:, None], 1.0, image.to_rgba(measured))
        marks = planar(panel.coords, geographic, given[..., 0])
        ax.scatter(
            *marks, s=np.where(np.isnan(measured), 12, 32), c=faces, edgecolors="black", linewidths=0.7, zorder=3
        )
    title = [name, time_text(chosen["time"]) if "time" in chosen.coords else ""]
    finish_map(ax, image, label, ", ".join(filter(None, title)), geographic)
    return ax
