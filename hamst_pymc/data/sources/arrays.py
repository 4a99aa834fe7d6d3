"""Station and gridded xarray data as a long table."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.readers.names import find_column, only_one
from hamst_pymc.data.readers.sites import position_columns
from hamst_pymc.data.reading import Reading
from hamst_pymc.data.sources.netcdf import (
    MODEL_DAYS,
    decoded_times,
    grid_mapping,
    merged_versions,
    period_starts,
    unragged,
    unrotated,
    within_valid_range,
)
from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Label

LIMITS = "limit"  # the attribute that names the variable of a value's detection limits
ABOVE = "above_limit"  # and that of the cells which lie above theirs


def _one(names: Any) -> Any:
    return names[0] if isinstance(names, list) and len(names) == 1 else names


def _without_bounds(data: xr.Dataset, names: Any) -> list[Label]:
    """Leave out the variables that hold the bounds of another's cells."""
    stated = {(variable.encoding | variable.attrs).get("bounds") for variable in data.variables.values()}
    return [name for name in names if name not in stated and not str(name).endswith(("bnds", "bounds"))]


def _marked(data: xr.Dataset, attribute: str, pattern: str) -> list[Label]:
    found = (name for name, own in data.variables.items() if re.fullmatch(pattern, str(own.attrs.get(attribute))))
    return _without_bounds(data, found)


def _time_name(data: xr.Dataset, given: Any) -> Any:
    varying = [name for name in _without_bounds(data, data.variables) if data[name].ndim]
    if given is not None:
        return find_column([*varying, *(set(data.dims) - set(varying))], "time", given)
    dated = [n for n in varying if data[n].dtype.kind == "M" or " since " in str(data[n].attrs.get("units"))]
    named = find_column(
        [*data.dims, *(name for name in varying if name in data.coords and name not in data.dims)], "time"
    )
    if named is not None and (named in dated or not dated or data[named].dtype.kind == "O"):
        return named
    return (
        find_column(dated, "time")
        or only_one([name for name in dated if name in data.dims] or dated, "time")
        or find_column(varying, "time")
    )


def position_names(data: xr.Dataset, given: Mapping[str, Any]) -> tuple[Any, Any, bool] | None:
    """Return the two variables of coordinates and whether they are degrees, or None."""
    found = position_columns(data.variables, given)
    lon = _marked(data, "standard_name", "longitude") or _marked(data, "units", "degrees?_?(east|E)")
    lat = _marked(data, "standard_name", "latitude") or _marked(data, "units", "degrees?_?(north|N)")
    if len(lon) == len(lat) == 1 and given.get("x") is None and found in (None, (lon[0], lat[0], False)):
        return lon[0], lat[0], True
    return found


def _value_name(data: xr.Dataset, dims: list[Label], used: list[Label], given: Any) -> Any:
    name = find_column(data.data_vars, "value", given)
    if name is not None:
        return name
    numeric = [name for name in _without_bounds(data, data.data_vars) if data[name].dtype.kind in "iuf"]
    over_time = [name for name in numeric if dims[0] in data[name].dims and name not in used]
    candidates = [name for name in over_time if data[name].ndim >= min(len(dims), 2)]
    if len(candidates) != 1:
        names = candidates or list(data.data_vars) or ["name"]
        raise ValueError(f"Say which variable to model, as with value={names[0]!r}. There are {listed(names)}.")
    return candidates[0]


def _selected(data: xr.Dataset, name: Label, dims: list[Label], where: dict[Any, Any]) -> xr.Dataset:
    """Take one level along every other dimension, removing from ``where`` the entries that choose them."""
    for extra in (dim for dim in data[name].dims if dim not in dims):
        levels, index = data[extra].to_numpy(), 0
        if extra in where:
            wanted = where.pop(extra)
            same = levels.astype(str) == str(wanted)
            if levels.dtype.kind in "iuf":
                same |= np.isclose(levels, pd.to_numeric(str(wanted), errors="coerce"))
            if not same.any():
                raise ValueError(f"{extra!r} has no level {wanted!r}. It has {listed(levels)}.")
            index = int(same.argmax())
        elif len(levels) > 1:
            raise ValueError(
                f"{name!r} also varies along {extra!r}. "
                f"Choose one level, as with where={{{extra!r}: {listed(levels[:1])}}}."
            )
        data = data.isel({extra: index}, drop=True)
    return data


def crs_of(data: xr.Dataset) -> dict[str, str]:
    """Return any stated coordinate system, as an entry for a table's ``attrs``."""
    about = grid_mapping(data)
    try:
        return {"crs": pyproj.CRS.from_cf(dict(about)).to_wkt()} if about else {}
    except (pyproj.exceptions.CRSError, KeyError) as error:
        warn(f"The grid mapping is not understood ({error}), so positions are taken as they are. Give it a crs_wkt.")
        return {}


def _as_category(cells: Any, about: Mapping[Any, Any]) -> Any:
    """Give CF's flags their meanings."""
    codes, meanings = np.ravel(about.get("flag_values", ())), str(about.get("flag_meanings", "")).split()
    if not meanings or len(codes) != len(meanings):
        return cells
    return pd.Categorical(pd.Series(cells).map(dict(zip(codes.tolist(), meanings, strict=True))))


