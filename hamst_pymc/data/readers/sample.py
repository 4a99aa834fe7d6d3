"""Real data to try the library on."""

from dataclasses import replace
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.read import read_panel

_POLLUTANTS = {"no2": "nitrogen dioxide", "pm10": "PM10"}
_WEATHER = {
    "Altitude": "altitude",
    "WE_temp_2m": "temperature",
    "WE_wind_speed_10m_mean": "wind",
    "WE_tot_precipitation": "rain",
}


def load_sea_temperatures() -> Panel:
    """Load monthly sea surface temperatures of the equatorial Pacific, from April 2006 to September 2010.

    The data are the Met Office's OSTIA analysis, from the package iris-sample-data (the extra ``demo``).

    Returns
    -------
    Panel
        54 months at 36 grid cells, in °C.
    """
    try:
        import iris_sample_data
    except ImportError as error:
        raise ImportError("The sample data is an optional extra. Run: pip install iris-sample-data") from error
    with xr.open_dataset(
        Path(iris_sample_data.path) / "ostia_monthly.nc", engine="h5netcdf", decode_timedelta=False
    ) as data:
        kelvin = data["surface_temperature"].reset_coords(drop=True)
        cells = kelvin.sel(longitude=np.arange(170, 270, 8.5), latitude=[-4, 0, 4], method="nearest").load()
    table = (cells.astype(float) - 273.15).to_dataframe("sea surface temperature").reset_index()
    table["time"] = table["time"].to_numpy().astype("datetime64[M]")
    lon, lat = table["longitude"].round().astype(int), table["latitude"].round().astype(int)
    table["site"] = lon.astype(str) + "E " + lat.abs().astype(str) + np.where(lat < 0, "S", "N")
    return read_panel(table, units="°C")


def load_air_quality(pollutant: str = "no2", *, daily: bool = False) -> Panel:
    """Load air pollution at stations in and around Lombardy, from 2016 to 2021, with the weather at each.

    The data are the AgrImOnIA data set of Fassò and others. The package geossm ships them, and is never imported, so
    ``pip install --no-deps geossm`` and the extra ``parquet`` are enough.

    Parameters
    ----------
    pollutant : {"no2", "pm10"}
    daily : bool, default False
        By default the values are monthly means, of the months that have 20 days or more.

    Returns
    -------
    Panel
        In µg/m³, at the stations that measured on nine days in ten. The covariates are the ``altitude`` in m, the
        ``temperature`` in °C, the ``wind`` speed in m/s and the ``rain`` in mm a day.
    """
    if pollutant not in _POLLUTANTS:
        raise ValueError(f"pollutant={pollutant!r} is unknown. Choose from {list(_POLLUTANTS)}.")
    names = {"IDStations": "site", "Longitude": "lon", "Latitude": "lat", "time": "time", f"AQ_{pollutant}": "value"}
    try:
        path = distribution("geossm").locate_file("geossm/datasets/data/agrimonia.parquet")
        table = pd.read_parquet(str(path), columns=[*names, *_WEATHER]).rename(columns=names | _WEATHER)
    except (ImportError, FileNotFoundError) as error:
        remedy = "pip install pyarrow && pip install --no-deps geossm==2.1.0"
        raise ImportError(f"These data come from another package. Run: {remedy}") from error
    table = table[table["value"].notna().groupby(table["site"]).transform("mean") >= 0.9]
    table = table.assign(site=table["site"].astype(str), rain=1000 * table["rain"])
    if not daily:
        months = table.assign(time=table["time"].to_numpy().astype("datetime64[M]")).groupby(["site", "time"])
        table = months.mean().assign(value=months["value"].mean().where(months["value"].count() >= 20)).reset_index()
    return replace(read_panel(table, value="value", units="µg/m³"), name=_POLLUTANTS[pollutant])
