"""The covariates that a user gives for the cells to predict, matched by label wherever they have labels."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.cells import numeric_share
from hamst_pymc.data.readers.later import Labelled, columns_at, columns_named, covariate_values, labelled
from hamst_pymc.data.readers.sites import position_columns, read_places
from hamst_pymc.model.mean.covariates import (
    as_codes,
    at_positions,
    changes_over_time,
    covariate,
    is_derived,
    with_summed_size,
)
from hamst_pymc.model.mean.factors import Lagged
from hamst_pymc.model.options import Options
from hamst_pymc.prediction.grid import opened_grid
from hamst_pymc.runtime.types import Array


def _as_numbers(panel: Panel, options: Options, name: str, cells: Any) -> Array:
    if name in panel.categories:
        is_group = not any(name in factor.names for factor in options.terms.factors) and name in options.terms.names
        return as_codes(cells, name, panel.categories[name].levels, is_group)
    return covariate_values(panel, name, cells) if name in panel.covariates else np.asarray(cells, dtype=float)


def laid_out(panel: Panel, options: Options, given: Labelled, name: str, cells: Panel, columns: Array | None) -> Array:
    """Spread a column over the ``cells`` (time, site); without times or without sites it holds for all."""
    numbers = _as_numbers(panel, options, name, given.table[name])
    grid = np.full(cells.values.shape, np.nan)
    rows = None
    if given.times is not None:
        if (given.times.dtype.kind == "M") != (panel.times.dtype.kind == "M"):
            raise ValueError(f"The time {given.times[0]} is not like the panel's. Write it as {panel.times[-1]} is.")
        rows = pd.Index(panel.calendar.positions(cells.times)).get_indexer(panel.calendar.positions(given.times))
    keys = pd.DataFrame({"row": 0 if rows is None else rows, "column": 0 if columns is None else columns, "v": numbers})
    keys = keys[(keys["row"] >= 0) & (keys["column"] >= 0)]
    is_summed = name == options.size and given.reading.aggregate == "sum" and options.revision >= 4
    if is_summed and columns is not None:
        keys = keys.groupby(["row", "column"], as_index=False).sum(min_count=1)
    elif given.reading.aggregate is not None and rows is not None and columns is not None:
        keys = keys.groupby(["row", "column"], as_index=False).agg("first" if name in panel.categories else "mean")
    elif given.reading.freq is not None and rows is not None and name not in panel.categories:
        keys = keys.groupby(["row", "column"], as_index=False).mean()
    keys = keys.drop_duplicates()
    if keys.duplicated(["row", "column"]).any():
        raise ValueError(f"Covariate {name!r} has two values for one site and time. Give each row its site and time.")
    where = tuple(slice(None) if own is None else keys[key] for key, own in (("row", rows), ("column", columns)))
    grid[where] = keys["v"].to_numpy()[:, None] if columns is None else keys["v"].to_numpy()
    return grid


def _columns(panel: Panel, given: Labelled) -> Array | None:
    """Return the panel's column for each row: by name, or else by position; None if the rows have neither."""
    if given.sites is not None:
        return columns_named(panel, given.sites)
    if position_columns(given.table.columns, given.reading.columns) is None:
        return None
    places = read_places(given.table, given.reading.columns, given.reading.decimal)
    return columns_at(panel, places.coords)[places.of_row] if len(places.names) > 1 else None


def _array_as_table(data: xr.Dataset) -> pd.DataFrame:
    table = data.to_dataframe().reset_index().drop(columns=[dim for dim in data.dims if dim not in data.coords])
    table.attrs["utc"] = True
    return table


def _axis_role(panel: Panel, labels: pd.Index) -> str | None:
    """Say whether an axis is labelled by "site" or by "time"; None if pandas has only numbered it."""
    if labels.dtype.kind != "M" and (columns_named(panel, labels) >= 0).any() and labels.name != "time":
        counted = isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.name is None
        return None if counted else "site"
    if labels.dtype.kind in "iuf" and labels.name != "time":
        is_time = panel.times.dtype.kind != "M" and labels.min() >= panel.times[0] and labels.max() > panel.times[-1]
        return "time" if is_time else None
    return "time"


