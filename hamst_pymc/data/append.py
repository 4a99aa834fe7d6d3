"""Adding later rows to a panel."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Category, Panel, has_data
from hamst_pymc.data.read import read_panel

_MOVED = 0.02  # of the network's width


def read_rows(panel: Panel, source: Any, keywords: dict[str, Any]) -> Panel:
    """Read more rows of ``panel``, which lends them its sites' positions if they give none."""
    try:
        return read_panel(source, **keywords)
    except ValueError as error:
        if "sites" in keywords:
            raise
        sites = pd.DataFrame(panel.coords, columns=["lon", "lat"] if panel.geographic else ["x", "y"])
        try:
            return read_panel(source, sites=sites.assign(site=panel.sites), **keywords)
        except ValueError as with_sites:
            raise (with_sites if "sites=" in str(error) else error) from None


def _columns(panel: Panel, later: Panel) -> NDArray[np.intp]:
    """Return the column of ``panel`` for each site of ``later``."""
    columns = panel.sites.astype(str).get_indexer(later.sites.astype(str))
    if (columns < 0).any():
        raise ValueError(
            f"The fit has no site {listed(later.sites[columns < 0], 5)}. Leave those rows out, or fit again with them."
        )
    offsets = later.coords - panel.coords[columns]
    shifts = np.abs((offsets + 180) % 360 - 180 if panel.geographic else offsets).max(axis=1)
    if (moved := shifts > _MOVED * np.ptp(panel.coords, axis=0).max()).any():
        raise ValueError(f"Site {listed(later.sites[moved][:1])} is not where it was in the fit. Check its position.")
    return columns


def appended(panel: Panel, later: Panel) -> Panel:
    """Return ``panel`` with the rows of ``later`` that come after it. Any earlier ones must repeat its values."""
    if panel.units and later.units and panel.units != later.units:
        raise ValueError(f"The new rows are in {later.units}, and the fit in {panel.units}. Convert them.")
    if (later.times.dtype.kind == "M") != (panel.times.dtype.kind == "M"):
        raise ValueError(f"The time {later.times[0]} is not like the fit's. Write it as {panel.times[-1]} is written.")
    later = later.isel(site=has_data(later).any(axis=0) | later.sites.astype(str).isin(panel.sites.astype(str)))
    columns, calendar = _columns(panel, later), panel.calendar
    known, given = calendar.positions(panel.times), calendar.positions(later.times)
    kept = (has_data(later).any(axis=1) | calendar.regular) & (given >= known[0])
    if calendar.regular and (np.any(given != np.round(given)) or np.any(np.diff(given) == 0)):
        raise ValueError(
            f"The new times are not on the fit's grid, which has {calendar.describe()}. Put them on it with freq=."
        )
    if not has_data(later)[given > known[-1]].any():
        raise ValueError(f"The new rows have no value after the fit's last time, {panel.times[-1]}. Check the file.")
    new = np.arange(known[-1] + 1, given[-1] + 1) if calendar.regular else given[kept & (given > known[-1])]
    if len(new) > 100 * len(known):
        raise ValueError(f"{later.times[-1]} is very long after the fit's last time, {panel.times[-1]}. Check it.")
    times = calendar.times(new) if calendar.regular else later.times[kept & (given > known[-1])]
    rows = pd.Index(np.append(known, new)).get_indexer(given)
    kept &= rows >= 0

    def laid_out(values: NDArray[Any] | None) -> NDArray[np.float64]:
        grid = np.full((len(known) + len(new), len(panel.sites)), np.nan)
        if values is not None:
            grid[np.ix_(rows[kept], columns)] = values[kept]
        return grid

    def joined(old: NDArray[Any], values: NDArray[Any] | None, static: bool = False) -> NDArray[np.float64]:
        added, lowest = laid_out(values)[len(known) :], np.fmin.reduce(old)
        if static and not np.any(np.fmax.reduce(old) > lowest):
            added = np.where(np.isnan(added), lowest, added)
        return np.vstack([old, added])

    again = laid_out(later.values)[: len(known)]
    revised = np.isfinite(again) & ~np.isclose(again, panel.values, rtol=1e-6, atol=0)
    if (revised := revised & has_data(panel).any(axis=0)).any():
        row, column = np.argwhere(revised)[0]
        raise ValueError(
            f"The new rows change {revised.sum()} earlier values, such as that of {panel.sites[column]} at "
            f"{panel.times[row]}. Give only the rows after {panel.times[-1]}, or fit again."
        )
    categories = {}
    for name, (codes, levels) in panel.categories.items():
        own = later.categories.get(name, Category(np.full(later.values.shape, np.nan), ()))
        levels += tuple(level for level in own.levels if level not in levels)
        recoded = np.array([*map(levels.index, own.levels), np.nan])[np.nan_to_num(own.codes, nan=-1).astype(int)]
        categories[name] = Category(joined(codes, recoded, True), levels)
    limits = np.full(panel.values.shape, np.nan) if panel.limits is None else panel.limits
    return replace(
        panel,
        values=joined(panel.values, later.values),
        times=panel.times.append(times),
        covariates={name: joined(old, later.covariates.get(name), True) for name, old in panel.covariates.items()},
        limits=None if panel.limits is None and later.limits is None else joined(limits, later.limits),
        categories=categories,
    )
