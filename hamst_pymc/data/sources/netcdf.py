"""Opening NetCDF files, and their conventions: calendars, bounds, valid ranges, rotated poles and ragged stations."""

import io
import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.readers.cells import numeric_codes
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.types import Label

MODEL_DAYS = "days since 1900-01-01"  # the same in every file
_ORDINARY_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_COPIES = 12  # of each value, while it becomes a row of a table


def open_netcdf(name: str, raw: bytes) -> xr.Dataset:
    """Read a whole NetCDF file, with its times left as numbers."""
    engine = "scipy" if raw.startswith(b"CDF") else "h5netcdf"
    try:
        with xr.open_dataset(io.BytesIO(raw), engine=engine, decode_times=False, decode_timedelta=False) as data:
            largest = max((variable.size for variable in data.variables.values()), default=0)
            require_memory(data.nbytes / 8 + _COPIES * largest, name, "Open it with xarray, and pass a part of it.")
            return data.load()
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"{name} cannot be read as NetCDF ({error}). Copy or export it again.") from error


def merged_variables(files: list[Any]) -> xr.Dataset | None:
    """Join files that hold different variables on the same axes, as one download of ERA5 does; None if they do not."""
    if len(files) < 2 or not all(isinstance(file, xr.Dataset) for file in files):
        return None
    names = [name for file in files for name, variable in file.data_vars.items() if variable.ndim > 2]
    axes = [{dim: file[dim].attrs.get("units") for dim in file.indexes} for file in files]
    if not names or len(set(names)) < len(names) or any(own != axes[0] for own in axes):
        return None
    return xr.merge(files, join="outer", compat="override", combine_attrs="override")


def within_valid_range(variable: xr.DataArray, reading: Reading, notes: Notes) -> xr.DataArray:
    """Make the values outside a stated valid range missing. Such a range is in packed units, if it has their type."""
    about, packing = variable.attrs, variable.encoding
    ends = list(np.ravel(about.get("valid_range", [about.get("valid_min"), about.get("valid_max")])))
    if not reading.checks_codes or variable.dtype.kind not in "iuf" or len(ends) != 2 or ends == [None, None]:
        return variable
    is_packed = np.dtype(packing.get("dtype", float)).kind == "f" or not any(isinstance(e, np.floating) for e in ends)
    scale, offset = (packing.get("scale_factor", 1), packing.get("add_offset", 0)) if is_packed else (1, 0)
    low, high = (far if end is None else float(end) for end, far in zip(ends, (-np.inf, np.inf), strict=True))
    values = variable.to_numpy().astype(float)
    packed, slack = (values - offset) / scale, 0.25 if scale != 1 else 0.0
    outside = ((packed < low - slack) | (packed > high + slack)) & ~numeric_codes(values, reading.keep_values)
    if outside.sum() > 0.9 * np.isfinite(values).sum():
        notes.add(f"The valid range of {variable.name!r} excludes nearly all its values, so it was ignored.", True)
    elif outside.any():
        notes.add(
            f"{outside.sum()} values of {variable.name!r} are outside its valid range, so missing; see keep_values=."
        )
        return variable.copy(data=np.where(outside, np.nan, values))
    return variable


def grid_mapping(data: xr.Dataset) -> Mapping[Any, Any]:
    """Return the attributes that describe the coordinate system, if there are any."""
    described = (
        v.attrs for v in data.variables.values() if v.attrs.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    )
    return next(described, {})


def unrotated(data: xr.Dataset) -> xr.Dataset:
    """Give a grid round a rotated pole its true longitudes and latitudes, unless it has them."""

    def named(*names: str) -> list[Label]:
        return [key for key, v in data.variables.items() if {key, v.attrs.get("standard_name")} & set(names)]

    pole, axes = grid_mapping(data), named("grid_longitude", "rlon")[:1] + named("grid_latitude", "rlat")[:1]
    if len(axes) < 2 or any(data[name].ndim > 1 for name in named("lon", "longitude")):
        return data
    if "grid_north_pole_latitude" not in pole:
        raise ValueError(
            f"{axes[0]!r} and {axes[1]!r} are on a rotated grid, but its pole is not given. "
            "Pass the whole Dataset, with its grid mapping, or name the true positions with lon= and lat=."
        )
    lat, lon = xr.broadcast(data[axes[1]], data[axes[0]])
    system = pyproj.CRS.from_cf({**pole, "grid_mapping_name": "rotated_latitude_longitude"})
    true = pyproj.Transformer.from_crs(system, system.source_crs, always_xy=True).transform(lon.values, lat.values)
    return data.assign_coords(lon=(lon.dims, true[0]), lat=(lon.dims, true[1]))


