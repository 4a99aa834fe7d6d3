"""Station and gridded xarray data as a long table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.places import position_columns
from hamst_pymc.data.tables import find_column


def is_netcdf(path: Path) -> bool:
    """Recognise NetCDF by its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"\x89HDF")


def open_netcdf(path: Path) -> xr.Dataset:
    """Read a whole NetCDF file."""
    try:
        return xr.load_dataset(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF ({error}). Copy or export it again.") from error


def _value_name(data: xr.Dataset, time: Any, given: Any) -> Any:
    name = find_column(data.data_vars, "value", given)
    if name is not None:
        return name
    candidates = [
        name
        for name, variable in data.data_vars.items()
        if time in variable.dims and variable.ndim > 1 and not str(name).endswith(("bnds", "bounds"))
    ]
    if len(candidates) != 1:
        raise ValueError(f"Say which variable to model with value=, one of {', '.join(map(str, data.data_vars))}.")
    return candidates[0]


def long_table(source: xr.DataArray | xr.Dataset, given: Mapping[str, Any]) -> tuple[pd.DataFrame, str, str]:
    """Return a table with standard column names, and the values' name and units.

    Grid cells that never have a value, such as land, are left out.
    """
    data = source.to_dataset(name=source.name or "value") if isinstance(source, xr.DataArray) else source
    time = find_column([*data.dims, *(set(data.coords) - set(data.dims))], "time", given.get("time"))
    found = position_columns(data.variables, given)
    if time is None or found is None or data[time].ndim != 1:
        raise ValueError(
            f"Found no time or no positions among {', '.join(map(str, data.variables))}. "
            "Name them with time=, and lon= and lat= (or x= and y=)."
        )
    first, second, geographic = found
    name = _value_name(data, data[time].dims[0], given.get("value"))
    space = list(dict.fromkeys([*data[second].dims, *data[first].dims]))
    dims = list(dict.fromkeys([*data[time].dims, *space]))
    for extra in set(data[name].dims) - set(dims):
        if data.sizes[extra] > 1:
            raise ValueError(f"{name!r} also varies along {extra!r}. Select one level with .isel({extra}=0).")
        data = data.isel({extra: 0}, drop=True)
    values = data[name].transpose(*dims)
    n_times = values.shape[0]
    kept = np.ones(values[0].size, bool) if len(space) == 1 else values.notnull().any(dims[0]).to_numpy().ravel()

    def column(variable: xr.DataArray) -> Any:
        spread = variable.variable.set_dims(dict(values.sizes)).transpose(*dims)
        return spread.to_numpy().reshape(n_times, -1)[:, kept].ravel()

    site = find_column(data.variables, "site", given.get("site"))
    if site is None and len(space) == 1 and space[0] in data.coords and space[0] not in (first, second):
        site = space[0]
    names: Any = np.tile(np.flatnonzero(kept), n_times) if site is None else column(data[site])
    table = {"site": np.char.decode(names) if names.dtype.kind == "S" else names, "time": column(data[time])}
    table |= dict(
        zip(("lon", "lat") if geographic else ("x", "y"), map(column, (data[first], data[second])), strict=True)
    )
    table["value"] = column(values)
    for other in data.variables:
        variable = data[other]
        usable = variable.ndim and set(variable.dims) <= set(dims) and variable.dtype.kind in "iuf"
        if usable and other not in (name, time, first, second, site, *dims, *table):
            table[str(other)] = column(variable)
    return pd.DataFrame(table), str(values.attrs.get("long_name", name)), str(values.attrs.get("units", ""))
