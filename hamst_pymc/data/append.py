"""Adding later rows to a panel."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Category, Panel, has_data, sides
from hamst_pymc.data.readers.later import columns_at, columns_named
from hamst_pymc.data.readers.layout import extended
from hamst_pymc.runtime.types import Array

_MOVED = 0.02  # of the network's width


class NoNewValues(ValueError):
    """The new rows add nothing to a panel."""


def _columns(panel: Panel, later: Panel) -> NDArray[np.intp]:
    """Return the column of ``panel`` for each site of ``later``, or -1 for an unknown site without values."""
    unnamed = later.reading is not None and later.reading.columns["site"] == []
    columns = columns_at(panel, later.coords) if unnamed else columns_named(panel, later.sites)
    if (unknown := (columns < 0) & has_data(later).any(axis=0)).any():
        which = f"at {later.coords[unknown][0].tolist()}" if unnamed else listed(later.sites[unknown], 5)
        raise ValueError(f"The fit has no site {which}. Leave those rows out, or fit again with them.")
    offsets = later.coords - panel.coords[columns]
    shifts = np.abs((offsets + 180) % 360 - 180 if panel.geographic else offsets).max(axis=1)
    if (moved := (columns >= 0) & (shifts > _MOVED * np.ptp(panel.coords, axis=0).max())).any():
        raise ValueError(f"Site {listed(later.sites[moved][:1])} is not where it was in the fit. Check its position.")
    if pd.Index(columns[columns >= 0]).has_duplicates:
        raise ValueError(f"Two of the sites {listed(later.sites, 5)} match one of the fit's. Name them as it does.")
    return columns


def _rows(panel: Panel, later: Panel) -> tuple[pd.Index, NDArray[np.intp]]:
    """Return the times to add, and the joined panel's row for each time of ``later``, or -1."""
    if (later.times.dtype.kind == "M") != (panel.times.dtype.kind == "M"):
        raise ValueError(f"The time {later.times[0]} is not like the fit's. Write it as {panel.times[-1]} is written.")
    calendar = panel.calendar
    known, given = calendar.positions(panel.times), calendar.positions(later.times)
    if calendar.regular and (np.any(given != np.round(given)) or np.any(np.diff(given) == 0)):
        raise ValueError(
            f"The new times are not on the fit's grid, which has {calendar.describe()}. Put them on it with freq=."
        )
    if calendar.regular and given[-1] - known[-1] > 100 * len(known):
        raise ValueError(f"{later.times[-1]} is very long after the fit's last time, {panel.times[-1]}. Check it.")
    after = (given > known[-1]) & (has_data(later).any(axis=1) | calendar.regular)
    new = np.arange(known[-1] + 1, given[-1] + 1) if calendar.regular else given[after]
    rows, times = pd.Index(np.append(known, new)).get_indexer(given), later.times[after]
    if len(new) > len(times):
        stamps = calendar.times(new).to_numpy().astype(np.result_type(panel.times.dtype, times.dtype))
        stamps[rows[after] - len(known)] = times
        times = pd.Index(stamps)
    return times, rows


def appended(panel: Panel, later: Panel) -> Panel:
    """Return ``panel`` with the values of ``later`` that come after it or fill its gaps. Others must repeat its own."""
    (times, rows), columns, n_old = _rows(panel, later), _columns(panel, later), len(panel.times)
    used, placed = np.ix_(rows >= 0, columns >= 0), np.ix_(rows[rows >= 0], columns[columns >= 0])

    def laid_out(values: Array | None) -> NDArray[np.float64]:
        grid = np.full((n_old + len(times), len(panel.sites)), np.nan)
        if values is not None:
            grid[placed] = values[used]
        return grid

    values, limits, had = laid_out(later.values), laid_out(later.limits), has_data(panel)
    revised = np.isfinite(values[:n_old]) & had & ~np.isclose(values[:n_old], panel.values, rtol=1e-6, atol=0)
    if revised.any():
        row, column = np.argwhere(revised)[0]
        raise ValueError(
            f"The new rows change {revised.sum()} earlier values, such as that of {panel.sites[column]} at "
            f"{panel.times[row]}. Give only the rows after {panel.times[-1]}, or fit again."
        )
    # A site that had no values at all was perhaps hidden, and stays so up to the fit's end.
    is_new = np.vstack([~had & had.any(axis=0), np.ones((len(times), len(panel.sites)), dtype=bool)])
    if not (is_new & np.isfinite(np.fmax(values, limits))).any():
        raise NoNewValues(
            f"The new rows have no value after the fit's last time, {panel.times[-1]}, and none in its gaps. "
            + " ".join([*(note for note in later.notes if "min_coverage" in note), "Check the file."])
        )

    def joined(old: Array, new: Array, fill_holes: bool = False) -> NDArray[np.float64]:
        grid = np.vstack([old, new[n_old:]])
        grid = np.where(is_new & np.isfinite(new), new, grid)
        return np.where(np.isnan(grid), _extension(old, grid), grid) if fill_holes else grid

    categories = {}
    for name, (codes, levels) in panel.categories.items():
        own = later.categories.get(name, Category(np.full(later.values.shape, np.nan), ()))
        levels += tuple(level for level in own.levels if level not in levels)
        recoded = np.array([*map(levels.index, own.levels), np.nan])[np.nan_to_num(own.codes, nan=-1).astype(int)]
        categories[name] = Category(joined(codes, laid_out(recoded), True), levels)
    limits = joined(np.full(had.shape, np.nan) if panel.limits is None else panel.limits, limits)
    above = joined(np.minimum(sides(panel), 0.0), laid_out(sides(later))) < 0
    return replace(
        panel,
        values=joined(panel.values, values),
        times=panel.times.append(times),
        covariates={
            key: joined(old, laid_out(later.covariates.get(key)), True) for key, old in panel.covariates.items()
        },
        limits=limits if np.isfinite(limits).any() else None,
        categories=categories,
        above=above if above.any() else None,
        totals={key: joined(old, laid_out(later.totals.get(key))) for key, old in panel.totals.items()},
    )


def _extension(old: Array, grid: Array) -> Array:
    """Return what fills a covariate's holes. One that was constant at each site stays so where it is not given."""
    lowest = np.fmin.reduce(old)
    return extended(grid) if np.any(np.fmax.reduce(old) > lowest) else lowest
