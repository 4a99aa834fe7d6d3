"""What a fit says about the dynamics."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hamst_pymc.fitting.results.fit import Fit, variable_of_fit
from hamst_pymc.plots.axes import axes_or_new, chosen_variable, label_of, label_times, legend_above, pick, plain, pooled
from hamst_pymc.prediction.variables import one_variable
from hamst_pymc.runtime.types import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = {
    "field_y": "field, position",
    "nugget_y": "nugget, position",
    "field_x": "field, momentum",
    "nugget_x": "nugget, momentum",
    "variance": "latent field",
    "nugget": "nugget",
}


def potential(
    fit: Fit, *, force: bool = False, truth: Callable[[Any], Any] | None = None, ax: Axes | None = None
) -> Any:
    """Plot the persistent potential V, or its force -V', with a 95% band over the visited range.

    Parameters
    ----------
    fit : Fit
        With ``potential="persistent"``.
    force : bool
    truth : callable, optional
        The true curve, as a function of the anomaly. A potential is shifted to be zero at zero.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    curves = fit.potential()["force" if force else "potential"]
    ax = axes_or_new(ax, (5.0, 3.6))
    grid = curves["anomaly"].to_numpy()
    low, middle, high = np.quantile(pooled(curves), [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(grid, low, high, alpha=0.25, linewidth=0, label="95% band")
    ax.plot(grid, middle, label="median")
    if truth is not None:
        ax.plot(grid, truth(grid) - (0.0 if force else truth(np.zeros(1))), "--", color="black", label="true")
    ax.axhline(0.0, color="grey", linewidth=0.5)
    ax.set(xlabel=label_of(curves["anomaly"]), ylabel="force −V′" if force else "potential V")
    legend_above(ax)
    return ax


def phase(draws: xr.Dataset, site: Label = None, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot one site's path through position and momentum, coloured by time.

    Parameters
    ----------
    draws : xarray.Dataset
        From `simulate`, or from `Fit.impute` and its like, whose median is drawn.
    site : label, optional
        By default the first.
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = one_variable(draws, variable)
    from matplotlib import dates

    y, x = (pick(draws[name], "site", site) for name in "yx")
    path = [np.median(pooled(part), axis=0) if "draw" in part.dims else part.to_numpy() for part in (y, x)]
    ax = axes_or_new(ax, (5.2, 4.0))
    ax.plot(*path, color="grey", linewidth=0.5)
    times = y["time"].to_numpy()
    dots = ax.scatter(*path, c=dates.date2num(times) if times.dtype.kind == "M" else times, s=12, zorder=3)
    label_times(ax.figure.colorbar(dots, ax=ax).ax, times, "y")
    ax.set(xlabel=label_of(y) if y.attrs else "position y", ylabel=label_of(x) if x.attrs else "momentum x")
    ax.set_title(f"site {plain(y['site'].item())}")
    return ax


def shares(fit: Fit, *, variable: str | None = None, ax: Axes | None = None) -> Any:
    """Plot each source's share of the noise variance, with 95% intervals.

    Parameters
    ----------
    fit : Fit
    variable : str, optional
        Which of several; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    design, posterior = variable_of_fit(fit, chosen_variable(fit, variable).variable)
    p = {
        name: pooled(posterior[name]) for name in map(str, posterior.data_vars) if posterior[name].ndim == 2
    } | design.constants
    parts = {"potential": p["sigma2"] * p["eta"] / 2} if "sigma2" in p else {}
    parts |= {label: p[name] for name, label in _PARTS.items() if name in p}
    if design.options.variant == "paper":
        parts["ridge"] = p["sigma2"] * p["ridge"] / 4
    variances = np.array(np.broadcast_arrays(*map(np.atleast_1d, parts.values())))
    low, middle, high = 100 * np.quantile(variances / variances.sum(axis=0), [0.025, 0.5, 0.975], axis=1)
    ax = axes_or_new(ax, (5.5, 2.6))
    ax.barh(list(parts), middle, xerr=[middle - low, high - middle])
    ax.set(xlabel="share of the noise variance (%)", ylim=(len(parts) - 0.5, -0.5))
    return ax