def _entry_as_table(panel: Panel, name: str, entry: Any, cells: Panel) -> pd.DataFrame | None:
    """Return a labelled entry of a dict as a long table, or None if it has no labels."""
    if isinstance(entry, xr.DataArray):
        for dim in {"time", "site"} & set(entry.dims) - set(entry.coords):
            entry = entry.assign_coords({dim: cells.times if dim == "time" else cells.sites})
        return _array_as_table(entry.to_dataset(name=name)) if entry.coords else None
    entry = pd.Series(entry) if isinstance(entry, Mapping) else entry
    if not isinstance(entry, pd.Series | pd.DataFrame):
        return None
    if isinstance(entry.index, pd.MultiIndex) or name in getattr(entry, "columns", ()):
        return entry.rename(name).reset_index() if isinstance(entry, pd.Series) else entry
    roles = [_axis_role(panel, labels) for labels in entry.axes]
    if len(roles) == 2 and roles[0] == roles[1] is not None:  # numbers may name both, and then rows are times
        roles = ["time", "site"] if roles[0] == "site" else roles
        if roles[1] == "time":
            raise ValueError(f"No row or column of covariate {name!r} is named after a site. Use fit.panel.sites.")
    if not any(roles):
        return None
    for axis in (axis for axis, role in enumerate(roles) if role is None):
        roles[axis] = "site" if "time" in roles else "time"
        own = cells.sites if roles[axis] == "site" else cells.times
        if entry.shape[axis] != len(own):
            raise ValueError(f"Covariate {name!r} has shape {entry.shape}. Label both its times and its sites.")
        entry = entry.set_axis(own.tz_localize("UTC") if _is_in_utc(panel, own) else own, axis=axis)
    return pd.DataFrame({name: entry.to_numpy().ravel()}, pd.MultiIndex.from_product(entry.axes, names=roles))


def _is_in_utc(panel: Panel, labels: pd.Index) -> bool:
    return labels.dtype.kind == "M" and panel.reading is not None and panel.reading.clock == "utc"


def refuse_unknown_names(panel: Panel, options: Options, names: Iterable[Any], strictly: bool = False) -> None:
    """Raise if a later input has one of ``names`` that the fit does not know, and that could be a misspelling.

    A table may have columns to spare, as long as they cannot stand for one that it lacks. A dict is taken ``strictly``.
    """
    names = list(map(str, names))
    known = {*panel.covariates, *panel.categories, *options.variables}
    lacking = [name for name in options.variables if name not in names and not is_derived(panel, name)]
    for name in (name for name in names if name not in known):
        near = difflib.get_close_matches(name.casefold(), [own.casefold() for own in lacking], 1)
        if strictly or near or options.size in lacking:
            takes = listed(own for own in options.variables if not is_derived(panel, own)) or "no covariates"
            raise ValueError(f"The fit knows no {name!r}; it takes {takes}. Correct that name, or leave it out.")


def _whole_table(panel: Panel, options: Options, given: Any) -> Labelled:
    """Read a table of covariates, and check its columns' names."""
    rows = labelled(panel, given, True)
    roles = [*(rows.reading.columns["site"] or ()), *rows.reading.columns["time"], *rows.reading.columns.values()]
    roles += [*(position_columns(rows.table.columns, rows.reading.columns) or ()), "value", *rows.reading.where]
    others = [name for name in rows.table if name not in roles and numeric_share(rows.table[name]) > 0.5]
    refuse_unknown_names(panel, options, [*others, *(name for name in rows.table if name in options.variables)])
    return rows


