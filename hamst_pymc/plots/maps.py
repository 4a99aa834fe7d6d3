"""Maps of sites, of predictions and of transport."""

from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel, axis_names
from hamst_pymc.fitting.fit import Fit, design_of_fit
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.plots.axes import axes_or_new, label_of, pick, plain, pooled, time_text

_STATISTICS: dict[str, Any] = {"mean": np.mean, "median": np.median, "sd": np.std}


def _continuous(lon: Array, reference: Array) -> Array:
    """Write longitudes so that the ``reference`` ones are not torn apart at 0° or at the date line."""
    options = [reference, reference % 360, (reference + 180) % 360 - 180]
    best = min(options, key=lambda option: round(float(np.ptp(option)), 6))
    middle = (best.min() + best.max()) / 2
    return (lon - middle + 180) % 360 + middle - 180


def _frame(ax: Any, second: Array, geographic: bool) -> None:
    if geographic:
        ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    else:
        ax.set(xlabel="x", ylabel="y")
    stretch = 1 / max(np.cos(np.radians(second.mean())), 0.1) if geographic else 1.0
    width, height = ax.dataLim.size
    # A long thin strip is easier to read stretched than to scale.
    ax.set_aspect(stretch if 0.25 * width < stretch * height < 4 * width else "auto")


def sites(panel: Panel, *, time: Any = None, names: bool = False, ax: Any = None) -> Any:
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
    values, ax = panel.to_xarray()["value"], axes_or_new(ax)
    shown = values.mean("time") if time is None else pick(values, "time", time)
    first, second = panel.coords.T
    first, empty = _continuous(first, first) if panel.geographic else first, shown.isnull().to_numpy()
    dots = ax.scatter(first[~empty], second[~empty], c=shown[~empty], edgecolors="black", linewidths=0.4, s=55)
    ax.scatter(first[empty], second[empty], marker="x", color="C3")
    for name, *where in zip(panel.sites, first, second, strict=True) if names else ():
        ax.annotate(plain(name), where, xytext=(4, 4), textcoords="offset points", fontsize="xx-small")
    ax.figure.colorbar(dots, ax=ax, label=label_of(values))
    ax.set_title("mean at each site" if time is None else time_text(shown["time"]))
    _frame(ax, second, panel.geographic)
    return ax


def transport(fit: Fit, site: Any = None, *, ax: Any = None) -> Any:
    """Map the transport that a fit has learned, by its posterior mean.

    Each arrow shows where the transport carries a pattern in one step. The colours show the weight of each
    site's last anomaly in the next value at ``site``, which is ringed.

    Parameters
    ----------
    fit : Fit
        With ``transport=True``.
    site : label, optional
        By default the most central.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    design = design_of_fit(fit)
    if not design.options.transport:
        raise ValueError("This fit has no transport to show. Fit with transport=True.")
    data, space, posterior = design.data, design.space, fit.idata["posterior"].to_dataset()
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
    (first, second), ax = data.coords.T, axes_or_new(ax)
    first, own = (
        _continuous(first, first) if data.geographic else first,
        np.bincount(sources[index], weights[index], len(points)),
    )
    limit = np.abs(own).max()
    dots = ax.scatter(first, second, c=own, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="grey", s=70)
    ax.scatter(first[index], second[index], s=200, facecolors="none", edgecolors="black")
    ax.quiver(
        first, second, *(moves * space.unit), width=0.004, scale=14 * np.hypot(*moves).max() * space.unit + 1e-300
    )
    ax.figure.colorbar(dots, ax=ax, label=f"weight in the next value at {plain(data.sites[index])}")
    speed = np.hypot(*moves).max() * space.unit
    ax.set_title(f"Transport; the longest arrow is {float(f'{speed:.2g}'):g}{' km' if data.geographic else ''} a step")
    ax.margins(0.08)
    _frame(ax, second, data.geographic)
    return ax


def prediction_map(
    draws: xr.Dataset,
    time: Any = None,
    *,
    statistic: str = "mean",
    var: str = "y",
    panel: Panel | None = None,
    ax: Any = None,
) -> Any:
    """Map a prediction or its uncertainty: as an image if the places form a grid, otherwise as dots.

    Parameters
    ----------
    draws : xarray.Dataset (chain, draw, time, site)
    time : label, optional
        By default the last.
    statistic : {"mean", "median", "sd"}
    var : {"y", "x"}
    panel : Panel, optional
        Its sites are marked.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if statistic not in _STATISTICS:
        raise ValueError(f"statistic={statistic!r} is unknown. Choose from {list(_STATISTICS)}.")
    chosen, geographic, ax = pick(draws[var], "time", time), "lon" in draws.coords, axes_or_new(ax)
    values = _STATISTICS[statistic](pooled(chosen), axis=0)
    given, second = (chosen[name].to_numpy() for name in axis_names(geographic))
    first = _continuous(given, given) if geographic else given
    (columns, column), (rows, row) = (np.unique(first, return_inverse=True), np.unique(second, return_inverse=True))
    colours = "magma" if statistic == "sd" else "viridis"
    if min(len(rows), len(columns)) > 2 and len(rows) * len(columns) <= 2 * len(values):
        grid = np.full((len(rows), len(columns)), np.nan)
        grid[row, column] = values
        image = ax.pcolormesh(columns, rows, grid, shading="nearest", cmap=colours)
    else:
        image = ax.scatter(first, second, c=values, s=55, cmap=colours)
    if panel is not None:
        marked = panel.coords[~np.isnan(panel.values).all(axis=0)]
        along = _continuous(marked[:, 0], given) if geographic else marked[:, 0]
        ax.scatter(along, marked[:, 1], s=14, color="white", edgecolors="black", linewidths=0.6)
    ax.figure.colorbar(image, ax=ax, label=label_of(chosen))
    ax.set_title(f"{statistic}, {time_text(chosen['time'])}")
    _frame(ax, second, geographic)
    return ax