def with_counted_days(table: pd.DataFrame, reading: Reading, notes: Notes) -> tuple[pd.DataFrame, Reading]:
    """Count the days of a model's own calendar from the first of all the files, or from the record's."""
    if (calendar := table.attrs.get("model_calendar")) is None:
        return table, reading
    if reading.day_zero is None:
        reading = replace(reading, day_zero=float(table["time"].min()))
        first = cftime.num2date(table["time"].min(), MODEL_DAYS, calendar)
        notes.add(f"The calendar {calendar!r} has no ordinary dates here, so times are days since {first}.", True)
    return table.assign(time=(table["time"] - reading.day_zero).round(8)), reading


def long_table(data: xr.Dataset, reading: Reading, where: dict[Any, Any], notes: Notes) -> pd.DataFrame:
    """Return a table with standard column names, with the values' name and units in its ``attrs``.

    Grid cells that never have a value, such as land, are left out.
    """
    given, data = reading.columns, unragged(data if "expver" in where else merged_versions(data, notes))
    data = data if given["lon"] in data.variables or given["x"] in data.variables else unrotated(data)
    time, found = _time_name(data, _one(given.get("time"))), position_names(data, given)
    if time is None or found is None:
        remedy = (
            "time. Name it with time=" if time is None else "positions. Name them with lon= and lat= (or x= and y=)"
        )
        raise ValueError(f"Among {listed(data.variables)}, found no {remedy}.")
    first, second, geographic = found
    space = list(dict.fromkeys([*data[second].dims, *data[first].dims]))
    dims = list(dict.fromkeys([*sorted(data[time].dims, key=space.__contains__), *space]))
    name = _value_name(data, dims, [time, first, second], given.get("value"))
    if not set(dims) <= set(data[name].dims):
        raise ValueError(
            f"{name!r} does not vary over {listed(dims)}, the time and the sites. Choose another with value=."
        )
    data = _selected(data, name, dims, where)
    others = [other for other in data.data_vars if set(data[other].dims) <= set(dims) and other not in (time, *found)]
    data = data.assign({other: within_valid_range(data[other], reading, notes) for other in others})
    values = data[name].transpose(*dims)
    n_times = values.shape[0]
    kept = np.ones(values[0].size, bool) if len(space) < 2 else values.notnull().any(dims[0]).to_numpy().ravel()

    def column(variable: xr.Variable) -> Any:
        cells = variable.set_dims(dict(values.sizes)).transpose(*dims).to_numpy().reshape(n_times, -1)[:, kept].ravel()
        return np.char.decode(cells, errors="replace") if cells.dtype.kind == "S" else cells

    roles = _marked(data, "cf_role", "timeseries_id") if given.get("site") is None else []
    fitting = [other for other in data.variables if set(data[other].dims) <= set(dims)]
    site = roles[0] if roles else find_column(fitting, "site", _one(given.get("site")))
    if site is None and len(space) == 1 and len(dims) > 1 and space[0] in data.coords.keys() - {first, second}:
        site = space[0]
    stamps = decoded_times(period_starts(data, time), time, notes, reading.day_zero is not None)
    table = {"time": column(stamps)}
    if site is not None or len(dims) > 1:
        table["site"] = np.tile(np.flatnonzero(kept), n_times) if site is None else column(data[site].variable)
    axes = ("lon", "lat") if geographic else ("x", "y")
    table |= {axis: column(data[own].variable) for axis, own in zip(axes, (first, second), strict=True)}
    table["value"], limits, above = column(values.variable), values.attrs.get(LIMITS), values.attrs.get(ABOVE)
    if limits in data.variables:
        below = column(data[limits].variable)
        marks = np.where(column(data[above].variable) > 0, ">", "<") if above in data.variables else "<"
        table["value"] = np.where(np.isnan(below), table["value"].astype(object), np.char.add(marks, below.astype(str)))
    for other in fitting:
        usable = data[other].ndim and (
            data[other].dtype.kind in "iuf" or (other in data.data_vars and data[other].dtype.kind in "UO")
        )
        if (usable or other in where) and other not in (name, time, first, second, site, limits, above, *dims, *table):
            table[str(other)] = _as_category(column(data[other].variable), data[other].attrs)
    frame = pd.DataFrame(table).dropna(subset="time").reset_index(drop=True)
    sources = {"site": site, "time": time, axes[0]: first, axes[1]: second, "value": name}
    encoded, bounded = data[time].encoding | data[time].attrs, "bounds" in data[time].encoding | data[time].attrs
    frame.attrs = {
        **crs_of(data),
        "columns": dict.fromkeys(given) | sources | {"site": [site] * (site is not None), "time": [time]},
        "utc": " since " in str(encoded.get("units")) or encoded.get("timezone") == "UTC",
        "model_calendar": stamps.attrs.get("model_calendar"),
        "marks": () if bounded else (f"variable:{name}", f"step:{values.attrs.get('GRIB_stepType')}"),
        "name": str(values.attrs.get("long_name", name)),
        "units": {"value": str(values.attrs.get("units", ""))},
        "roles": {role: "the positions" if source is None else repr(source) for role, source in sources.items()},
    }
    return frame