def _on_own_sites(panel: Panel, options: Options, rows: Labelled, name: str, cells: Panel) -> Array:
    """Lay a column out over the panel's sites. A hole beside a site that the fit lacks is likely a misspelling."""
    columns = _columns(panel, rows)
    values = laid_out(panel, options, rows, name, cells, columns)
    if rows.sites is not None and columns is not None and (columns < 0).any() and np.isnan(values).all(axis=0).any():
        raise ValueError(
            f"The fit has no site {listed(rows.sites[columns < 0][:1])}, and covariate {name!r} is missing at "
            f"{listed(panel.sites[np.isnan(values).all(axis=0)], 5)}. Use names from fit.panel.sites."
        )
    return values


def future_covariates(panel: Panel, options: Options, cells: Panel, given: Any) -> dict[str, Array]:
    """Return the model's covariates (time, site) of ``cells``, which are the panel's sites at other times."""
    data = with_summed_size(given, options).to_xarray() if isinstance(given, Panel) else opened_grid(given)
    given = given if data is None else _array_as_table(data)
    whole = None if given is None or isinstance(given, Mapping) else _whole_table(panel, options, given)
    if isinstance(given, Mapping):
        refuse_unknown_names(panel, options, given, strictly=True)
    covariates = dict[str, Array]()
    for name in options.cell_variables:
        if isinstance(name, Lagged):
            covariates[name] = _lagged_values(panel, options, cells, given, whole, name)
        elif (values := _values(panel, options, cells, given, whole, name)) is not None:
            covariates[name] = values
    return covariates


def at_other_times(cells: Panel, positions: Array) -> Panel:
    """Return the sites of some ``cells`` at other ``positions`` (time,) on the calendar."""
    empty = np.broadcast_to(np.nan, (len(positions), len(cells.sites)))
    return replace(cells, times=cells.calendar.times(positions), values=empty, covariates={}, categories={})


def _lagged_values(
    panel: Panel, options: Options, cells: Panel, given: Any, whole: Labelled | None, name: Lagged
) -> Array:
    """Take a lagged covariate (time, site) from the fitted rows where they have it, and from what was ``given``."""
    fitted = panel.calendar.positions(panel.times)
    asked = panel.calendar.positions(cells.times)
    wanted = asked - name.steps
    values = at_positions(covariate(panel, name.source), fitted, wanted)
    later = wanted > fitted[-1]
    if later.any():
        # An array without labels is over the times that were asked for.
        source = cells if np.isin(wanted[later], asked).all() else at_other_times(cells, wanted[later])
        own = _values(panel, options, source, given, whole, name.source)
        own = covariate(source, name.source) if own is None else own
        values[later] = at_positions(own, panel.calendar.positions(source.times), wanted[later])
    return values


def _values(
    panel: Panel, options: Options, cells: Panel, given: Any, whole: Labelled | None, name: str
) -> Array | None:
    """Return one covariate (time, site) of the ``cells``, or None if it follows from their positions or times."""
    entry = given.get(name) if isinstance(given, Mapping) else None
    rows = whole
    if entry is None and is_derived(panel, name):
        return None
    if entry is not None and (table := _entry_as_table(panel, name, entry, cells)) is not None:
        rows = labelled(panel, table)
    if rows is not None and name in rows.table and not is_derived(panel, name):
        return _on_own_sites(panel, options, rows, name, cells)
    if entry is not None:
        values = _as_numbers(panel, options, name, entry)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape not in ((), (len(cells.times), 1), cells.values.shape):
            raise ValueError(f"Covariate {name!r} has shape {values.shape}. Give (time,) or {cells.values.shape}.")
        return np.broadcast_to(values, cells.values.shape)
    if not changes_over_time(panel, name):
        return np.broadcast_to(np.fmax.reduce(covariate(panel, name)), cells.values.shape)
    if cells.times.isin(panel.times).all():
        return covariate(panel, name)[panel.times.get_indexer(cells.times)]
    raise ValueError(
        f"Covariate {name!r} changes over time and has no future values. Pass covariates= as a table "
        f"with columns site, time and {name}, or as a dict of arrays (time, site)."
    )