def period_starts(data: xr.Dataset, name: Label) -> xr.Variable:
    """Return the times, with the start of its bounds in place of a stamp that ends them."""
    time = data[name].variable
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    if bounds not in data.variables or data[bounds].shape != (*time.shape, 2):
        return time
    starts, ends = np.moveaxis(data[bounds].to_numpy(), -1, 0)
    return time.copy(data=starts) if np.array_equal(ends, time.to_numpy()) else time


def _by_months(variable: xr.Variable, unit: str, origin: str) -> Any:
    """Count calendar months, which have no fixed length. A fraction marks a place within its month."""
    year, month = (int(part) for part in (*re.findall(r"\d+", origin), 1)[:2])
    counts = variable.to_numpy().astype(float)
    months = 12 * (year - 1970) + month - 1 + np.floor(counts * (12 if unit == "year" else 1) + 1e-3)
    return months.astype("int64").astype("datetime64[M]")


def _from_model_calendar(variable: xr.Variable, counted: bool, notes: Notes) -> xr.Variable:
    """Return the same dates in the ordinary calendar or, if it lacks some or they are to be ``counted``, days."""
    flat = variable.to_numpy().ravel()
    parts = {
        part: [getattr(date, part) for date in flat] for part in ("year", "month", "day", "hour", "minute", "second")
    }
    ordinary = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    daily = flat[0].calendar == "360_day" and len(set(zip(parts["year"], parts["month"], strict=True))) < len(set(flat))
    if not (daily or counted) and ordinary.dt.year.between(1678, 2261).all():
        notes.add(f"Dates of the calendar {flat[0].calendar!r} were kept as they are named.")
        return xr.Variable(variable.dims, ordinary.to_numpy().reshape(variable.shape))
    days = cftime.date2num(flat, MODEL_DAYS, flat[0].calendar).astype(float).reshape(variable.shape)
    return xr.Variable(variable.dims, days, {"model_calendar": flat[0].calendar})


def decoded_times(variable: xr.Variable, name: Label, notes: Notes, counted: bool = False) -> xr.Variable:
    """Return dates for times in units such as "days since 2000-01-01" or in a model's calendar."""
    since = re.match(r"\s*([a-z]+?)s?\s+since\s+(.+)", str(variable.attrs.get("units")), re.I)
    if since and variable.dtype.kind in "iuf":
        if since[1].lower() in ("month", "year"):
            return xr.Variable(variable.dims, _by_months(variable, since[1].lower(), since[2]).astype("datetime64[s]"))
        ordinary = variable.attrs.get("calendar", "standard").lower() in _ORDINARY_CALENDARS
        for use_cftime in (False, True) if ordinary else (True,):
            try:
                variable = xr.coders.CFDatetimeCoder(use_cftime=use_cftime).decode(variable).load()
                break
            except (ValueError, OverflowError) as error:
                if use_cftime:
                    raise ValueError(
                        f"The units of {name!r}, {since[0]!r}, are not understood. Correct them."
                    ) from error
    if variable.dtype.kind == "O" and variable.size and hasattr(variable.to_numpy().flat[0], "calendar"):
        return _from_model_calendar(variable, counted, notes)
    return variable


def unragged(data: xr.Dataset) -> xr.Dataset:
    """Give each observation of a CF ragged array its station's variables."""
    for name, variable in data.variables.items():
        if sample := variable.attrs.get("sample_dimension"):
            station, index = variable.dims[0], np.repeat(np.arange(variable.size), np.nan_to_num(variable).astype(int))
            data = data.isel({sample: slice(len(index))})
        elif station := variable.attrs.get("instance_dimension"):
            sample, used = variable.dims[0], variable.to_numpy() >= 0  # a slot that is not yet used has a fill value
            data, index = data.isel({sample: used}), variable.to_numpy()[used].astype(int)
        else:
            continue
        if len(index) != data.sizes.get(sample) or index.max() >= data.sizes.get(station, 0):
            raise ValueError(f"{name!r} does not match the observations of this ragged array. Export the file again.")
        return data.drop_vars([name]).isel({station: xr.Variable((sample,), index)})
    return data


def merged_versions(data: xr.Dataset, notes: Notes) -> xr.Dataset:
    """Join ERA5's final and preliminary values, which lie in separate layers of ``expver``."""
    if data.sizes.get("expver", 1) == 1:
        return data
    merged, *others = (layer.squeeze("expver", drop=True) for _, layer in data.groupby("expver", squeeze=False))
    for layer in others:
        merged = merged.assign({name: merged[name].fillna(layer[name]) for name in merged.data_vars})
    notes.add("Merged the layers of 'expver', with the first preferred.")
    return merged
