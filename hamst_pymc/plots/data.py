"""Looking at a panel before fitting it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from hamst_pymc.data.panel import Panel
from hamst_pymc.evaluation import data_checks
from hamst_pymc.model.checks import require_panel
from hamst_pymc.plots.axes import axes_or_new, label_sites, label_times, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000


def gaps(panel: Panel, *, ax: Axes | None = None) -> Any:
    """Show which cells (site, time) of ``panel`` are missing, and return the axes."""
    require_panel(panel)
    ax = axes_or_new(ax)
    missing = np.isnan(panel.values)
    ax.pcolormesh(
        panel.times, np.arange(len(panel.sites)), missing.T, shading="nearest", cmap="Greys", vmin=-0.08, vmax=1.2
    )
    label_times(ax, panel.times)
    label_sites(ax.yaxis, panel.sites)
    ax.set(title=f"{plain(panel.name)}: {missing.mean():.1%} missing (dark)", ylim=(len(panel.sites) - 0.5, -0.5))
    return ax


def lagged_correlation(panel: Panel, max_lag: int = 10, n_bins: int = 4, *, ax: Axes | None = None) -> Any:
    """Plot `hamst_pymc.lagged_correlation` against the lag, a line for each distance, and return the axes."""
    table = data_checks.lagged_correlation(panel, max_lag, n_bins)
    ax = axes_or_new(ax, (6.0, 3.6))
    for index, row in enumerate(table):
        apart = f"{float(f'{float(row.distance):.2g}'):g} {table['distance'].attrs['units']}"
        ax.plot(table["lag"], row, ".-", label=apart if index else "same site")
    ax.axhline(0.0, color="grey", linewidth=0.5)
    ax.set(xlabel=f"lag ({panel.calendar.describe()})", ylabel="correlation", title=plain(panel.name))
    ax.legend(title="distance", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def stationarity(panel: Panel, *, ax: Axes | None = None) -> Any:
    """Plot each site's distribution function against that of all values, and return the axes."""
    require_panel(panel)
    ax = axes_or_new(ax, (5.0, 3.6))
    seen = np.isfinite(panel.values)
    for index, column in enumerate(np.flatnonzero(seen.any(axis=0))):
        ax.ecdf(
            panel.values[seen[:, column], column],
            color="C0",
            alpha=0.35,
            linewidth=0.8,
            label=None if index else "one site",
        )
    ax.ecdf(panel.values[seen], color="black", label="all sites")
    ax.set(xlabel=plain(panel.label), ylabel="share of values below")
    legend_above(ax)
    return ax


def recursive_stationarity(
    panel: Panel, starts: Sequence[float] = data_checks.STARTS, *, ax: Axes | None = None
) -> Any:
    """Plot `hamst_pymc.recursive_stationarity` against the sites seen, a line for each start, and return the axes."""
    means = data_checks.recursive_stationarity(panel, starts)
    ax = axes_or_new(ax, (5.0, 3.6))
    for (start, column), line in zip(means.items(), cycle(["-", "--", ":"])):
        ax.plot(np.arange(1, len(means) + 1), column, line, linewidth=2, label=f"C = {start:g}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="sites seen", ylabel="chance that a site agrees", ylim=(-0.02, 1.02))
    legend_above(ax)
    return ax


def quantiles(panel: Panel, *, by_site: bool = True, ax: Axes | None = None) -> Any:
    """Plot the values, less each site's mean if ``by_site``, against normal quantiles, and return the axes."""
    require_panel(panel)
    values = panel.values[:, np.isfinite(panel.values).any(axis=0)]
    values = np.sort((values - by_site * np.nanmean(values, axis=0))[np.isfinite(values)])
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_POINTS).round().astype(int))
    ax = axes_or_new(ax, (4.2, 3.6))
    ax.plot(ndtri((ranks + 0.5) / len(values)), values[ranks], ".", markersize=3)
    ax.axline((0.0, values.mean()), slope=values.std(), color="black", linewidth=0.8)
    ax.set(xlabel="normal quantile", ylabel=plain(panel.label), title="less each site's mean" if by_site else "")
    return ax
