"""Opening NetCDF files, and their conventions: calendars, ragged stations and ERA5's two versions."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import Notes
from hamst_pymc.runtime.memory import require_memory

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


def _by_months(variable: xr.Variable, unit: str, origin: str) -> Any:
    """Count calendar months, which have no fixed length. A fraction marks a place within its month."""
    year, month = (int(part) for part in (*re.findall(r"\d+", origin), 1)[:2])
    counts = variable.to_numpy().astype(float)
    months = 12 * (year - 1970) + month - 1 + np.floor(counts * (12 if unit == "year" else 1) + 1e-3)
    return months.astype("int64").astype("datetime64[M]")


def _from_model_calendar(dates: Any, notes: Notes) -> Any:
    """Return the same dates in the ordinary calendar or, if it lacks some of them, counts of days."""
    flat = dates.ravel()
    parts = {
        part: [getattr(date, part) for date in flat] for part in ("year", "month", "day", "hour", "minute", "second")
    }
    ordinary = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    daily = flat[0].calendar == "360_day" and len(set(zip(parts["year"], parts["month"], strict=True))) < len(set(flat))
    if not daily and ordinary.dt.year.between(1678, 2261).all():
        notes.add(f"Dates of the calendar {flat[0].calendar!r} were kept as they are named.")
        return ordinary.to_numpy().reshape(dates.shape)
    notes.add(
        f"The calendar {flat[0].calendar!r} has no ordinary dates here, so times are days since {flat.min()}.", True
    )
    return np.array([(date - flat.min()).total_seconds() / 86400 for date in flat]).reshape(dates.shape)


def decoded_times(variable: xr.Variable, name: Any, notes: Notes) -> xr.Variable:
    """Return dates for times in units such as "days since 2000-01-01" or in a model's calendar."""
    since = re.match(r"\s*([a-z]+?)s?\s+since\s+(.+)", str(variable.attrs.get("units")), re.I)
    if since and variable.dtype.kind in "iuf":
        if since[1].lower() in ("month", "year"):
            return xr.Variable(variable.dims, _by_months(variable, since[1].lower(), since[2]).astype("datetime64[s]"))
        ordinary = variable.attrs.get("calendar", "standard").lower() in (
            "standard",
            "gregorian",
            "proleptic_gregorian",
        )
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
        return xr.Variable(variable.dims, _from_model_calendar(variable.to_numpy(), notes))
    return variable


def unragged(data: xr.Dataset) -> xr.Dataset:
    """Give each observation of a CF ragged array its station's variables."""
    for name, variable in data.variables.items():
        if sample := variable.attrs.get("sample_dimension"):
            station, index = variable.dims[0], np.repeat(np.arange(variable.size), variable.to_numpy().astype(int))
            data = data.isel({sample: slice(len(index))})
        elif station := variable.attrs.get("instance_dimension"):
            sample, index = variable.dims[0], variable.to_numpy().astype(int)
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
